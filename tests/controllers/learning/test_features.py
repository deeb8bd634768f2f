import pytest
import torch

import diffmesh as dm
from diffmesh.controllers.learning.features import Features
from diffmesh.controllers.learning.networks import Actor, Critic
from diffmesh.envs import HeaterTask, ObstacleTask, SensorTask

PLATE = dm.Mesh.rectangle((-1, -1), (1, 1), spacing=0.2)


def played(task, episodes=4):
    """Observations some steps into random episodes, and features calibrated on them."""
    state, generator = task.reset(range(episodes)), torch.Generator().manual_seed(0)
    for _ in range(5):
        action = 2 * torch.rand(episodes, task.action_size, generator=generator) - 1
        state, _ = task.step(state, action)
    features = Features(task)
    known = features.recall(task.observe(state), None)
    features.calibrate([known])
    return known, features


def test_pooling_agrees_with_a_sum_over_the_nodes():
    task = HeaterTask()
    points, volumes = task.mesh.points.float(), task.mesh.node_volumes.float()
    field, place = torch.sin(2 * points[:, 0]) + points[:, 1], torch.tensor([0.23, -0.31])
    features = Features(task)
    patches = features._average(field[None], features._shares)
    means, slopes = features._pool(patches[:, None], place[None, None])
    for index, width in enumerate((0.12, 0.24, 0.48)):
        offsets = points - place
        weights = volumes / 4 * field * torch.exp(-offsets.square().sum(1) / (2 * width**2))
        torch.testing.assert_close(means[0, 0, index], weights.sum(), rtol=0.03, atol=1e-4)
        torch.testing.assert_close(slopes[0, 0, index], weights @ offsets, rtol=0.1, atol=1e-5)


def test_a_finer_mesh_gives_features_of_the_same_size():
    coarse, fine = Features(HeaterTask(mesh=PLATE)), Features(HeaterTask())
    assert (coarse.n_scalars, coarse.n_vectors) == (fine.n_scalars, fine.n_vectors)


@pytest.mark.parametrize("kind", [HeaterTask, ObstacleTask, SensorTask])
@pytest.mark.parametrize(
    "mesh",
    [
        dm.Mesh.interval(3.0, 3.1, spacing=0.002),
        dm.Mesh.box((0, 0, 0), (2, 1, 1), spacing=0.25),
        dm.Mesh(torch.cat([PLATE.points, PLATE.points[:, :1] ** 2 / 4], 1), PLATE.cells),
    ],
    ids=["line", "solid", "shell"],
)
def test_features_are_standardised_on_any_mesh(kind, mesh):
    task = kind(mesh=mesh, backend="fem")
    observation, features = played(task)
    seen = features(observation)
    assert seen.abs().max() < 4
    assert 0.5 < seen[..., : features.n_scalars].std() < 1.1
    assert Actor(features, 8)(seen)[0].shape == (4, task.action_size)


def test_mirroring_the_scene_mirrors_the_velocities_and_keeps_power_and_value():
    task = HeaterTask(mesh=PLATE)
    observation, features = played(task)
    parts = task.observation_layout.split(observation)
    mirrored = {name: parts[name].view(4, 11, 11).mT for name in ("field", "target")}
    for name in ("heaters", "spots", "spot_velocity", "obstacles"):
        mirrored[name] = parts[name].flip(-1)
    seen, image = (
        features(observation),
        features(task.observation_layout.replace(observation, **mirrored)),
    )
    actor, critic = Actor(features, 16), Critic(features, 16, judges_actions=True)
    action, reflected = (actor(each)[0].view(4, 2, 3) for each in (seen, image))
    assert action[..., :2].std() > 0.01
    torch.testing.assert_close(reflected, action[..., [1, 0, 2]], atol=1e-4, rtol=1e-3)
    torch.testing.assert_close(critic(image, reflected), critic(seen, action), atol=1e-4, rtol=0)


def test_swapping_the_movers_swaps_their_actions_and_the_spots_order_does_not_matter():
    task = ObstacleTask(mesh=PLATE)
    observation, features = played(task)
    parts = task.observation_layout.split(observation)
    names = ("obstacles", "spots", "spot_velocity", "spot_power")
    swapped = task.observation_layout.replace(observation, **{n: parts[n].flip(1) for n in names})
    actor = Actor(features, 16)
    first, second = (actor(features(each))[0].view(4, 2, 2) for each in (observation, swapped))
    assert (first - first.flip(1)).abs().max() > 0.01
    torch.testing.assert_close(second, first.flip(1), atol=1e-5, rtol=1e-4)
