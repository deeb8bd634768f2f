"""The random problems that "gn" trains on: generated meshes, materials, boundaries and steps."""

import math

import numpy as np
import torch
from scipy.spatial import Delaunay

from diffmesh.mesh import Mesh
from diffmesh.mesh.geometry import cell_quality
from diffmesh.physics import Dirichlet, HeatProblem, Robin


def random_problem(rng: np.random.Generator) -> tuple[HeatProblem, float]:
    """A problem in about the unit box, and a step for it, which is infinite for a steady one."""
    long_steps = rng.random() < 0.5
    nodes = _log_uniform(rng, 300, 4000) if long_steps else _log_uniform(rng, 300, 1200)
    dim = rng.choice([1, 2, 3], p=[0.06, 0.66, 0.28])
    side = max(4, round(nodes ** (1 / dim))) if dim > 1 else round(nodes / 8)
    regular = rng.random() < 0.4
    mesh = _grid(rng, dim, side) if regular else _irregular(rng, dim, side)
    conductivity = torch.ones(len(mesh.cells), dtype=torch.float64)
    for _ in range(rng.integers(1, 4) if rng.random() < 0.25 else 0):
        middle = mesh.points[rng.integers(mesh.n_nodes)]
        inside = (mesh.points[mesh.cells].mean(1) - middle).norm(dim=1) < rng.uniform(0.1, 0.4)
        conductivity[inside] = _log_uniform(rng, 1e-3, 1e4 if long_steps else 3)
    condition = Dirichlet(0.0) if rng.random() < 0.6 else Robin(_log_uniform(rng, 0.03, 100), 0.0)
    if rng.random() < 0.4:
        along = mesh.points[mesh.outline][..., 0].mean(1)
        mesh = mesh.with_boundaries(
            cooled=mesh.outline[along <= along.quantile(rng.uniform(0.1, 0.5))]
        )
    boundary = {"cooled": condition} if "cooled" in mesh.boundaries else condition
    fourier = _log_uniform(rng, 12, 2000) if long_steps else _log_uniform(rng, 0.2, 16)
    steady = long_steps and rng.random() < 0.35
    problem = HeatProblem(mesh, conductivity, boundary=boundary)
    return problem, math.inf if steady else fourier / side**2


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _grid(rng: np.random.Generator, dim: int, side: int) -> Mesh:
    if dim == 1:
        return Mesh.interval(0.0, 1.0, 1 / side)
    grid = (Mesh.rectangle if dim == 2 else Mesh.box)((0.0,) * dim, (1.0,) * dim, 1 / side)
    stretch = np.exp(rng.uniform(-0.8, 0.8, dim)) if rng.random() < 0.3 else np.ones(dim)
    return Mesh(grid.points * torch.from_numpy(stretch), grid.cells)


def _irregular(rng: np.random.Generator, dim: int, side: int) -> Mesh:
    """A jittered lattice, often graded towards a point, holed, or bent into a surface."""
    lattice = np.indices((side + 1,) * dim).reshape(dim, -1).T.astype(float)
    if dim > 1 and rng.random() < 0.6:  # staggered rows give the near-regular cells of a mesher
        lattice[:, :-1] += 0.5 * (lattice[:, -1:] % 2)
    points = (lattice + _log_uniform(rng, 0.08, 0.9) * rng.uniform(-1, 1, lattice.shape)) / side
    if rng.random() < 0.5:
        focus = rng.uniform(0.2, 0.8, dim)
        away = np.linalg.norm(points - focus, axis=1, keepdims=True)
        points = focus + (points - focus) * (away + 0.02) ** rng.uniform(0.2, 1.0)
    if dim == 1:
        return Mesh(np.sort(points, axis=0), np.arange(side)[:, None] + np.arange(2))
    cells = Delaunay(points).simplices.astype(np.int64)
    quality = cell_quality(torch.from_numpy(points), torch.from_numpy(cells)).numpy()
    keep = quality > (1e-4 if rng.random() < 0.3 else _log_uniform(rng, 0.01, 0.2))  # slivers
    if rng.random() < 0.4:
        from_hole = np.linalg.norm(points[cells].mean(1) - rng.uniform(0.3, 0.7, dim), axis=1)
        keep &= from_hole > np.quantile(from_hole, rng.uniform(0.03, 0.2))
    if dim == 2 and rng.random() < 0.25:
        points = np.column_stack([points, 0.25 * np.sin(points @ rng.normal(0, 3, 2))])
    used, cells = np.unique(cells[keep], return_inverse=True)
    return Mesh(points[used], cells.reshape(-1, dim + 1))
