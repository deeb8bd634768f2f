import math

import pytest
import torch

import diffmesh as dm

MESH = dm.Mesh.interval(0, 1, 0.1).with_regions(
    near=lambda x: x[:, 0] < 0.5, far=lambda x: x[:, 0] > 0.5
)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"conductivity": 0}, "conductivity must be positive"),
        ({"conductivity": math.nan}, "conductivity holds NaN"),
        ({"conductivity": "steel"}, "conductivity must be a tensor or numbers"),
        ({"conductivity": torch.ones(3)}, r"conductivity.*shape \(3,\)"),
        ({"conductivity": {"near": 1}}, "conductivity leaves 5 cells.*far"),
        ({"heat_capacity": {"near": -1, "far": 1}}, "heat_capacity must be positive"),
        ({"generation": {"neer": 1}}, "region 'neer'.*known: near, far"),
        ({"boundary": {"lft": dm.Dirichlet(0)}}, "boundary 'lft'.*known: left, right"),
        ({"boundary": 0.0}, "boundary must hold Dirichlet"),
    ],
)
def test_a_bad_problem_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        dm.HeatProblem(MESH, **options)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dm.Dirichlet(math.inf), "Dirichlet value"),
        (lambda: dm.Robin(-1, 0), "Robin h must not be negative"),
        (lambda: dm.Sources([[math.nan]], 1, 1), "Sources center holds NaN"),
        (lambda: dm.Sources([[0.0]], math.inf, 1), "Sources power holds NaN"),
        (lambda: dm.Sources([[0.0]], 1, 0), "Sources width must be positive"),
        (lambda: dm.Sources([0.0, 0.0], 1, 1), "Sources center must be shaped"),
        (lambda: dm.Sources([[0.0], [1.0]], [1, 2, 3], 1), "Sources power has shape"),
        (lambda: dm.Obstacles([[0.0]], -1), "Obstacles radius must be positive"),
        (lambda: dm.Obstacles([[0.0]], 1, per_step=True), "Obstacles center.*steps"),
    ],
)
def test_a_bad_condition_or_item_is_refused_by_name(build, message):
    with pytest.raises(ValueError, match=message):
        build()
