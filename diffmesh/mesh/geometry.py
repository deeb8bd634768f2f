"""Geometry of simplices, differentiable by the node positions.

With E the matrix whose k rows are the edges that leave corner 0, a simplex has

    measure = sqrt(det(E Eᵀ)) / k!        ∇λ₁..ₖ = (E Eᵀ)⁻¹ E        ∇λ₀ = −Σ ∇λᵢ

where λᵢ are its barycentric coordinates (the linear shape functions). Cross products give both
without forming E Eᵀ, which would square the condition number of a sliver.
"""

import torch
from torch import Tensor
from torch.linalg import cross, vector_norm


def simplex_measures(points: Tensor, simplices: Tensor) -> Tensor:
    """Lengths, areas or volumes `(N,)` of `simplices` `(N, corners)`. A lone point measures 1."""
    if simplices.shape[1] == 1:
        return points.new_ones(len(simplices))
    a, *others = _edges(points, simplices)
    if not others:
        return vector_norm(a, dim=1)
    if points.shape[1] == 2:
        return _area_form(a, others[0]).abs() / 2
    normal = cross(a, others[0])
    if len(others) == 1:
        return vector_norm(normal, dim=1) / 2
    return _dot(normal, others[1]).abs()[:, 0] / 6


def shape_gradients(points: Tensor, cells: Tensor) -> Tensor:
    """Gradients `(cells, corners, dim)` of the linear shape functions, tangent to each cell."""
    edges = _edges(points, cells)
    if len(edges) == 1:
        (a,) = edges
        duals, scale = [a], _dot(a, a)
    elif points.shape[1] == 2:
        a, b = edges
        turn = points.new_tensor([1.0, -1.0])
        duals, scale = [b.flip(1) * turn, -a.flip(1) * turn], _area_form(a, b)[:, None]
    elif len(edges) == 2:
        a, b = edges
        normal = cross(a, b)
        duals, scale = [cross(b, normal), cross(normal, a)], _dot(normal, normal)
    else:
        a, b, c = edges
        duals = [cross(b, c), cross(c, a), cross(a, b)]
        scale = _dot(a, duals[0])
    return torch.stack([-sum(duals[1:], duals[0]), *duals], dim=1) / scale[:, None]


def mean_square_edges(points: Tensor, cells: Tensor) -> Tensor:
    """The mean squared edge length `(cells,)` of each cell."""
    edges = _edges(points, cells)
    corners = len(edges) + 1
    total = sum(edges[1:], edges[0])
    squares = corners * sum(_dot(edge, edge) for edge in edges) - _dot(total, total)
    return squares[:, 0] / (corners * (corners - 1) / 2)


def cell_quality(points: Tensor, cells: Tensor) -> Tensor:
    """Each cell's measure over that of a regular one with the same edges: 1 is best, 0 is flat."""
    k = cells.shape[1] - 1
    regular = (1.0, 3**0.5 / 4, 2**0.5 / 12)[k - 1] * mean_square_edges(points, cells) ** (k / 2)
    return (simplex_measures(points, cells) / regular).nan_to_num(0.0)


def _edges(points: Tensor, simplices: Tensor) -> list[Tensor]:
    origin, *others = (points.index_select(0, corner) for corner in simplices.unbind(1))
    return [corner - origin for corner in others]


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1, keepdim=True)


def _area_form(a: Tensor, b: Tensor) -> Tensor:
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
