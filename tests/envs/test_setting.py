import dataclasses
from pathlib import Path

import numpy as np
import pytest
import torch

import diffmesh as dm
from diffmesh.envs import HeaterTask, ObstacleTask, SensorTask

MOULD = Path(__file__).parents[2] / "examples" / "mould.toml"


@pytest.fixture(scope="module")
def scenario():
    """The mould's heaters and target on a small bar, with a fixed load and a moving end value."""
    mould, mesh = dm.Scenario.read(MOULD), dm.Mesh.rectangle((0, 0), (0.2, 0.1), spacing=0.01)
    mesh = mesh.with_regions(drillable=lambda p: p[:, 0] > 0.1)
    ends = {"left": dm.Dirichlet(lambda t: 433.15 - 0.1 * t)}
    return dataclasses.replace(
        mould,
        problem=dm.HeatProblem(mesh, 30.0, 3.6e6, boundary=ends),
        initial=torch.full((mesh.n_nodes,), 433.15, dtype=torch.float64),
        target=torch.full((mesh.n_nodes,), 443.15, dtype=torch.float64),
        target_weight=None,
        sources=dm.Sources([[0.05, 0.05]], [300.0], [0.02]),
        obstacles=dm.Obstacles([[0.15, 0.09]], [0.015], [420.0]),
        heaters=dataclasses.replace(mould.heaters, min_power=-25.0, layout=None),
    )


@pytest.mark.parametrize("drifting", [False, True])
def test_an_idle_episode_is_the_scenarios_own_rollout(scenario, drifting):
    if drifting:
        scenario = dataclasses.replace(scenario, target=None)
    task = HeaterTask(scenario=scenario, backend="fem")
    state = task.reset([0])
    for _ in range(10):
        state, _ = task.step(state, task.idle_action[None])
    sim = dm.Simulator(scenario.problem, scenario.dt, "fem")
    expected = sim.rollout(scenario.initial, 10, scenario.sources, scenario.obstacles)[-1]
    assert task.steps == scenario.steps
    torch.testing.assert_close(task.state_layout.split(state[0])["field"], expected.float())


def test_heaters_keep_the_scenarios_region_spacing_and_speed(scenario):
    task = HeaterTask(scenario=scenario, backend="fem")
    path = task.predictor(task.reset([0]), 60)(-torch.ones(60, 1, 12)).position[:, 0].double()
    assert path[..., 0].min().item() == pytest.approx(0.1)
    assert min(torch.pdist(places).min() for places in path) == pytest.approx(0.03, rel=1e-4)
    assert path.diff(dim=0).norm(dim=2).max() == pytest.approx(0.0005 * scenario.dt, rel=1e-3)


@pytest.mark.parametrize("kind", [HeaterTask, ObstacleTask, SensorTask])
def test_episodes_at_different_times_share_a_batch(scenario, kind):
    task = kind(scenario=scenario, backend="fem")
    early, idle = task.reset([0]), task.idle_action[None]
    late = task.step(early, idle)[0]
    together = task.step(torch.cat([early, late]), idle.expand(2, -1))[0]
    np.testing.assert_array_equal(together, torch.cat([late, task.step(late, idle)[0]]))


def test_heaters_that_cannot_fit_are_refused(scenario):
    crowded = dataclasses.replace(scenario.heaters, min_spacing=0.5)
    with pytest.raises(ValueError, match="no room for 4 heaters"):
        HeaterTask(scenario=dataclasses.replace(scenario, heaters=crowded)).reset([0])
