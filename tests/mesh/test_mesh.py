import copy
import pickle

import numpy as np
import pytest
import torch

from diffmesh import Mesh
from diffmesh.mesh.geometry import cell_quality, shape_gradients, simplex_measures
from diffmesh.mesh.topology import row_keys

GRIDS = [
    (Mesh.interval(0.0, 3.0, 0.5), 3.0, 2.0),
    (Mesh.rectangle((0, 0), (3, 2), 0.5), 6.0, 10.0),
    (Mesh.box((0, 0, 0), (3, 2, 1), (0.5, 1.0, 0.25)), 6.0, 22.0),
]
SQUARE = [[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [1.0, 1.0]]


@pytest.mark.parametrize(("mesh", "measure", "surface"), GRIDS)
def test_a_grid_has_its_measure_and_its_sides_are_its_outline(mesh, measure, surface):
    found = Mesh(mesh.points, mesh.cells).outline
    assert mesh.node_volumes.sum() == pytest.approx(measure)
    assert simplex_measures(mesh.points, found).sum() == pytest.approx(surface)
    sides = torch.cat(list(mesh.boundaries.values()))
    assert {frozenset(f) for f in sides.tolist()} == {frozenset(f) for f in found.tolist()}


def test_the_sides_of_a_box_lie_where_their_names_say():
    mesh = GRIDS[2][0]
    planes = {"left": (0, 0), "right": (0, 3), "bottom": (1, 0), "top": (1, 2)}
    for name, (axis, value) in (planes | {"front": (2, 0), "back": (2, 1)}).items():
        assert (mesh.points[mesh.boundaries[name]][..., axis] == value).all()


def test_a_field_on_a_rectangle_reshapes_to_x_by_y():
    x = GRIDS[1][0].points[:, 0].reshape(7, 5)
    assert (x == torch.arange(7)[:, None] / 2).all()


@pytest.mark.parametrize(("dim", "corners"), [(1, 2), (2, 2), (3, 2), (2, 3), (3, 3), (3, 4)])
def test_geometry_agrees_with_the_gram_matrix(dim, corners):
    points = np.random.default_rng(0).normal(size=(corners, dim))
    edges, cell = points[1:] - points[0], torch.arange(corners)[None]
    measure = np.linalg.det(edges @ edges.T) ** 0.5 / (1, 2, 6)[corners - 2]
    gradients = shape_gradients(torch.tensor(points), cell)[0].numpy()
    assert simplex_measures(torch.tensor(points), cell).item() == pytest.approx(measure)
    assert gradients[1:] == pytest.approx(np.linalg.pinv(edges).T)
    assert gradients.sum(0) == pytest.approx(0, abs=1e-12)


def test_a_regular_tetrahedron_has_quality_one():
    points = torch.tensor([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    assert cell_quality(points, torch.arange(4)[None]).item() == pytest.approx(1)


def test_row_keys_do_not_overflow_on_large_node_numbers():
    rows = np.array([[0, 1, 2, 2**22 - 1], [1, 0, 2**22 - 1, 2], [0, 1, 2, 3]]) + 2**22
    first, same, other = row_keys(rows)
    assert first == same != other


def test_volumes_and_searches_follow_points_that_an_optimiser_moves():
    points = torch.tensor(SQUARE, dtype=torch.float64, requires_grad=True)
    mesh = Mesh(points, [[0, 1, 2], [1, 3, 2]])
    for side in (1, 2):
        mesh.node_volumes.sum().backward()
        assert mesh.node_volumes.sum().item() == pytest.approx(side**2)
        assert mesh.contains([[1.5, 1.5]]).item() == (side == 2)
        with torch.no_grad():
            points *= 2


def test_predicates_pick_boundaries_and_regions_and_leave_the_first_mesh_alone():
    mesh = GRIDS[1][0]
    picked = mesh.with_boundaries(part=lambda p: (p[:, 0] <= 1) & (p[:, 1] == 0))
    picked = picked.with_regions(half=lambda p: p[:, 0] < 1.5)
    assert simplex_measures(mesh.points, picked.boundaries["part"]).sum() == pytest.approx(1)
    assert picked.submesh("half").node_volumes.sum() == pytest.approx(3)
    assert "part" not in mesh.boundaries and not mesh.regions


def test_unused_points_are_dropped_with_a_warning():
    with pytest.warns(UserWarning, match="dropped 1 points"):
        mesh = Mesh(SQUARE, [[1, 3, 2]], boundaries={"top": [[2, 3]]})
    assert mesh.points[mesh.boundaries["top"]].tolist() == [[[0, 1], [1, 1]]]


def test_a_mesh_survives_pickle_and_deepcopy():
    mesh = GRIDS[1][0]
    mesh.project([[9.0, 9.0]])
    for twin in (pickle.loads(pickle.dumps(mesh)), copy.deepcopy(mesh)):
        assert twin.project([[9.0, 9.0]]).tolist() == [[3, 2]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Mesh([*SQUARE[:2], [np.nan, 1]], [[0, 1, 2]]), "NaN .* point 2"),
        (lambda: Mesh(SQUARE, [[0, 1, 2], [1, 2, 4]]), "index 4 in row 1 is out of range"),
        (lambda: Mesh(SQUARE, [[0, 1, -1]]), "out of range"),
        (lambda: Mesh(SQUARE, [[0, 1, 2], [1, 3, 3]]), "zero size: cell 1"),
        (lambda: Mesh(SQUARE, [[0, 1, 3, 2]]), "cells must have shape"),
        (lambda: Mesh(SQUARE, [[0.0, 1.0, 2.5]]), "integer"),
        (lambda: Mesh("part.msh", [[0, 1]]), "points must be an array"),
        (lambda: Mesh.rectangle((0, 0), (1, 1), 0), "spacing must be positive"),
        (lambda: Mesh.rectangle((0, 0), (1, 0), 0.1), "upper must exceed lower"),
        (lambda: Mesh.box((0, 0), (1, 1), 0.1), "lower must be 3"),
        (lambda: Mesh.box((0, 0, 0), (1, 1, 1), 1e-6), "exceed the limit of 20,000,000"),
        (lambda: GRIDS[1][0].with_boundaries(far=lambda p: p[:, 0] > 5), "'far' picks no"),
        (lambda: GRIDS[1][0].with_boundaries(odd=lambda p: p[0] > 5), "predicate must map"),
        (lambda: GRIDS[1][0].submesh("core"), "unknown region 'core'"),
    ],
)
def test_bad_arguments_are_refused_with_the_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()
