"""What each process does in test_torchrun.py. Every rank is given paths of its own."""

import sys
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import diffmesh as dm
from diffmesh import controllers, distributed
from diffmesh.checkpoints import save_checkpoint
from diffmesh.controllers.learning import learn
from diffmesh.envs import HeaterTask
from diffmesh.scripts.main import main
from diffmesh.training.soap import Soap


class Counting:
    started = 0

    def predict(self, observation, episode_start):
        self.started += int(episode_start[0])
        return np.full(6, 0.2), None


def outcome():
    """SHAC's gradients at each update, and an evaluation's costs."""
    task = HeaterTask(mesh=dm.Mesh.rectangle((-1, -1), (1, 1), spacing=0.25), steps=6)
    gradients, player = [], Counting()

    def plain_descent(optimizer):
        parameters = optimizer.param_groups[0]["params"]
        gradients.append(torch.cat([each.grad.flatten() for each in parameters]))
        torch.optim.SGD(parameters, lr=0.05).step()

    # SOAP's eigenvectors would magnify the rounding of sums taken in another order.
    with mock.patch.object(Soap, "step", plain_descent):
        learn("shac", task, steps=60, episodes=5, horizon=3, width=8)
    costs = controllers.evaluate([player, "random"], task, seeds=range(5)).episodes
    return {
        "gradients": torch.cat(gradients),
        "costs": torch.tensor([each.cost for each in costs]),
        "played": torch.tensor(player.started),
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1], str(distributed.world()[0]))
    save_checkpoint(folder.with_suffix(".result"), "result", outcome(), {})
    small = ["--steps=1", "--set=episodes=2", "--set=horizon=50"]
    assert main(["learn", "shac", *small, f"--out={folder}/policy.safetensors"]) == 0
    assert main(["evaluate", "--controllers=off", "--episodes=3", f"--out={folder}"]) == 0
    assert main(["learn", "ppo", f"--out={folder}/refused.safetensors"]) == 2
