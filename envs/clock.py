"""Where a task meets the simulator, with tensors or with arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from diffmesh.envs.arrays import Array
from diffmesh.kernels.scene import SIZE, VALUE
from diffmesh.physics import Obstacles, Sources
from diffmesh.physics.scene import Group
from diffmesh.simulator import Simulator
from diffmesh.simulator.fused import pack_items

Items = Any  # `Sources` or `Obstacles` made of tensors, or an array `(steps or 1, ..., items, 5)`
# From the gradient by a roll's fields to that by its obstacles (if True) or else its sources.
Pullback = Callable[[np.ndarray, bool], np.ndarray]


def items(kind: type[Group], center: Array, size: Array, value: Array, *, per_step: bool) -> Items:
    """Sources or obstacles. Arrays are the task's own, and skip the simulator's checks."""
    if isinstance(center, np.ndarray):
        return pack_items((1,) * (not per_step) + center.shape[:-1], center, size, value)
    return kind._build(center, size, value, per_step)


class Clock(NamedTuple):
    """The simulator that takes some steps, and the time at which they begin.

    Arrays have no autograd graph, so each of their rolls can leave its pullback on a `tape`.
    """

    simulator: Simulator
    t: float
    tape: list[Pullback] | None = None

    def roll(self, start: Array, sources: Items, obstacles: Items, scale: Array = None) -> Array:
        """The fields `(steps, *batch, nodes)` after each of the steps that `sources` covers."""
        simulator, t, tape = self
        if isinstance(start, torch.Tensor):
            steps = len(sources.center)
            fields = simulator.rollout(
                start, steps, sources, obstacles, t, conductivity_scale=scale
            )
            return fields[1:]
        run = simulator._array_run(start, sources, obstacles, t, scale)
        if run is None:
            return self._through_torch(start, sources, obstacles, scale)
        result = run.forward(start)
        if tape is not None:
            tape.append(lambda by, cut: run.backward(result if cut else None, by)[cut])
        return result[1:]

    def _through_torch(
        self, start: np.ndarray, sources: np.ndarray, obstacles: Array, scale: Array
    ) -> np.ndarray:
        dim, steps, leaves = self.simulator.problem.mesh.dim, len(sources), []

        def group(kind: type[Group], array: np.ndarray) -> Group:
            leaves.append(torch.tensor(array, requires_grad=self.tape is not None))
            packed = leaves[-1].expand(steps, *array.shape[1:])
            return kind._build(packed[..., :dim], packed[..., SIZE], packed[..., VALUE], True)

        with torch.set_grad_enabled(self.tape is not None):
            heaters = group(Sources, sources)
            holes = None if obstacles is None else group(Obstacles, obstacles)
            fields = self.roll(torch.from_numpy(start), heaters, holes, scale)
        if self.tape is not None:
            pull = torch.autograd.grad
            self.tape.append(lambda by, cut: pull(fields, leaves[cut], torch.tensor(by))[0].numpy())
        return fields.numpy(force=True)
