"""Boundary terms: weight · (u − value)² and weight · (∂u/∂n − value)², n pointing outwards."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from diffmesh.checks import require_known, require_number
from diffmesh.mesh import Mesh
from diffmesh.mesh.geometry import shape_gradients, simplex_measures


@dataclass(frozen=True)
class Condition:
    """What the two conditions share."""

    value: float | Callable[[Tensor, Tensor], Any] = 0.0
    _: KW_ONLY
    weight: float = 100.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "weight", require_number("weight", self.weight, positive=True))
        if not callable(self.value):
            object.__setattr__(self, "value", require_number("value", self.value))


class Dirichlet(Condition):
    """u = `value`: a number, or a function of t `(*batch, 1)` and positions x `(N, dim)`.

    `weight` is the term's β in the paper's loss; the improved method needs none.
    """


class Neumann(Condition):
    """∂u/∂n = `value`, along the outward normal. `value` and `weight` are as for `Dirichlet`."""


class Boundary:
    """An equation's conditions, spread over the nodes.

    Attributes, each `(nodes,)` but the last:
        dirichlet, neumann: which nodes have such a term. Where both meet, Dirichlet wins.
        weight: β at those nodes.
        normal: `(nodes, dim)`, the mean by area of the Neumann facets' unit normals.
    """

    def __init__(self, mesh: Mesh, conditions: Condition | Mapping[str, Condition] | None) -> None:
        self._points = mesh.points.detach()
        self._volumes = mesh.node_volumes.detach()
        self._parts: list[tuple[str, Condition, Tensor, Tensor]] = []
        self.dirichlet = torch.zeros(mesh.n_nodes, dtype=torch.bool)
        self.weight = torch.zeros_like(self._volumes)
        self._area = torch.zeros_like(self._volumes)
        normal = torch.zeros_like(self._points)
        parts = sorted(_parts(mesh, conditions), key=lambda part: isinstance(part[1], Dirichlet))
        for name, condition, facets in parts:
            nodes, corners = facets.unique(), facets.shape[1]
            share = (simplex_measures(self._points, facets) / corners).repeat_interleave(corners)
            area = torch.zeros_like(self._area).index_add(0, facets.flatten(), share)
            self._parts.append((name, condition, nodes, area[nodes]))
            self.weight[nodes] = condition.weight
            if isinstance(condition, Dirichlet):
                self.dirichlet[nodes] = True
            else:
                outward = _normals(mesh, name, facets).repeat_interleave(corners, dim=0)
                normal.index_add_(0, facets.flatten(), share[:, None] * outward)
                self._area += area
        self.neumann = (self._area > 0) & ~self.dirichlet
        self._area[self._area == 0] = 1.0
        self.normal = normal / self._area[:, None]

    def values(self, t: Tensor) -> Tensor:
        """Each term's value at the times `t` `(*batch, 1)`, as `(*batch, nodes)`; 0 elsewhere."""
        values = t.new_zeros(*t.shape[:-1], len(self._points))
        for name, condition, nodes, area in self._parts:
            value = self._evaluate(name, condition, nodes, t)
            if isinstance(condition, Dirichlet):
                values[..., nodes] = value
            else:  # where two Neumann boundaries meet, their mean by area
                values[..., nodes] += value * (area / self._area[nodes]).to(t)
        return values

    def inflow(self, values: Tensor) -> Tensor:
        """What the Neumann `values` add to the compact Laplacian: ∮ λ_i ∂u/∂n / V_i."""
        return values * (self.neumann * self._area / self._volumes).to(values)

    def _evaluate(self, name: str, condition: Condition, nodes: Tensor, t: Tensor) -> Any:
        if not callable(condition.value):
            return condition.value
        value = torch.as_tensor(condition.value(t, self._points[nodes].to(t)), dtype=t.dtype)
        shape = (*t.shape[:-1], len(nodes))
        try:
            return value.to(t.device).expand(shape)
        except RuntimeError:
            raise ValueError(
                f"the value on boundary {name!r} has shape {tuple(value.shape)}, which does not "
                f"broadcast to {shape}; give one number a node, such as x[:, 0]"
            ) from None


def _parts(mesh: Mesh, conditions: Any) -> list[tuple[str, Condition, Tensor]]:
    if conditions is None:
        return []
    named = isinstance(conditions, Mapping)
    parts: list[tuple[str, Condition, Tensor]] = []
    for name, condition in conditions.items() if named else [("outline", conditions)]:
        if not isinstance(condition, Dirichlet | Neumann):
            raise ValueError(
                "boundary must be a diffmesh.pde.Dirichlet or diffmesh.pde.Neumann, or a dict of "
                f"them by name; got {condition!r}"
            )
        if named:
            require_known("boundary", name, mesh.boundaries)
        facets = mesh.boundaries[name] if named else mesh.outline
        if not len(facets):
            raise ValueError("the mesh is closed, so it has no boundary; leave boundary out")
        parts.append((name, condition, facets))
    return parts


def _normals(mesh: Mesh, name: str, facets: Tensor) -> Tensor:
    """Outward unit normals `(F, dim)`: in a facet's cell, its corners' ∇λ sum to one."""

    def incidence(simplices: Tensor) -> scipy.sparse.csr_array:
        starts = np.arange(len(simplices) + 1) * simplices.shape[1]
        entries = (np.ones(simplices.numel()), simplices.flatten().numpy().copy(), starts)
        return scipy.sparse.csr_array(entries, shape=(len(simplices), mesh.n_nodes))

    which, owner = ((incidence(facets) @ incidence(mesh.cells).T) == facets.shape[1]).nonzero()
    if not np.array_equal(which, np.arange(len(facets))):
        raise ValueError(
            f"boundary {name!r} is not on the mesh's outline, so it has no outward normal; "
            "only Dirichlet can be used there"
        )
    cells = mesh.cells[torch.from_numpy(owner).long()]
    on_facet = (cells[:, :, None] == facets[:, None]).any(2)
    outward = (shape_gradients(mesh.points.detach(), cells) * on_facet[..., None]).sum(1)
    return outward / outward.norm(dim=1, keepdim=True)
