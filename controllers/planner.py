"""What the controllers that plan on the simulator share."""

import math
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffmesh.checks import require_count, require_number
from diffmesh.controllers.base import Controller
from diffmesh.controllers.estimator import Belief, Estimator
from diffmesh.envs import SensorTask, Trajectory
from diffmesh.envs.arrays import plain

PLAN_TOLERANCE = 0.25  # of the network's steps in a plan: feedback corrects what is left


@dataclass(frozen=True, eq=False)
class Plan:
    """A planner's `state`: its warm start, and what it expects to happen.

    Attributes:
        actions: `(horizon / hold, action_size)`; the first is the one returned.
        positions: `(horizon, movers, dim)`, predicted after each step.
        fields: `(horizon / hold, nodes)`, predicted after each action.
        cost: the value of the plan's objective.
        iterations: how many times the simulator rolled the horizon out to improve the plan.
        violation: how far the present or the next field exceeds `max_temperature`, or 0.
        estimate: `(state_size,)`, the state that was planned from; see `task.state_layout`.
    """

    actions: Tensor = field(repr=False)
    positions: Tensor = field(repr=False)
    fields: Tensor = field(repr=False)
    cost: float
    iterations: int
    violation: float
    estimate: Tensor = field(repr=False)
    _memory: Any = field(default=None, repr=False)
    _belief: Belief | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Decision:
    """What a planner found: one row of a batch of trajectories, and what to keep for next time."""

    trajectory: Trajectory  # of arrays or tensors
    row: int
    cost: float
    iterations: int
    violation: float = 0.0
    memory: Any = None


class Planner(Controller):
    """Estimates the state, where the observation hides some of it, and plans from there."""

    def __init__(self, env: Any, backend: str, **options: Any) -> None:
        super().__init__(env)
        self.task = self.task.with_backend(backend, **options)
        self._on_arrays = self.task._on_arrays()
        self._estimator = Estimator(self.task) if isinstance(self.task, SensorTask) else None

    def _decide(self, observation: Tensor, memory: Any) -> tuple[np.ndarray, Plan]:
        began = time.perf_counter()
        if memory is not None and not (
            isinstance(memory, Plan) and memory.estimate.shape == (self.task.state_layout.size,)
        ):
            raise ValueError(f"state must be what this controller returned, got {memory!r:.60}")
        state, belief = self.task.state_from(observation), None
        if self._estimator is not None:
            state, belief = self._estimator.update(
                state, None if memory is None else memory._belief
            )
        found = self._plan(state, memory, began)
        path, row = found.trajectory, found.row
        actions, positions, fields = (
            torch.tensor(plain(part)[:, row]) for part in (path.action, path.position, path.field)
        )
        plan = Plan(
            actions, positions, fields, found.cost, found.iterations, found.violation, state[0],
            found.memory, belief,
        )  # fmt: skip
        return plan.actions[0].numpy().copy(), plan

    def _plan(self, state: Tensor, last: Plan | None, began: float) -> Decision:
        """Plan from `state` `(1, size)`. The decision `began` at this `time.perf_counter()`."""
        raise NotImplementedError


def step_weights(horizon: int, hold: int, terminal_weight: float) -> np.ndarray:
    """The weight of each planned action's cost. The last is taken to go on for a while."""
    hold = require_count("hold", hold)
    count = math.ceil(require_count("horizon", horizon) / hold)
    if require_number("terminal_weight", terminal_weight) < 0:
        raise ValueError(f"terminal_weight must not be negative, got {terminal_weight!r}")
    weights = np.full(count, hold, np.float32)
    weights[-1] += terminal_weight
    return weights


def shifted(actions: np.ndarray, hold: int) -> np.ndarray:
    """Plans `(..., steps, action_size)` of actions that last `hold` steps, seen one step later."""
    following = np.concatenate([actions[..., 1:, :], actions[..., -1:, :]], axis=-2)
    return actions + (following - actions) / hold
