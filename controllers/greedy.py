"""The best action for the next step alone."""

import itertools
from typing import Any

import numpy as np
from torch import Tensor

from diffmesh.controllers.objective import Goal, Objective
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
        bound, goal = np.ones(task.action_size), Goal(np.ones(1, np.float32), 1, None, None, None)
        objective = Objective(task, self._on_arrays, goal, state, bound)
        # The movers interact weakly over one step, so each tries its corners with the rest held.
        held = np.zeros(task.action_size) if last is None else last.actions[0].numpy()
        held = held.reshape(task.n_movers, -1)
        own = np.eye(task.n_movers, dtype=bool)[:, None, :, None]
        tries = np.where(own, self._moves, held).astype(np.float32)
        costs = objective.values(tries.reshape(-1, task.action_size))
        cornered = self._moves[costs.reshape(task.n_movers, -1).argmin(1), np.arange(task.n_movers)]
        found = minimize(
            objective.evaluate, np.stack([held, cornered, 0 * held]).reshape(3, -1), -bound, bound,
            evaluations=_EVALUATIONS, curvature=objective.curvature,
        )  # fmt: skip
        call, row = found.origin
        return Decision(objective.tried[call], row, float(found.value.min()), found.evaluations)
