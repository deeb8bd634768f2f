import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

from diffmesh import Mesh


def holed(grid):
    """The grid, strongly graded, with a hole in it."""
    kept = grid.with_regions(rest=lambda p: (p - 0.55).abs().amax(1) > 0.2).submesh("rest")
    return Mesh(kept.points**3, kept.cells)


FLAT = holed(Mesh.rectangle((0, 0), (1, 1), 1 / 6))
TURNS = torch.linspace(0, 9, 20, dtype=torch.float64)
MESHES = [
    holed(Mesh.interval(0, 1, 0.1)),
    FLAT,
    holed(Mesh.box((0, 0, 0), (1, 1, 1), 1 / 3)),
    Mesh(torch.cat([FLAT.points, (4 * FLAT.points.prod(1, True)).sin()], 1), FLAT.cells),
    Mesh(torch.stack([TURNS.cos(), TURNS.sin(), TURNS / 9], 1), [[i, i + 1] for i in range(19)]),
]


def distance_by_brute_force(mesh, x):
    """Non-negative least squares on each cell; a heavy last row makes the weights sum to 1."""
    systems = (
        np.vstack([(c - x).T, np.full(len(c), 1e5)]) for c in mesh.points[mesh.cells].numpy()
    )
    wanted = np.r_[0 * x, 1e5]
    return min(np.linalg.norm(system @ nnls(system, wanted)[0] - wanted) for system in systems)


@pytest.mark.parametrize("mesh", MESHES)
@given(seed=st.integers(0, 10**6))
def test_project_finds_the_nearest_point(mesh, seed):
    x = np.random.default_rng(seed).uniform(-0.3, 1.2, (1, mesh.dim))
    nearest, distance = mesh.project(x), distance_by_brute_force(mesh, x[0])
    assert np.linalg.norm(nearest.numpy() - x) == pytest.approx(distance, abs=1e-7)
    assert mesh.contains(nearest.float()).item()
    assert mesh.contains(x).item() == (distance < 1e-7)


@pytest.mark.parametrize("mesh", MESHES)
def test_sample_is_exact_at_nodes_and_cell_centres(mesh):
    u = torch.rand(mesh.n_nodes, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert torch.allclose(mesh.sample(u, mesh.points), u)
    assert torch.allclose(mesh.sample(u, mesh.points[mesh.cells].mean(1)), u[mesh.cells].mean(1))


@pytest.mark.parametrize("mesh", MESHES)
def test_derivatives_by_field_query_and_nodes_match_differences(mesh):
    rng = np.random.default_rng(1)
    u, x = rng.random(mesh.n_nodes), rng.uniform(-0.2, 1.1, (6, mesh.dim))

    def look(u, x, points):
        moved = Mesh(points, mesh.cells)
        return moved.sample(u, x), moved.project(x)

    jitter = rng.normal(0, 1e-4, mesh.points.shape)  # so that no query sits on a kink
    inputs = [torch.tensor(v, requires_grad=True) for v in (u, x, mesh.points.numpy() + jitter)]
    assert torch.autograd.gradcheck(look, inputs, eps=1e-8, fast_mode=True)


def test_batch_axes_broadcast_and_the_result_follows_the_field():
    mesh = Mesh.rectangle((0, 0), (1, 1), 0.25)
    u = torch.arange(3.0)[:, None, None] * mesh.points[:, 0].float()
    x = torch.rand(4, 5, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    values = mesh.sample(u, x)
    assert values.dtype == torch.float32
    assert torch.allclose(values, torch.arange(3.0)[:, None, None] * x[..., 0].float(), atol=1e-6)


@pytest.mark.parametrize(
    ("u", "points", "message"),
    [
        (torch.zeros(3), [[0.0, 0.0]], "u must have shape"),
        (FLAT.node_volumes, [[0.0, 0.0, 0.0]], "points must have shape"),
        (FLAT.node_volumes, [[0.0, np.nan]], "points must be finite"),
        (FLAT.node_volumes.expand(3, -1), torch.zeros(2, 1, 2), "do not broadcast"),
    ],
)
def test_sample_refuses_bad_arguments(u, points, message):
    with pytest.raises(ValueError, match=message):
        FLAT.sample(u, points)
