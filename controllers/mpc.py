"""Model-predictive control by backpropagation through the simulator.

Each decision shifts the last plan by one step and improves it with a bounded quasi-Newton method.
Every second one also rolls out a few escapes, and lets the best of them race the plan.
"""

import time
import warnings
from typing import Any

import numpy as np
from torch import Tensor

from diffmesh.checks import require_count, require_number
from diffmesh.controllers.escapes import THERE, Escapes
from diffmesh.controllers.objective import Cost, Goal, Objective
from diffmesh.controllers.planner import (
    PLAN_TOLERANCE,
    Decision,
    Plan,
    Planner,
    shifted,
    step_weights,
)
from diffmesh.controllers.quasi_newton import minimize
from diffmesh.envs import HeaterTask
from diffmesh.envs.arrays import plain
from diffmesh.physics.scene import as_real_tensor

MAX_VARIABLES = 4000  # the optimiser's model is a dense matrix
_COLD_START = 3  # times the iterations, where there is no plan to start from
_NEEDED = 0.05  # an error that calls for an idle heater, in the task's unit of temperature
_ESCAPE_EVERY = 2  # steps
_SCREENED = 3  # escapes rolled out for each one that is optimised
_ESCAPE_TIME = 10  # what escapes take, in the time to set up a decision's objective


class GradientMPC(Planner):
    """Gradient MPC for any of the tasks. `predict` returns the action and a `Plan`.

    Args:
        env: a diffmesh env, vector env or task. Only the task's definition is read.
        horizon: the number of steps planned.
        hold: how many steps each planned action lasts; these are simulated as one long step.
        iterations: rollouts with their gradient per decision; three times as many for the first.
        escapes: how many escapes from local minima are optimised beside the plan.
        terminal_weight: the last step's cost is taken to go on for this many more steps.
        cost: in place of the task's, a differentiable function from a `Trajectory` to step costs
            `(steps, batch)`, or to totals `(batch,)`.
        max_rate: the most that an entry of the action may change in a step, starting from the idle
            action: a number or `(action_size,)`.
        max_temperature: an upper limit at every node. `Plan.violation` reports any excess.
        time_budget: seconds, after which a decision stops iterating. Results then depend on the
            machine's speed.
        backend: of the simulator that it plans on.
    """

    def __init__(
        self,
        env: Any,
        *,
        horizon: int = 18,
        hold: int = 1,
        iterations: int = 4,
        escapes: int = 2,
        terminal_weight: float = 2.0,
        cost: Cost | None = None,
        max_rate: Any = None,
        max_temperature: float | None = None,
        time_budget: float | None = None,
        backend: str = "gn",
    ) -> None:
        super().__init__(env, backend, tolerance=PLAN_TOLERANCE)
        size = self.task.action_size
        if require_count("horizon", horizon) * size > MAX_VARIABLES * require_count("hold", hold):
            raise ValueError(
                f"horizon {horizon} plans over {MAX_VARIABLES} numbers; shorten it or raise hold"
            )
        if cost is not None and not callable(cost):
            raise ValueError(f"cost must be a function of a Trajectory, got {cost!r:.60}")
        if max_rate is not None:
            max_rate = as_real_tensor("max_rate", max_rate, positive=True).detach().float().numpy()
            if max_rate.shape not in ((), (size,)):
                raise ValueError(f"max_rate must be one number or {size}, got {max_rate.shape}")
            max_rate = np.full(size, max_rate)
        if max_temperature is not None:
            max_temperature = require_number("max_temperature", max_temperature)
        if time_budget is not None:
            time_budget = require_number("time_budget", time_budget, positive=True)
        weights = step_weights(horizon, hold, terminal_weight)
        self._goal = Goal(weights, hold, cost, max_rate, max_temperature)
        self._iterations = require_count("iterations", iterations)
        self._n_escapes = require_count("escapes", escapes, least=0)
        self._escapes = Escapes(self.task, hold)
        self._time_budget = np.inf if time_budget is None else time_budget
        self._warned = False

    def _plan(self, state: Tensor, last: Plan | None, began: float) -> Decision:
        task, goal = self.task, self._goal
        shape = len(goal.weights), task.action_size
        now = task.state_layout.split(state.numpy()[0])
        previous = (task.idle_action if last is None else last.actions[0]).numpy()
        opened = time.perf_counter()
        objective = Objective(task, self._on_arrays, goal, state, previous)
        warm = last is not None and last.actions.shape == shape and last._memory is not None
        if last is not None and warm:
            plan, worst = shifted(last.actions.numpy(), goal.hold), last._memory
        else:
            plan = np.zeros(shape, np.float32)
            error = now["field"] - now.get("target", task.setting.ambient)
            worst = self._escapes.worst(now, error)[0]
        starts, deadline = [plan], began + self._time_budget
        turn, wait = divmod(round(float(now["step"])), _ESCAPE_EVERY)
        in_time = opened + _ESCAPE_TIME * (time.perf_counter() - opened) < deadline
        if self._n_escapes and in_time and not wait:
            starts += self._best_escapes(objective, state, plan, worst, turn)
        found = minimize(
            objective.evaluate,
            np.stack(starts).reshape(len(starts), -1).astype(np.float64),
            objective.lower,
            objective.upper,
            evaluations=self._iterations * (1 if warm else _COLD_START),
            curvature=objective.curvature,
            tolerance=1e-4,
            race=True,
            rescale=True,
            deadline=deadline,
        )
        call, row = found.origin
        path, violation = objective.tried[call], 0.0
        error = plain(path.field)[-1, row] - plain(path.target)[-1, 0]
        worst, need = self._escapes.worst(now, error)
        actions = plan = plain(path.action)[:, row]
        if need > _NEEDED and goal.cost is None and goal.max_temperature is None:
            actions = self._fetch_idle_heater(
                objective, now, actions, worst, path.cost[-1, row].item()
            )
        if goal.max_temperature is not None:
            first, violation = objective.cooled(actions[0])
            actions = np.concatenate([first[None], actions[1:]])
            self._report(violation)
        if actions is not plan:
            path, row = objective.predict(actions), 0
        cost = objective.in_users_units(found.value.min())
        return Decision(path, row, cost, found.evaluations, violation, worst)

    def _best_escapes(
        self, objective: Objective, state: Tensor, plan: np.ndarray, worst: np.ndarray, turn: int
    ) -> list[np.ndarray]:
        task, hold = self.task, self._goal.hold
        spots = task.spot_paths(state, len(plan) * hold)[hold - 1 :: hold, 0].numpy()
        goals = np.concatenate([spots, np.tile(worst, (len(plan), 1, 1))], axis=1)
        start = state.numpy()[0, task.state_layout.slices[task.movers]].reshape(task.n_movers, -1)
        tries = self._escapes.propose(start, plan, goals, _SCREENED * self._n_escapes, turn)
        plans = np.clip(np.reshape(tries, (-1, plan.size)), objective.lower, objective.upper)
        if len(plans) > self._n_escapes:
            values = objective.values(plans)
            plans = plans[values.argsort()[: self._n_escapes]]
        return list(plans.reshape(-1, *plan.shape))

    def _fetch_idle_heater(
        self,
        objective: Objective,
        now: dict[str, np.ndarray],
        plan: np.ndarray,
        worst: np.ndarray,
        left: float,
    ) -> np.ndarray:
        """Start a heater that the plan hardly uses towards a need that lies beyond the horizon.

        The more cost is `left` at the plan's end, the more use still counts as none.
        """
        task, dim = self.task, self.task.mesh.dim
        if not isinstance(task, HeaterTask) or not self._n_escapes:
            return plan
        powers = plan[:, dim :: dim + 1]
        distance = np.linalg.norm(now["heaters"] - worst, axis=1)
        idle = np.abs(powers - task.idle_action.numpy()[dim]).max(0) < 0.02 + 0.3 * min(left, 1)
        idle &= distance > THERE * task.setting.length
        if not idle.any():
            return plan
        mover = int(np.where(idle, distance, np.inf).argmin())
        sent = self._escapes.send(now["heaters"], plan, mover, np.tile(worst, (len(plan), 1)))
        sent[:, dim :: dim + 1] = powers
        return np.clip(sent.ravel(), objective.lower, objective.upper).reshape(plan.shape)

    def _report(self, violation: float) -> None:
        if violation > 0 and not self._warned:
            self._warned = True
            warnings.warn(
                f"the temperature exceeds max_temperature by {violation:.3g}, and no action within "
                "the limits prevents it; each Plan's violation gives the excess",
                stacklevel=2,
            )
