import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import diffmesh as dm

MESH = dm.Mesh.rectangle((-1, -1), (1, 1), spacing=0.1)
place = st.tuples(st.floats(-1, 1), st.floats(-1, 1))


@given(center=place, power=st.floats(0.1, 100), width=st.floats(0.07, 1))
def test_an_insulated_part_gains_exactly_the_power_delivered(center, power, width):
    for backend, slack in (("fem", 1e-10), ("gn", 1e-2)):
        sim = dm.Simulator(dm.HeatProblem(MESH, 0.5, 3.0), 0.05, backend)
        u = sim.rollout(torch.zeros(441).double(), 4, dm.Sources([center], power, width))[-1]
        assert 3.0 * float(u @ MESH.node_volumes) == pytest.approx(0.2 * power, rel=slack)


@given(center=place, radius=st.floats(0.15, 0.6), exponent=st.floats(-4, 3))
def test_the_network_follows_the_exact_solver_at_any_step(center, radius, exponent):
    problem = dm.HeatProblem(MESH, boundary=dm.Robin(2.0, 0.5))
    scene = dm.Sources([[0.2, 0.1]], 1.0, 0.15), dm.Obstacles([center], radius, -1.0)
    sims = [dm.Simulator(problem, 10**exponent, backend) for backend in ("gn", "fem")]
    found, exact = (sim.rollout(MESH.points[:, 0].float(), 3, *scene) for sim in sims)
    assert (found - exact).norm() < 0.01 * exact.norm()
    assert sims[0].stats.fallbacks == 0
    assert 0 < sims[0].stats.residual <= sims[0].tolerance


def test_a_steady_state_stays_put(cold, scene, backend, distance):
    u = dm.Simulator(cold, backend="fem").steady(*scene)
    assert distance(dm.Simulator(cold, 0.02, backend).rollout(u, 50, *scene)[-1], u) < 1e-10


def test_fields_superpose(cold, bump, scene, backend, distance):
    sim, holes = dm.Simulator(cold, 0.02, backend), dm.Obstacles([[0.1, -0.4]], 0.25)
    apart = sim.step(bump, None, holes) + sim.step(0 * bump, scene[0], holes)
    assert distance(apart, sim.step(bump, scene[0], holes)) < 1e-10


def test_steel_at_room_temperature_is_as_accurate_in_float32(backend, distance):
    mesh = dm.Mesh.rectangle((100, 100), (100.04, 100.04), 0.001)
    problem = dm.HeatProblem(mesh, 45, 3.6e6, boundary=dm.Robin(500, 293.15))
    heater, u0 = dm.Sources([[100.01, 100.02]], 50, 0.003), torch.full((mesh.n_nodes,), 293.15)
    found = dm.Simulator(problem, 0.05, backend).rollout(u0, 400, heater)
    exact = dm.Simulator(problem, 0.05, "fem").rollout(u0.double(), 400, heater)
    assert found.dtype == torch.float32
    assert distance(found.double() - 293.15, exact - 293.15) < 2e-3


@pytest.mark.parametrize("size", [1e-25, 1e25])
def test_accuracy_does_not_depend_on_the_fields_size(cold, bump, size, distance):
    sim = dm.Simulator(cold, 0.02)
    assert distance(sim.step(size * bump.float()).double() / size, sim.step(bump)) < 1e-5
    assert sim.stats.fallbacks == 0


def test_a_conductivity_scale_equals_another_conductivity(plate, bump, scene, backend, distance):
    def run(k, **options):
        problem = dm.HeatProblem(plate, k, generation=1.0, boundary=dm.Robin(3.0, 1.0))
        return dm.Simulator(problem, 0.02, backend, tolerance=1e-8).rollout(
            bump, 3, *scene, **options
        )

    scaled = run(0.5, conductivity_scale=torch.tensor([0.5, 2.0]))
    assert distance(scaled, torch.stack([run(0.25), run(1.0)], dim=1)) < 1e-7


def test_nodes_in_an_obstacle_take_its_temperature(plate, cold, bump, backend):
    u = dm.Simulator(cold, 0.02, backend).step(
        bump, obstacles=dm.Obstacles([[0.0, 0.0]], 0.35, 7.0)
    )
    assert (u[plate.points.norm(dim=1) < 0.35] == 7.0).all()
    assert (u[plate.points.norm(dim=1) > 0.35] != 7.0).all()


def test_public_meshes_need_no_exact_solver(public_meshes, distance):
    for path in sorted(each for each in public_meshes.iterdir() if each.suffix != ".md"):
        mesh = dm.Mesh.read(path)
        problem = dm.HeatProblem(mesh, generation=1.0, boundary=dm.Robin(1 / mesh.spacing, 0.0))
        for fourier in (0.5, 8, 128):
            gn, fem = (dm.Simulator(problem, fourier * mesh.spacing**2, b) for b in ("gn", "fem"))
            u0 = torch.zeros(mesh.n_nodes)
            assert distance(gn.rollout(u0, 5), fem.rollout(u0, 5)) < 0.01, path.name
            assert distance(gn.steady(), fem.steady()) < 0.01, path.name
            assert gn.stats.fallbacks == 0, path.name
