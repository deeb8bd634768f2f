import copy

import pytest
import torch

import diffmesh as dm
from diffmesh.paper import experiments
from diffmesh.paper.scenes import TEST_SEEDS, Scene
from diffmesh.weights import shipped

PLATE = dm.Mesh.rectangle((-1, -1), (1, 1), spacing=0.05)
BUMP = (-10 * PLATE.points.square().sum(1)).exp()


def simulator(dt=0.01, weights=None, **changes):
    options = {"mesh": PLATE, "conductivity": 0.5, "boundary": dm.Dirichlet(0.0)} | changes
    return dm.Simulator(dm.HeatProblem(**options), dt, "meshgraphnet", weights=weights)


@pytest.fixture(scope="module")
def network():
    return simulator()


def test_it_follows_the_exact_solver_roughly_on_an_unseen_scene(network):
    scene = Scene.random(TEST_SEEDS[0])
    exact = experiments.simulate(experiments.plate_simulator("fem"), scene)
    assert 0.01 < (experiments.simulate(network, scene) - exact).norm() / exact.norm() < 0.25


def test_batches_are_independent_and_the_field_has_a_gradient(network):
    centers = torch.tensor([[[0.4, 0.0]], [[50.0, 50.0]]])
    u = BUMP.float().requires_grad_()
    both = network.step(u, obstacles=dm.Obstacles(centers, 0.2))
    assert (both.shape, both.dtype) == ((2, 1681), torch.float32)
    torch.testing.assert_close(both[1], copy.deepcopy(network).step(u))
    assert both[0].sum() < both[1].sum()
    (gradient,) = torch.autograd.grad(both[1].sum(), u)
    assert (gradient @ u).item() == pytest.approx(both[1].sum().item(), rel=1e-3)  # scale-free


def test_the_same_physics_in_other_words_is_accepted(network):
    sides = {name: dm.Dirichlet(0) for name in PLATE.boundaries}
    other = simulator(conductivity=1.0, heat_capacity=2.0, boundary=sides)
    assert torch.equal(other.step(BUMP), network.step(BUMP))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"mesh": dm.Mesh.rectangle((0, 0), (2, 2), 0.05)}, "the mesh"),
        ({"mesh": dm.Mesh.interval(-1, 1, 0.05)}, "the mesh"),
        ({"dt": 0.02}, "dt=0.01"),
        ({"conductivity": 1.0}, "conductivity"),
        ({"generation": 1.0}, "generation"),
        ({"boundary": dm.Dirichlet(1.0)}, "boundary"),
        ({"boundary": dm.Dirichlet(lambda t: t)}, "boundary"),
        ({"boundary": {"left": dm.Dirichlet(0.0)}}, "whole outline"),
        ({"boundary": dm.Robin(1.0)}, "boundary"),
        ({"weights": shipped("heat1d-paper")}, "heat1d-paper.safetensors is for another problem"),
    ],
)
def test_problems_that_it_was_not_trained_for_are_refused(change, cause):
    with pytest.raises(ValueError, match=cause):
        simulator(**change)


@pytest.mark.parametrize(
    ("scene", "cause"),
    [
        ({"sources": dm.Sources([[0.0, 0.0]], 1.0, 0.1)}, "no sources"),
        ({"obstacles": dm.Obstacles([[0.0, 0.0]], 0.2, 1.0)}, "temperature 0"),
        ({"obstacles": dm.Obstacles([[0.0, 0.0]], 0.5)}, "radius"),
        ({"obstacles": dm.Obstacles(torch.zeros(1, 2, requires_grad=True), 0.2)}, "no gradient"),
    ],
)
def test_scenes_that_it_was_not_trained_for_are_refused(network, scene, cause):
    with pytest.raises(ValueError, match=cause):
        network.step(BUMP, **scene)
