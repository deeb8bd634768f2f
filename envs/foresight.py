"""A task's `predictor` on NumPy arrays, with the gradient of its own cost.

Autograd's bookkeeping takes longer than a small rollout does. Planners that keep the task's cost
therefore run the same transition on arrays, and chain its three adjoints here: the cost's, the
simulator's and the motion's.
"""

import numpy as np

from diffmesh.envs.clock import Pullback
from diffmesh.envs.cost import pull_costs
from diffmesh.envs.layout import Parts
from diffmesh.envs.motion import pull_steer
from diffmesh.envs.task import Task, Trajectory
from diffmesh.kernels.scene import VALUE


class Foresight:
    """`task.predictor`, for a task `_on_arrays` and one state `(1, size)`."""

    def __init__(self, task: Task, state: np.ndarray, steps: int, hold: int = 1) -> None:
        self._task, self._now, self._hold = task, Parts(task.state_layout, state), hold
        self._tape: list[Pullback] = []
        self._predict = task._predictor(self._now, steps, hold, self._tape)

    def __call__(self, actions: np.ndarray) -> Trajectory:
        """What follows from float32 `actions` `(steps, batch, action_size)`, as arrays."""
        self._tape.clear()
        self._path = self._predict(actions)
        return self._path

    def gradient(self, weights: np.ndarray) -> np.ndarray:
        """Of Σ weights · cost by the last call's actions; `weights` is `(steps,)`."""
        task, now, hold, path = self._task, self._now, self._hold, self._path
        by_cost = np.repeat(weights[:, None], path.cost.shape[1], 1)
        terms = now.lasting["terms"]
        by_field, by_actions = pull_costs(by_cost, path.field, path.target, path.action, terms)
        by_movers = self._tape[-1](by_field, task.movers == "obstacles")[:, :, : task.n_movers]
        by_position, dim = np.zeros_like(path.position), path.position.shape[-1]
        by_position[hold // 2 :: hold] = by_movers[..., :dim]
        controls = path.action.reshape(*by_movers.shape[:3], -1)
        by_controls = pull_steer(by_position, *task._steering(now, controls, hold))
        if controls.shape[-1] > dim:
            by_controls[..., dim] = 0.5 * task._swing * by_movers[..., VALUE]
        return by_actions + by_controls.reshape(by_actions.shape)
