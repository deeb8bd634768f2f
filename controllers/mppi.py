"""Model-predictive path integral control (Williams et al., 2017), on the batched simulator.

    plan ← Σₖ wₖ (plan + noiseₖ),        wₖ ∝ exp(−(costₖ − min cost) / (temperature · std cost))

Dividing by the costs' spread makes one temperature serve a whole episode, and noise that is
correlated in time lets a few samples find a long move.
"""

from typing import Any

import numpy as np
from torch import Tensor

from diffmesh.checks import require_count, require_number
from diffmesh.controllers.open_loop import seeded_by
from diffmesh.controllers.planner import (
    PLAN_TOLERANCE,
    Decision,
    Plan,
    Planner,
    shifted,
    step_weights,
)
from diffmesh.envs.arrays import plain
from diffmesh.envs.foresight import Foresight

_LOOKAHEAD = {"heaters": (12, 3), "obstacles": (8, 2)}  # horizon and hold, by what is moved


class MPPI(Planner):
    """Plans by sampling, with no gradients.

    Args:
        horizon: the number of steps planned: 12 for heaters, 8 for obstacles.
        hold: how many steps each planned action lasts: 3 for heaters, 2 for obstacles.
        samples: plans tried in each iteration.
        iterations: per decision.
        noise: the standard deviation of a velocity's perturbation. A power's is `power_noise`.
        correlation: of the noise from one step to the next, from 0 up to but not including 1.
        temperature: low values follow the best samples alone.
        terminal_weight: the last step's cost counts this many times more.
        seed: of the noise.
        backend: of the simulator that it plans on.
    """

    def __init__(
        self,
        env: Any,
        *,
        horizon: int | None = None,
        hold: int | None = None,
        samples: int = 28,
        iterations: int = 3,
        noise: float = 0.6,
        power_noise: float = 0.1,
        correlation: float = 0.8,
        temperature: float = 0.1,
        terminal_weight: float = 8.0,
        seed: int = 0,
        backend: str = "gn",
    ) -> None:
        super().__init__(env, backend, tolerance=PLAN_TOLERANCE)
        usual_horizon, usual_hold = _LOOKAHEAD[self.task.movers]
        horizon = usual_horizon if horizon is None else horizon
        self._hold = hold = usual_hold if hold is None else hold
        self._samples = require_count("samples", samples, least=2)
        self._iterations = require_count("iterations", iterations)
        self._temperature = require_number("temperature", temperature, positive=True)
        self._seed = require_count("seed", seed, least=0)
        self._weights = step_weights(horizon, hold, terminal_weight)
        horizon = len(self._weights)
        if not 0 <= require_number("correlation", correlation) < 1:
            raise ValueError(f"correlation must be at least 0 and below 1, got {correlation!r}")
        lags = np.abs(np.arange(horizon) - np.arange(horizon)[:, None])
        self._mixing = np.linalg.cholesky(float(correlation) ** (hold * lags))
        spread = np.full(self.task.action_size, require_number("noise", noise, positive=True))
        powers = spread.reshape(self.task.n_movers, -1)[:, self.task.mesh.dim :]
        powers[:] = require_number("power_noise", power_noise, positive=True)
        self._spread = spread

    def _plan(self, state: Tensor, last: Plan | None, began: float) -> Decision:
        horizon = len(self._weights)
        predict = Foresight(self._on_arrays, state.numpy(), horizon, self._hold)
        if last is None or len(last.actions) != horizon:
            plan = np.zeros((horizon, self.task.action_size))
        else:
            plan = shifted(last.actions.numpy(), self._hold)
        rng = seeded_by(state, self._seed)
        for _ in range(self._iterations):
            white = rng.normal(size=(horizon, self._samples * len(self._spread)))
            noise = (self._mixing @ white).reshape(horizon, self._samples, -1) * self._spread
            noise[:, 0] = 0  # the plan itself competes
            tries = np.clip(plan[:, None] + noise, -1, 1).astype(np.float32)
            costs = self._weights @ plain(predict(tries).cost).astype(np.float64)
            costs = np.nan_to_num(costs, nan=1e100, posinf=1e100)
            shares = np.exp((costs.min() - costs) / (self._temperature * costs.std() + 1e-300))
            plan = np.einsum("k,tka->ta", shares / shares.sum(), tries)
        outcome = predict(plan[:, None].astype(np.float32).clip(-1, 1))
        cost = float(self._weights @ plain(outcome.cost)[:, 0])
        return Decision(outcome, 0, cost, self._iterations)
