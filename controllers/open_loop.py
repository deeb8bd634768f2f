"""Controllers that ignore what they observe."""

import zlib
from typing import Any

import numpy as np
from torch import Tensor

from diffmesh.checks import require_count
from diffmesh.controllers.base import Controller


class Off(Controller):
    """Does nothing: heaters stay off and obstacles stand still."""

    def _decide(self, observation: Tensor, memory: Any) -> tuple[np.ndarray, None]:
        return self.task.idle_action.numpy().copy(), None


class Random(Controller):
    """Draws each action uniformly from its bounds."""

    def __init__(self, env: Any, *, seed: int = 0) -> None:
        super().__init__(env)
        self._seed = require_count("seed", seed, least=0)

    def _decide(self, observation: Tensor, memory: Any) -> tuple[np.ndarray, Any]:
        rng = seeded_by(observation, self._seed) if memory is None else memory
        return rng.uniform(-1, 1, self.task.action_size).astype(np.float32), rng


def seeded_by(observation: Tensor, seed: int) -> np.random.Generator:
    """A generator that differs between episodes, whatever order they are played in."""
    return np.random.default_rng([seed, zlib.crc32(observation.numpy().tobytes())])
