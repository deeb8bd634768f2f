"""The heater task, with the field seen only through noisy sensors on an uncertain plant."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffmesh.envs.arrays import Array, plain
from diffmesh.envs.heaters import HeaterTask
from diffmesh.envs.layout import Parts

SENSORS = 9
NOISE = 0.02
CONDUCTIVITY = 2.0  # the plant's is log-uniform between the model's over and times this
WARM_PATCH = (0.5, 0.3)  # the greatest height, and the width, of the unknown start
_NOISE_ROWS = 1 << 16


class SensorTask(HeaterTask):
    """The task of `MeshHeatSensors-v0`.

    Attributes:
        sensors: `(P,)`, the nodes whose temperatures are read.
        noise: the standard deviation of a reading.
    """

    name = "MeshHeatSensors-v0"
    _hidden = ("conductivity", "noise_row", "field")

    def replay(self, state: Tensor, position: Tensor, power: Tensor) -> Tensor:
        """The fields `(steps, batch, nodes)` that follow `state` when the heaters are seen at
        `position` `(steps, batch, movers, dim)` with `heater_power` `(steps, batch, movers)`.

        Differentiable by the state's field and conductivity, which is how they are estimated.
        """
        now = Parts(self.state_layout, state)
        return self._heat(self._clock(now), now, self._obstacles(now), position, power)

    def _pose(self) -> None:
        self.sensors = torch.from_numpy(self.setting.inner.spread_nodes(SENSORS))
        self.noise = NOISE * self.setting.span
        # An episode reads this table on from a random row, so that a step needs no generator.
        table = np.random.default_rng(0).normal(0, self.noise, (_NOISE_ROWS, len(self.sensors)))
        self._noise_table = torch.from_numpy(table).float()
        super()._pose()

    def _parts(self) -> dict[str, tuple[tuple[int, ...], Any, float]]:
        readings = ((len(self.sensors),), self.setting.ambient, self.setting.span)
        plain = ((), 0.0, 1.0)
        return {"conductivity": plain, "noise_row": plain, **super()._parts(), "readings": readings}

    def _draw(self, rng: np.random.Generator) -> dict[str, Any]:
        setting, drawn = self.setting, super()._draw(rng)
        height, width = WARM_PATCH
        offsets = self.mesh.points.detach().numpy() - setting.inner.draw_points(rng, 1)
        patch = np.exp(-(offsets**2).sum(1) / (2 * (width * setting.length) ** 2))
        return drawn | {
            "field": setting.initial.numpy() + rng.uniform(0, height) * setting.span * patch,
            "conductivity": CONDUCTIVITY ** rng.uniform(-1, 1),
            "noise_row": rng.integers(_NOISE_ROWS),
        }

    def _conductivity(self, now: Parts) -> Tensor:
        return now["conductivity"]

    def _usual_hidden(self) -> Tensor:
        return torch.cat([torch.tensor([1.0, 0.0]), self.setting.initial])

    def _finish(self, now: Parts, **changed: Array) -> Array:
        after = changed if "field" in changed else now
        row = plain(now["noise_row"] + after["step"]).astype(int).ravel() % _NOISE_ROWS
        readings = after["field"][..., self.sensors] + self._noise_table[row]
        return super()._finish(now, readings=readings, **changed)

    def _drawn(self, now: dict[str, Tensor]) -> dict[str, Any]:
        return super()._drawn(now) | {"sensors": self.mesh.points[self.sensors]}
