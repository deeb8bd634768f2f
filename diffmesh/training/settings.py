"""What decides a training run."""

import math
from dataclasses import dataclass

from diffmesh.checks import require_count, require_known, require_number


@dataclass(frozen=True, kw_only=True)
class TrainingSettings:
    """The same settings, network and pool give the same weights.

    The learning rate rises linearly over `warmup` steps, and falls along a half cosine to `decay`
    times itself at the last step (`decay=1` keeps it constant). `batch_size` counts over all
    processes. `clip` bounds the gradient's norm. `optimizer` is "adam" or "soap".
    """

    steps: int = 2000
    batch_size: int = 8
    optimizer: str = "soap"
    learning_rate: float = 3e-3
    warmup: int = 20
    decay: float = 0.01
    clip: float | None = 1.0
    seed: int = 0

    def __post_init__(self) -> None:
        require_known("optimizer", self.optimizer, ("adam", "soap"))
        for name, least in (("steps", 1), ("batch_size", 1), ("warmup", 0), ("seed", 0)):
            object.__setattr__(self, name, require_count(name, getattr(self, name), least=least))
        for name in ("learning_rate", "decay", *(() if self.clip is None else ("clip",))):
            object.__setattr__(self, name, require_number(name, getattr(self, name), positive=True))

    def rate(self, step: int) -> float:
        """The learning rate at `step`, counted from 0."""
        rise = min(1.0, (step + 1) / (self.warmup + 1))
        fall = self.decay + (1 - self.decay) * (1 + math.cos(math.pi * step / self.steps)) / 2
        return self.learning_rate * rise * fall
