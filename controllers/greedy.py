"""The best action for the next step alone."""

import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffmesh.controllers.curvature import heat_kernel_curvature
from diffmesh.controllers.planner import Decision, Plan, Planner
from diffmesh.controllers.quasi_newton import minimize

_EVALUATIONS = 60


class Greedy(Planner):
    """Minimises the next step's cost, to convergence, from the best of many starts.

    Args:
        backend: of the simulator that it plans on.
    """

    def __init__(self, env: Any, *, backend: str = "gn") -> None:
        super().__init__(env, backend)
        dim, movers = self.task.mesh.dim, self.task.n_movers
        corners = np.array(list(itertools.product((-1.0, 1.0), repeat=dim)))
        # Powers start in mid range: a heater that is off has no gradient by its position.
        self._moves = np.zeros((len(corners), movers, self.task.action_size // movers))
        self._moves[:, :, :dim] = corners[:, None]

    def _plan(self, state: Tensor, last: Plan | None, began: float) -> Decision:
        task = self.task
        predict = task.predictor(state, 1)
        bound = np.ones(task.action_size)
        curvature = heat_kernel_curvature(task, state, np.ones(1))

        def descend(starts: np.ndarray) -> tuple[np.ndarray, float, int]:
            found = minimize(
                lambda actions: predict(actions[None]).cost[0], starts, -bound, bound,
                evaluations=_EVALUATIONS, curvature=curvature,
            )  # fmt: skip
            return found.x[found.value.argmin()], found.value.min(), found.evaluations

        # The movers interact weakly over one step, so each tries its corners with the rest held.
        held = np.zeros(task.action_size) if last is None else last.actions[0].numpy()
        held = held.reshape(task.n_movers, -1)
        own = np.eye(task.n_movers, dtype=bool)[:, None, :, None]
        tries = np.where(own, self._moves, held).astype(np.float32)
        costs = predict(torch.from_numpy(tries).view(1, -1, task.action_size)).cost
        best = costs.view(task.n_movers, -1).argmin(1).numpy()
        cornered = self._moves[best, np.arange(task.n_movers)]
        action, cost, count = descend(np.stack([held, cornered, 0 * held]).reshape(3, -1))
        outcome = predict(torch.from_numpy(action).float().view(1, 1, -1))
        return Decision(outcome, 0, float(cost), count)
