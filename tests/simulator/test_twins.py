"""The PyTorch Geometric definition and the fused kernels are one network under one guard."""

import math

import pytest
import torch

import diffmesh as dm
from diffmesh.networks.unet import Graph, GraphUNet
from diffmesh.simulator.device import DeviceSolve


def on_geometric(sim, monkeypatch):
    def solve(model, dt, t, device):
        return DeviceSolve(model.equation(dt, t), model.encoders, sim.tolerance, sim.stats, device)

    monkeypatch.setattr(sim, "_guarded_solve", solve)
    return sim


@pytest.mark.parametrize("dt", [0.01, 0.06, 2.0, math.inf])
def test_both_give_the_same_fields_gradients_and_passes(jittered, scene, dt, monkeypatch):
    k, found = torch.tensor(0.5, requires_grad=True), []
    problem = dm.HeatProblem(jittered, k, boundary={"left": dm.Dirichlet(0.0)})
    sims = [dm.Simulator(problem, None if math.isinf(dt) else dt) for _ in range(2)]
    for sim in (sims[0], on_geometric(sims[1], monkeypatch)):
        u = sim.steady(*scene) if math.isinf(dt) else sim.rollout(jittered.points[:, 0], 3, *scene)
        found.append([u, *torch.autograd.grad(u.square().sum(), k)])
    torch.testing.assert_close(*found, rtol=1e-8, atol=1e-9)
    assert sims[0].stats.refined == sims[1].stats.refined
    assert sims[0].stats.residual == pytest.approx(sims[1].stats.residual)


def test_the_fused_rollout_runs_the_same_network(cold, bump, scene, monkeypatch):
    learning = dm.HeatProblem(
        cold.mesh, torch.tensor(0.5, requires_grad=True), boundary=cold.boundary
    )
    plain = on_geometric(dm.Simulator(learning, 0.02), monkeypatch).rollout(bump, 3, *scene)
    torch.testing.assert_close(
        dm.Simulator(cold, 0.02).rollout(bump, 3, *scene), plain, rtol=0, atol=1e-10
    )


def test_the_geometric_path_falls_back_too(cold, bump, scene, monkeypatch):
    learning = dm.HeatProblem(
        cold.mesh, torch.tensor(0.5, requires_grad=True), boundary=cold.boundary
    )
    sim = on_geometric(dm.Simulator(learning, 0.02), monkeypatch)
    sim._encoders["flat"].output[:] = math.nan
    with pytest.warns(UserWarning, match="exact solver"):
        found = sim.step(bump, *scene)
    torch.testing.assert_close(found, dm.Simulator(cold, 0.02, "fem").step(bump, *scene))


def test_the_network_stays_on_its_inputs_device(cold):
    model = dm.Simulator(cold)._current_model()
    ones = torch.ones(441, 2, device="meta")
    graphs = [Graph.of(level, ones) for level in model.equation(math.inf, 0.0).levels]
    network = GraphUNet(model.encoders)
    assert len(graphs) > 1
    assert network(network.encode(graphs, ones[:, :1], ones, ones), ones).device == ones.device
