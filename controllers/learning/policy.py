"""A trained policy: playing it, and its file."""

import os
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from diffmesh.checkpoints import load_checkpoint, save_checkpoint
from diffmesh.checks import require_count, require_known
from diffmesh.controllers.base import Controller, task_of
from diffmesh.controllers.learning.features import Features
from diffmesh.controllers.learning.networks import Actor
from diffmesh.controllers.learning.settings import DEFAULTS
from diffmesh.envs import Task
from diffmesh.files import PathLike
from diffmesh.training.resume import load_tensors
from diffmesh.weights import shipped

_KIND, _VERSION = "policy", 1


@dataclass(frozen=True)
class Training:
    """How a policy came about.

    Attributes:
        algorithm, seed, settings: what `learn` was given, with the defaults filled in.
        backend: of the simulator that it was trained on.
        env_steps: all the steps that it learned from.
        seconds: of wall-clock time, without validation and checkpoints.
        curve: rows of env steps, seconds and mean cost on the validation episodes.
    """

    algorithm: str
    seed: int
    settings: dict[str, Any]
    backend: str
    env_steps: int
    seconds: float
    curve: list[list[float]]


class Policy(Controller):
    """A trained controller. Its actions are not random. Only with sensors does it use `state`.

    Attributes:
        training: how it came about.
    """

    def __init__(self, task: Task, features: Features, actor: Actor, training: Training) -> None:
        super().__init__(task)
        self.training, self._features = training, features
        self._network = nn.ModuleDict({"features": features, "actor": actor})

    def _act(self, observation: Tensor, known: Tensor | None) -> tuple[Tensor, Tensor]:
        """Actions for a batch, and what is `known` at the next step."""
        known = self._features.recall(observation, known)
        mean = self._network["actor"](self._features(known))[0]
        return mean.clamp(-1, 1) if self.training.algorithm == "ppo" else mean.tanh(), known

    def _decide(self, observation: Tensor, memory: Any) -> tuple[np.ndarray, Any]:
        if memory is not None and getattr(memory, "shape", None) != (1, self._features.n_known):
            raise ValueError(f"state must be what this controller returned, got {memory!r:.60}")
        with torch.inference_mode():
            actions, known = self._act(observation, memory)
        if not np.isfinite(action := actions.numpy()[0]).all():
            raise ValueError("observation is not finite, or far too large; pass what the env gave")
        return action, None if known is observation else known

    def save(self, path: PathLike) -> None:
        """Write the file that `load_policy` reads."""
        header = {"version": _VERSION, "task": describe(self.task), **asdict(self.training)}
        save_checkpoint(path, _KIND, self._network.state_dict(), header)


def load_policy(
    name: str | None,
    env: Any,
    *,
    weights: PathLike | None = None,
    training_seed: int = 0,
    **unknown: Any,
) -> Policy:
    """The policy that the learner `name` trained for `env`.

    Args:
        name: "shac", "ppo" or "sac"; with `weights`, None accepts any of them.
        weights: a file from `diffmesh learn`, in place of a shipped policy.
        training_seed: which of the shipped policies.
    """
    for option in unknown:
        require_known(f"option of {name}", option, ["weights", "training_seed"])
    task = task_of(env)
    if weights is None:
        require_known("algorithm", name, DEFAULTS)
        seed = require_count("training_seed", training_seed, least=0)
        known = shipped_seeds(str(name), task)
        require_known(f"training_seed of {name} on {task.name}", seed, known)
        weights = shipped(f"{name}-{task.name}-{seed}")
    elif not isinstance(weights, str | os.PathLike):
        raise ValueError(f"weights must be the path of a policy's file, got {weights!r:.60}")
    stored = load_checkpoint(weights, _KIND)
    header, wanted = dict(stored.settings), describe(task)
    if header.pop("version") > _VERSION:
        raise ValueError(f"policy {weights} has a newer format than {_VERSION}; upgrade diffmesh")
    found, training = header.pop("task"), Training(**header)
    remedy = f"train one with 'diffmesh learn {training.algorithm}', and pass it as weights"
    if name not in (None, training.algorithm):
        raise ValueError(f"policy {weights} is from {training.algorithm}, not {name}; ask for that")
    if found["env"] != task.name:
        raise ValueError(f"policy {weights} is for {found['env']}, not {task.name}; {remedy}")
    if found != wanted:
        raise ValueError(
            f"policy {weights} is for another mesh or scenario: {found['fingerprint']} with "
            f"{found['nodes']} nodes, not {task.fingerprint} with {wanted['nodes']}; {remedy}"
        )
    features = Features(task)
    with torch.random.fork_rng(devices=[]):
        policy = Policy(task, features, Actor(features, training.settings["width"]), training)
    load_tensors(weights, policy._network, stored.tensors)
    return policy


def shipped_seeds(name: str, task: Task) -> list[int]:
    """The training seeds of the policies that ship for this learner and env."""
    pattern = shipped(f"{name}-{task.name}-[0-9]")
    return sorted(int(path.stem[-1]) for path in pattern.parent.glob(pattern.name))


def describe(task: Task) -> dict[str, Any]:
    """What a policy and its task must agree on."""
    return {"env": task.name, "fingerprint": task.fingerprint, "nodes": task.mesh.n_nodes}
