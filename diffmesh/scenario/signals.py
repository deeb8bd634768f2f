"""Values that vary in time, stated as data, so that a scenario never runs code."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from diffmesh.scenario.table import Table

_PROFILE_KEYS = ("times", "values", "period")
_WAVE_KEYS = ("mean", "amplitude", "period", "phase")


@dataclass(frozen=True)
class Profile:
    """Straight lines between `values` at `times`, level beyond them, repeated each `period`."""

    times: tuple[float, ...]
    values: tuple[float, ...]
    period: float | None

    def __call__(self, t: float) -> float:
        return float(np.interp(t % self.period if self.period else t, self.times, self.values))


@dataclass(frozen=True)
class Wave:
    """mean + amplitude · sin(2π t / period + phase)."""

    mean: float
    amplitude: float
    period: float
    phase: float

    def __call__(self, t: float) -> float:
        return self.mean + self.amplitude * math.sin(math.tau * t / self.period + self.phase)


def read_signal(parent: Table, key: str) -> float | Profile | Wave:
    """A number, a table of times and values, or a sine wave."""
    if not isinstance(parent.value(key), dict):
        return parent.number(key)
    table = parent.table(key, dict.fromkeys(_PROFILE_KEYS + _WAVE_KEYS))
    if "times" not in table and "values" not in table:
        return Wave(
            table.number("mean", 0.0),
            table.number("amplitude"),
            table.number("period", positive=True),
            table.number("phase", 0.0),
        )
    table = parent.table(key, _PROFILE_KEYS)
    times = table.numbers("times")
    if any(later <= earlier for earlier, later in itertools.pairwise(times)):
        raise ValueError(f"{table.path('times')} must increase, got {times}")
    period = table.number("period", positive=True) if "period" in table else None
    return Profile(tuple(times), tuple(table.numbers("values", len(times))), period)
