"""The `[mesh]`, `[materials]` and `[boundaries]` of a scenario, which make its `HeatProblem`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffmesh.checks import require_known
from diffmesh.mesh import Mesh
from diffmesh.mesh.topology import row_keys
from diffmesh.physics import Dirichlet, HeatProblem, Neumann, Robin
from diffmesh.scenario.signals import read_signal
from diffmesh.scenario.table import Table

DEFAULT = "default"  # names whatever the other materials or boundaries leave out
_FILE_KEYS = ("file", "scale", "labels")
_GRID_KEYS = ("lower", "upper", "spacing")
_GROUP_KEYS = ("boundaries", "regions")
_MATERIAL_KEYS = ("conductivity", "heat_capacity", "density", "specific_heat", "generation")
_CONDITION_KEYS = ("temperature", "flux", "h", "ambient")


def read_mesh_path(top: Table, folder: Path) -> Path | None:
    """The mesh's file, relative to `folder`; None for a grid."""
    table = top.table("mesh", _FILE_KEYS + _GRID_KEYS + _GROUP_KEYS)
    if not any(key in table for key in _GRID_KEYS):
        return folder / Path(table.text("file").replace("\\", "/")).expanduser()
    if any(key in table for key in _FILE_KEYS):
        raise ValueError("[mesh] takes file, scale and labels, or else lower, upper and spacing")
    return None


def read_problem(top: Table, mesh_path: Path | None) -> HeatProblem:
    """The mesh, its materials and its boundary conditions."""
    mesh = _mesh(top.table("mesh", None), mesh_path)
    tables = top.named_tables("boundaries", _CONDITION_KEYS)
    for name in tables:
        require_known("boundary", name, dict.fromkeys([*mesh.boundaries, DEFAULT]))
    conditions = {name: _condition(table) for name, table in tables.items()}
    if DEFAULT in tables and DEFAULT not in mesh.boundaries:
        rest = _rest_of_outline(mesh, [name for name in tables if name != DEFAULT])
        default = conditions.pop(DEFAULT)
        if len(rest):
            mesh, conditions = mesh.with_boundaries(default=rest), {DEFAULT: default} | conditions
    return HeatProblem(mesh, **_materials(top, mesh), boundary=conditions)


def _mesh(table: Table, path: Path | None) -> Mesh:
    if path is not None:
        mesh = Mesh.read(
            path,
            scale=table.number("scale", 1.0, positive=True),
            labels=table.text("labels") if "labels" in table else None,
        )
    else:
        lower = table.numbers("lower")
        if len(lower) > 3:
            raise ValueError(f"mesh.lower must have 1, 2 or 3 coordinates, got {lower}")
        grids: tuple[Callable[..., Mesh], ...] = (Mesh.interval, Mesh.rectangle, Mesh.box)
        mesh = grids[len(lower) - 1](lower, table.numbers("upper"), table.value("spacing"))
    keys = (*"xyz"[: mesh.dim], "center", "radius")
    boundaries, regions = (
        {name: _predicate(place, mesh) for name, place in table.named_tables(kind, keys).items()}
        for kind in _GROUP_KEYS
    )
    return mesh.with_boundaries(**boundaries).with_regions(**regions)


def _predicate(place: Table, mesh: Mesh) -> Callable[[Tensor], Tensor]:
    """Whether positions meet all the ranges in `place`: of x, y, z, and distance from a centre."""
    slack = 1e-3 * mesh.spacing
    center = place.numbers("center", mesh.dim) if "center" in place else [0.0] * mesh.dim
    ranges = {key: place.numbers(key) for key in place.data if key != "center"}
    if not ranges or ("center" in place and "radius" not in place):
        raise ValueError(f"{place.name} needs x, y, z or radius, and center only beside radius")
    for key, ends in ranges.items():
        if len(ends) > 2 or ends[0] > ends[-1]:
            raise ValueError(f"{place.path(key)} must be a number or [low, high], got {ends}")

    def inside(points: Tensor) -> Tensor:
        values = dict(zip("xyz", points.T, strict=False))
        values["radius"] = (points - points.new_tensor(center)).norm(dim=1)
        tests = [
            (values[key] >= ends[0] - slack) & (values[key] <= ends[-1] + slack)
            for key, ends in ranges.items()
        ]
        return torch.stack(tests).all(0)

    return inside


def _rest_of_outline(mesh: Mesh, taken: list[str]) -> Tensor:
    keys = row_keys(torch.cat([mesh.outline, *(mesh.boundaries[name] for name in taken)]).numpy())
    count = len(mesh.outline)
    return mesh.outline[torch.from_numpy(~np.isin(keys[:count], keys[count:]))]


def _condition(table: Table) -> Dirichlet | Neumann | Robin:
    given = set(table.data)
    if given == {"temperature"}:
        return Dirichlet(read_signal(table, "temperature"))
    if given <= {"flux"}:
        return Neumann(read_signal(table, "flux") if given else 0.0)
    if given == {"h", "ambient"}:
        return Robin(read_signal(table, "h"), read_signal(table, "ambient"))
    raise ValueError(
        f"[{table.name}] needs temperature, or flux, or h and ambient; got {', '.join(table.data)}"
    )


def _materials(top: Table, mesh: Mesh) -> dict[str, Any]:
    """Each property as one number, or else per cell. A later region overrides an earlier one."""
    tables = top.named_tables("materials", _MATERIAL_KEYS)
    defaults = {"generation": 0.0} | ({} if "time" in top else {"heat_capacity": 1.0})
    if DEFAULT in tables and DEFAULT not in mesh.regions:
        defaults |= _properties(tables.pop(DEFAULT))
    for name in tables:
        require_known("materials region", name, dict.fromkeys([*mesh.regions, DEFAULT]))
    given = {name: _properties(table) for name, table in tables.items()}
    materials = {}
    for key in ("conductivity", "heat_capacity", "generation"):
        values = torch.full((len(mesh.cells),), defaults.get(key, torch.nan), dtype=torch.float64)
        for name, properties in given.items():
            if key in properties:
                values[mesh.regions[name]] = properties[key]
        if values.isnan().any():
            bare = [name for name, cells in mesh.regions.items() if values[cells].isnan().any()]
            raise ValueError(
                f"{int(values.isnan().sum())} cells have no {key}; set it under "
                + " or ".join(f"[materials.{name}]" for name in (DEFAULT, *bare[:5]))
            )
        materials[key] = float(values[0]) if (values == values[0]).all() else values
    return materials


def _properties(table: Table) -> dict[str, float]:
    found = {key: table.number(key, positive=key != "generation") for key in table.data}
    if "density" in found or "specific_heat" in found:
        if "heat_capacity" in found:
            raise ValueError(f"[{table.name}] takes heat_capacity or density, not both")
        found["heat_capacity"] = table.number("density") * table.number("specific_heat")
    return found
