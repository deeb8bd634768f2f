import math

import numpy as np
import pytest
import torch

import diffmesh as dm
from diffmesh.paper import reference
from diffmesh.paper.scenes import Scene


def order(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_error_falls_with_the_square_of_spacing_and_step(dim, distance):
    errors, spacings = [], (1 / 4, 1 / 8, 1 / 16)
    for h in spacings:
        build = {2: dm.Mesh.rectangle, 3: dm.Mesh.box}.get(dim)
        mesh = build((0,) * dim, (1,) * dim, h) if build else dm.Mesh.interval(0, 1, h)
        sim = dm.Simulator(dm.HeatProblem(mesh, 0.1, boundary=dm.Dirichlet(0)), h / 2, "fem")
        mode = torch.sin(math.pi * mesh.points).prod(1)
        exact = mode * math.exp(-0.1 * dim * math.pi**2 / 2)
        errors.append(distance(sim.rollout(mode, round(1 / h))[-1], exact))
    assert order(spacings, errors) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize(
    "condition",
    [
        dm.Dirichlet(lambda t: math.sin(3 * t)),
        dm.Neumann(lambda t: math.sin(3 * t)),
        dm.Robin(lambda t: 1 + t, lambda t: math.sin(3 * t)),
    ],
)
def test_boundaries_that_vary_keep_second_order_in_time(condition, distance):
    problem = dm.HeatProblem(dm.Mesh.interval(0, 1, 0.25), 0.1, boundary={"left": condition})
    counts = (10, 20, 40, 320)
    ends = [
        dm.Simulator(problem, 1 / n, "fem").rollout(torch.zeros(5).double(), n)[-1] for n in counts
    ]
    errors = [distance(end, ends[-1]) for end in ends[:-1]]
    assert order(counts[:-1], errors) == pytest.approx(-2, abs=0.15)


def test_nafems_t3_a_bar_with_a_varying_end(backend):
    mesh = dm.Mesh.interval(0, 0.1, 0.002)
    ends = {
        "left": dm.Dirichlet(0),
        "right": dm.Dirichlet(lambda t: 100 * math.sin(math.pi * t / 40)),
    }
    sim = dm.Simulator(dm.HeatProblem(mesh, 35, 7200 * 440.5, boundary=ends), 0.5, backend)
    half = sim.rollout(torch.zeros(mesh.n_nodes), 32)[-1]
    assert sim.rollout(half, 32, t=16.0)[-1, 40].item() == pytest.approx(36.60, rel=0.005)


def test_nafems_t4_a_plate_with_convection(backend):
    mesh = dm.Mesh.rectangle((0, 0), (0.6, 1), 0.01)
    sides = {"bottom": dm.Dirichlet(100), "right": dm.Robin(750, 0), "top": dm.Robin(750, 0)}
    u = dm.Simulator(dm.HeatProblem(mesh, 52, boundary=sides), backend=backend).steady()
    assert mesh.sample(u, torch.tensor([[0.6, 0.2]])).item() == pytest.approx(18.25, rel=0.005)


def test_the_annulus_and_the_insulated_wire_match_scikit_fem(public_meshes, backend):
    ring, wire = (dm.Mesh.read(public_meshes / n) for n in ("annulus.msh", "insulated-4.1.msh"))
    held = dm.HeatProblem(ring, boundary={"inter": dm.Dirichlet(1), "exter": dm.Dirichlet(0)})
    cooled = {"convection": dm.Robin(7, 0)}
    heated = dm.HeatProblem(wire, {"wire": 101, "insulation": 11}, 1, {"wire": 5}, cooled)
    for problem, point, known in ((held, [0.3, 0], 0.30962), (heated, [0.0, 0], 0.86805)):
        u = dm.Simulator(problem, backend=backend).steady()
        assert problem.mesh.sample(u, torch.tensor([point])).item() == pytest.approx(
            known, rel=0.005
        )


def test_a_flux_through_layers_that_differ_ten_thousandfold(backend, distance):
    mesh = dm.Mesh.rectangle((0, 0), (1, 0.5), 0.025)
    k = torch.where(mesh.points[mesh.cells].mean(1)[:, 0] < 0.5, 1.0, 1e4)
    problem = dm.HeatProblem(mesh, k, boundary={"left": dm.Dirichlet(0), "right": dm.Neumann(2)})
    sim, x = dm.Simulator(problem, backend=backend), mesh.points[:, 0]
    assert distance(sim.steady(), 2 * x.clamp_max(0.5) + 2e-4 * (x - 0.5).clamp_min(0)) < 1e-3
    assert sim.stats.fallbacks == 0


def test_the_field_round_a_hot_disc_is_logarithmic(backend, distance):
    grid = dm.Mesh.rectangle((-1, -1), (1, 1), 0.05)
    square = grid.points.abs().amax(1, keepdim=True)
    disc = dm.Mesh(
        grid.points * square / grid.points.norm(dim=1, keepdim=True).clamp_min(1e-9), grid.cells
    )
    sim = dm.Simulator(dm.HeatProblem(disc, boundary=dm.Dirichlet(0)), backend=backend)
    exact = disc.points.norm(dim=1).clamp_min(0.27).log() / math.log(0.27)
    assert distance(sim.steady(obstacles=dm.Obstacles([[0.0, 0.0]], 0.27, 1.0)), exact) < 0.01


def test_the_papers_scenes_match_fine_finite_differences(backend, distance):
    mesh = dm.Mesh.rectangle((-1, -1), (1, 1), 0.05)
    sim = dm.Simulator(dm.HeatProblem(mesh, 0.5, boundary=dm.Dirichlet(0)), 0.01, backend)
    for scene in map(Scene.random, (1, 2)):
        u0 = torch.from_numpy(scene.initial(mesh.points.numpy())).float()
        found = sim.rollout(u0, 100, obstacles=dm.Obstacles(scene.centers, scene.radii))
        assert distance(found, torch.from_numpy(reference.solve(scene, space=4))) < 0.02
    assert sim.stats.fallbacks == 0
