"""What gradient MPC minimises: a weighted sum of step costs, and penalties for its limits.

    Σₜ wₜ costₜ  +  ρ Σₜ wₜ mean(max(u − limit, 0)²) / scale  +  σ Σₜ max(|aₜ − aₜ₋₁| − rate, 0)²

The penalties only shape the plan. The action that is applied keeps to the rate by its bounds, and
to the temperature limit by `cooled`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from diffmesh.controllers.curvature import heat_kernel_curvature
from diffmesh.controllers.quasi_newton import by_autograd
from diffmesh.envs import HeaterTask, Task, Trajectory
from diffmesh.envs.arrays import plain
from diffmesh.envs.foresight import Foresight

HEAT_PENALTY = 100.0  # ρ
RATE_PENALTY = 2.0  # σ
HEAT_MARGIN = 0.002  # below the limit, in the task's unit of temperature: room for model error
_RUN_DOWN = 12  # steps, at most

Cost = Callable[[Trajectory], Tensor]


@dataclass(frozen=True)
class Goal:
    """What the user asks of a plan."""

    weights: np.ndarray  # (steps,)
    hold: int
    cost: Cost | None
    max_rate: np.ndarray | None  # (action_size,)
    max_temperature: float | None


class Objective:
    """One decision's objective, as a function of flat plans `(batch, steps * action_size)`.

    The task's own cost is worked out `on_arrays`; anything that the user adds needs autograd.

    Attributes:
        lower, upper: the plans' bounds.
        tried: the trajectories of each call of `evaluate`.
    """

    def __init__(
        self, task: Task, on_arrays: Task, goal: Goal, state: Tensor, previous: np.ndarray
    ) -> None:
        self._task, self._goal, self._state = task, goal, state
        self._shape = steps, size = len(goal.weights), task.action_size
        self._weights = torch.from_numpy(goal.weights)
        self._guess = heat_kernel_curvature(task, state, goal.weights, goal.hold)
        self._unit: float | None = None
        self._foresight = None
        if goal.cost is None and goal.max_rate is None and goal.max_temperature is None:
            self._foresight = Foresight(on_arrays, state.numpy(), steps, goal.hold)
        else:
            self._predict = task.predictor(state, steps, hold=goal.hold)
        self.tried: list[Trajectory] = []
        self.lower, self.upper = -np.ones(steps * size), np.ones(steps * size)
        if goal.max_rate is not None:
            reach = np.outer(1 + goal.hold * np.arange(steps), goal.max_rate)
            self.lower = np.maximum(previous - reach, -1).ravel()
            self.upper = np.minimum(previous + reach, 1).ravel()

    def predict(self, plans: np.ndarray) -> Trajectory:
        """What follows from `plans`, as arrays or tensors."""
        actions = np.ascontiguousarray(plans.reshape(-1, *self._shape).swapaxes(0, 1), np.float32)
        if self._foresight is None:
            return self._predict(torch.from_numpy(actions))
        return self._foresight(actions)

    def values(self, plans: np.ndarray) -> np.ndarray:
        """The objective `(batch,)`."""
        if self._foresight is None:
            return self._on_tensors(torch.from_numpy(plans).float()).numpy()
        return self._goal.weights @ plain(self.predict(plans).cost)

    def evaluate(self, plans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The objective and its gradient."""
        if self._foresight is None:
            return by_autograd(self._on_tensors)(plans)
        self.tried.append(self.predict(plans))
        gradient = self._foresight.gradient(self._goal.weights).swapaxes(0, 1)
        return self._goal.weights @ plain(self.tried[-1].cost), gradient.reshape(plans.shape)

    def _on_tensors(self, plans: Tensor) -> Tensor:
        goal, path = self._goal, self._predict(plans.view(-1, *self._shape).transpose(0, 1))
        if plans.requires_grad:
            self.tried.append(path)
        value = self._weights @ path.cost
        if goal.cost is not None:
            value = self._users_cost(goal.cost, path, value, plans)
        if goal.max_temperature is not None:
            excess = (path.field - self._ceiling()).relu()
            scale = self._state[0, self._task.state_layout.slices["scale"]]
            value = value + HEAT_PENALTY / scale * (self._weights @ excess.square().mean(2))
        if goal.max_rate is not None:
            jumps = path.action.diff(dim=0).abs() - torch.from_numpy(goal.hold * goal.max_rate)
            value = value + RATE_PENALTY * jumps.relu().square().sum((0, 2))
        return value

    def curvature(self, plan: np.ndarray) -> np.ndarray:
        """A guess `(n, n)` at the Hessian."""
        matrix, goal = self._guess(plan), self._goal
        if goal.max_rate is not None:
            jumps = np.abs(np.diff(plan.reshape(self._shape), axis=0))
            early = np.flatnonzero(jumps > goal.hold * goal.max_rate)
            late = early + self._shape[1]
            for rows, columns, sign in (
                (early, early, 1),
                (late, late, 1),
                (early, late, -1),
                (late, early, -1),
            ):
                matrix[rows, columns] += sign * 2 * RATE_PENALTY
        return matrix

    def in_users_units(self, value: float) -> float:
        """A value of this objective, on the scale of the user's cost."""
        return float(value) * (self._unit or 1.0)

    def cooled(self, action: np.ndarray) -> tuple[np.ndarray, float]:
        """`action` with its powers cut to keep the temperature limit, and the excess that remains.

        Fields are linear in the powers, so two scenes give the cut exactly. Under a rate limit
        they go on while the heaters stop and turn off as fast as they may.
        """
        task, limit = self._task, self._goal.max_temperature
        assert limit is not None
        least, stopped = action.copy(), np.zeros_like(action)
        if isinstance(task, HeaterTask):
            powers = slice(task.mesh.dim, task.action_size, task.mesh.dim + 1)
            least[powers], stopped[powers] = self.lower[powers], -1.0
        both = np.stack([least, action])[None]
        if (rate := self._goal.max_rate) is not None:
            reach = np.arange(min(math.ceil(2 / rate.min()), _RUN_DOWN))[:, None, None] * rate
            both = both + np.clip(stopped - both, -reach, reach)
        predict = task.predictor(self._state, len(both))
        cool, warm = predict(torch.from_numpy(both).float()).field.double().numpy().swapaxes(0, 1)
        over = (warm > self._ceiling()) & (warm > cool + 1e-6 * task.setting.span)
        share = ((self._ceiling() - cool[over]) / (warm - cool)[over]).min(initial=1.0).clip(0, 1)
        present = self._state[0, task.state_layout.slices["field"]]
        hottest = max((cool + share * (warm - cool))[0].max(), float(present.max()))
        return least + share * (action - least), max(float(hottest) - limit, 0.0)

    def _ceiling(self) -> float:
        assert self._goal.max_temperature is not None
        return self._goal.max_temperature - HEAT_MARGIN * self._task.setting.span

    def _users_cost(self, cost: Cost, path: Trajectory, own: Tensor, plans: Tensor) -> Tensor:
        """The user's cost `(batch,)`, brought to the size of the task's `own`."""
        try:
            value = cost(path)
        except RuntimeError as error:
            if "requires grad" not in str(error):
                raise
            raise ValueError(f"{_NOT_DIFFERENTIABLE}; it raised: {error}") from error
        if not isinstance(value, Tensor) or (plans.requires_grad and not value.requires_grad):
            raise ValueError(_NOT_DIFFERENTIABLE)
        if value.shape == path.cost.shape:
            value = self._weights @ value.float()
        elif value.shape != own.shape:
            raise ValueError(
                f"cost must return (steps, batch) or (batch,), here {tuple(path.cost.shape)} or "
                f"{tuple(own.shape)}; got {tuple(value.shape)}"
            )
        if self._unit is None:
            if not value.isfinite().any():
                raise ValueError(f"cost is not finite: it returned {value.detach()[0].item()}")
            size = value.detach()[value.isfinite()].abs().mean() / own.detach().mean()
            self._unit = float(size) if 0 < size < torch.inf else 1.0
        if plans.requires_grad:
            for part in (path.field, path.position, path.action):
                part.register_hook(_require_finite if len(self.tried) == 1 else _zero_unless_finite)
        return value / self._unit


_NOT_DIFFERENTIABLE = (
    "cost is not differentiable: it must return a tensor built from the trajectory with torch "
    "operations, without detach(), item(), numpy() or a bare comparison"
)


def _require_finite(gradient: Tensor) -> Tensor:
    """The first row is the plan itself. Escapes may stray where the cost is undefined."""
    if not gradient[:, 0].isfinite().all():
        raise ValueError(
            "cost's gradient is not finite; look for a root, norm or logarithm of zero, and add "
            "a small constant under it"
        )
    return _zero_unless_finite(gradient)


def _zero_unless_finite(gradient: Tensor) -> Tensor:
    return gradient.nan_to_num(0.0, 0.0, 0.0)
