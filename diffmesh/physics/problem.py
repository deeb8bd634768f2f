"""The statement of a problem: c ∂u/∂t = ∇·(k ∇u) + q on a mesh, with boundary conditions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch

from diffmesh.checks import require_known
from diffmesh.mesh import Mesh
from diffmesh.physics.conditions import Condition
from diffmesh.physics.scene import as_real_tensor

Material = float | torch.Tensor | Mapping[Any, float | torch.Tensor]
MATERIALS = ("conductivity", "heat_capacity", "generation")


@dataclass(frozen=True, eq=False)
class HeatProblem:
    """A part, its material and its boundary conditions, in any consistent units.

    Args:
        mesh: The part.
        conductivity: k. A number, `{region: number}` or a `(cells,)` tensor. Tensors may require
            grad. Where regions overlap, the later one wins.
        heat_capacity: c, per volume (density times specific heat). The same forms.
        generation: q, per volume. The same forms; regions left out get 0.
        boundary: One condition for the whole outline, or `{boundary: condition}`. What is left
            out is insulated.
    """

    mesh: Mesh
    conductivity: Material = 1.0
    heat_capacity: Material = 1.0
    generation: Material = 0.0
    boundary: Condition | Mapping[Any, Condition] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.mesh, Mesh):
            raise ValueError(f"mesh must be a Mesh, got {self.mesh!r}; see Mesh.read")
        for name in (*MATERIALS, "boundary"):
            if isinstance(getattr(self, name), Mapping):  # a copy, with numbered groups by name
                named = {str(key): value for key, value in getattr(self, name).items()}
                object.__setattr__(self, name, named)
        for name in MATERIALS:
            per_cell(self, name)
        if isinstance(self.boundary, Mapping):
            for name in self.boundary:
                require_known("boundary", name, self.mesh.boundaries)
        for condition in conditions(self).values():
            if not isinstance(condition, Condition):
                raise ValueError(
                    f"boundary must hold Dirichlet, Neumann or Robin conditions, got {condition!r}"
                )


def conditions(problem: HeatProblem) -> dict[Any, Condition]:
    """The conditions by boundary name, where None names the whole outline."""
    if problem.boundary is None:
        return {}
    if isinstance(problem.boundary, Mapping):
        return dict(problem.boundary)
    return {None: problem.boundary}


def per_cell(problem: HeatProblem, name: str) -> torch.Tensor:
    """One of the `MATERIALS` as a checked `(cells,)` float64 tensor."""
    mesh, given = problem.mesh, getattr(problem, name)
    count = len(mesh.cells)
    if not isinstance(given, Mapping):
        return _material(name, given, count).expand(count)
    values = torch.zeros(count, dtype=torch.float64)
    for region, value in given.items():
        require_known(f"{name} region", region, mesh.regions)
        values = values.index_put((mesh.regions[region],), _material(name, value, 1))
    missing = int((values == 0).sum())
    if missing and name != "generation":
        rest = ", ".join(str(region) for region in mesh.regions if region not in given)
        raise ValueError(
            f"{name} leaves {missing} cells without a value; name more regions "
            f"(left: {rest or 'none'}), or give one value per cell"
        )
    return values


def tensor_inputs(problem: HeatProblem) -> list[torch.Tensor]:
    """The user's tensors in the problem, which an optimiser may change between calls."""
    given: list[Any] = [problem.mesh.points] if problem.mesh.points.requires_grad else []
    for name in MATERIALS:
        value = getattr(problem, name)
        given += value.values() if isinstance(value, Mapping) else [value]
    for condition in conditions(problem).values():
        given += condition._values().values()
    return [value for value in given if isinstance(value, torch.Tensor)]


def _material(name: str, value: Any, count: int) -> torch.Tensor:
    tensor = as_real_tensor(name, value, positive=name != "generation")
    if tensor.shape not in ((), (1,), (count,)):
        raise ValueError(
            f"{name} must be a number, {{region: number}} or one value per cell; "
            f"got shape {tuple(tensor.shape)} where () or ({count},) fits"
        )
    return tensor.to("cpu", torch.float64)
