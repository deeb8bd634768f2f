"""Where a task meets the simulator."""

from typing import NamedTuple

import numpy as np
import torch

from diffmesh.envs.arrays import Array
from diffmesh.physics import Obstacles, Sources
from diffmesh.simulator import Simulator


class Clock(NamedTuple):
    """The simulator that takes some steps, and the time at which they begin."""

    simulator: Simulator
    t: float

    def roll(
        self, start: Array, sources: Sources, obstacles: Obstacles | None, scale: Array = None
    ) -> Array:
        """The fields `(steps, *batch, nodes)` after each of the steps that `sources` covers."""
        steps, arrays = len(sources.center), isinstance(start, np.ndarray)
        fields = self.simulator.rollout(
            torch.from_numpy(start) if arrays else start,
            steps, sources, obstacles, self.t, conductivity_scale=scale,
        )  # fmt: skip
        return (fields.numpy(force=True) if arrays else fields)[1:]
