import numpy as np
import pytest
import torch

import diffmesh as dm
from diffmesh.envs import HeaterTask, ObstacleTask, SensorTask

KINDS = [HeaterTask, ObstacleTask, SensorTask]


@pytest.fixture(scope="module", params=KINDS)
def task(request):
    return request.param(mesh=dm.Mesh.rectangle((-1, -1), (1, 1), spacing=0.1), backend="fem")


def actions_for(task, steps, batch, dtype=torch.float32):
    rng = np.random.default_rng(0)
    return torch.tensor(rng.uniform(-0.9, 0.9, (steps, batch, task.action_size)), dtype=dtype)


def total_cost(task, state, actions):
    total = 0
    for action in actions:
        state, cost = task.step(state, action)
        total = total + cost
    return total


def test_a_heater_step_is_the_documented_physics_and_cost():
    task = HeaterTask(backend="fem")
    state = task.reset([4])
    action = torch.tensor([[1.0, -0.5, 0.5, 0.0, 0.25, -1.0]])
    after, cost = task.step(state, action)
    old, new = (task.state_layout.split(each[0]) for each in (state, after))
    mesh = dm.Mesh.rectangle((-1, -1), (1, 1), spacing=0.05)
    sim = dm.Simulator(dm.HeatProblem(mesh, 0.5, boundary=dm.Dirichlet(0.0)), 0.01, "fem")
    cold = dm.Obstacles(old["obstacles"], old["obstacle_radius"])
    places = old["heaters"] + 0.08 * torch.tensor([[1.0, -0.5], [0.0, 0.25]])
    field = sim.step(old["field"], dm.Sources(places, [3.0, 0.0], 0.12), cold)
    target = sim.step(old["target"], dm.Sources(new["spots"], old["spot_power"], 0.12), cold)
    torch.testing.assert_close(
        (new["heaters"], new["field"], new["target"]), (places, field, target)
    )
    error = (mesh.node_volumes * (field - target) ** 2).sum() / 4
    effort = 0.002 * (1 + 0.25 + 0.0625) / 4 + 0.01 * 0.75**2 / 2
    assert cost.item() == pytest.approx(float(error / old["scale"]) + effort, rel=1e-4)


def test_doing_nothing_costs_about_one_a_step(task):
    costs = total_cost(task, task.reset(range(4)), task.idle_action.expand(100, 4, -1)) / 100
    assert ((costs > 0.8) & (costs < 1.2)).all()


def test_a_prediction_equals_stepping(task):
    state, actions = task.reset([0, 1]), actions_for(task, 6, 2)
    path = task.predictor(state, 6)(actions)
    torch.testing.assert_close(path.cost.sum(0), total_cost(task, state, actions))


def test_a_prediction_in_long_steps_is_near_the_true_one(task):
    state, actions = task.reset([0]), 0.5 * actions_for(task, 5, 1)
    coarse = task.predictor(state, 5, hold=3)(actions)
    fine = task.predictor(state, 15)(actions.repeat_interleave(3, 0))
    torch.testing.assert_close(coarse.position, fine.position)
    assert (coarse.field[-1] - fine.field[-1]).norm() < 0.1 * fine.field[-1].norm()


def test_the_gradient_through_steps_matches_central_differences(task):
    state, actions = task.reset([2]).double(), actions_for(task, 8, 1, torch.float64)
    actions.requires_grad_()
    (gradient,) = torch.autograd.grad(total_cost(task, state, actions), actions)
    nudge = 1e-6 * gradient.sign()
    with torch.no_grad():
        rise = total_cost(task, state, actions + nudge) - total_cost(task, state, actions - nudge)
    assert rise.item() > 0
    assert (gradient * nudge).sum().item() == pytest.approx(rise.item() / 2, rel=1e-3)


@pytest.mark.parametrize("kind", [HeaterTask, ObstacleTask])
def test_the_observation_holds_the_whole_state_in_units_of_order_one(kind):
    task = kind(mesh=dm.Mesh.rectangle((500, 0), (800, 200), spacing=10), backend="fem")
    state = task.reset([0])
    for action in actions_for(task, 20, 1):
        state, _ = task.step(state, action)
    assert task.observe(state).abs().max() < 3
    torch.testing.assert_close(task.state_from(task.observe(state)), state, rtol=1e-5, atol=1e-4)


def test_the_task_is_the_same_at_any_scale():
    costs = []
    for side in (1e-3, 1e3):
        task = HeaterTask(mesh=dm.Mesh.rectangle((0, 0), (side, side), side / 20), backend="fem")
        costs.append(total_cost(task, task.reset([1]), actions_for(task, 20, 1)))
    torch.testing.assert_close(*costs, rtol=1e-3, atol=0)


def test_episodes_have_one_to_four_obstacles():
    task = HeaterTask()
    radii = task.state_layout.split(task.reset(range(24)))["obstacle_radius"]
    assert {len(row.unique()) for row in radii} == {1, 2, 3, 4}
    assert 0.1 <= radii.min() < radii.max() <= 0.3


def test_obstacles_driven_into_one_corner_do_not_overlap():
    task = ObstacleTask()
    places = task.predictor(task.reset([0]), 40)(torch.ones(40, 1, 4)).position[:, 0]
    assert 0.24 - 1e-6 < (places[:, 0] - places[:, 1]).norm(dim=1).min() < 0.25
    assert places.max() == 1


def test_sensors_read_the_true_field_with_the_stated_noise_and_hide_the_rest():
    task = SensorTask()
    state, errors = task.reset(range(8)), []
    for action in actions_for(task, 20, 8):
        state, _ = task.step(state, action)
        now = task.state_layout.split(state)
        errors.append(now["readings"] - now["field"][:, task.sensors])
    assert torch.stack(errors).std(0).mean().item() == pytest.approx(0.02, rel=0.1)
    assert 0.5 <= now["conductivity"].min() < 0.9 < 1.1 < now["conductivity"].max() <= 2
    assert not {"field", "conductivity", "noise_row"} & set(task.observation_layout.shapes)


def test_the_fingerprint_tells_meshes_and_tasks_apart_but_not_back_ends():
    other = dm.Mesh.rectangle((-2, -2), (2, 2), spacing=0.1)
    assert HeaterTask().fingerprint == HeaterTask(backend="fem", steps=7).fingerprint
    assert len({t.fingerprint for t in (HeaterTask(), HeaterTask(mesh=other), SensorTask())}) == 3


def test_bad_arguments_are_named(task):
    state = task.reset([0])
    for call, name in [
        (lambda: task.reset(3), "seeds"),
        (lambda: task.reset([-1]), "seed"),
        (lambda: task.step(state[0], task.idle_action), "state"),
        (lambda: task.step(state, task.idle_action), "action"),
        (lambda: task.step(state, task.idle_action[None] * torch.nan), "action"),
        (lambda: task.predictor(state, 3)(actions_for(task, 2, 1)), "actions"),
    ]:
        with pytest.raises(ValueError, match=name):
            call()
