"""Each learner's settings. The defaults are those of the shipped policies."""

from collections.abc import Mapping
from typing import Any

from diffmesh.checks import require_count, require_known, require_number

Settings = dict[str, Any]

DEFAULTS: dict[str, Settings] = {
    "shac": {
        "steps": 300_000,
        "episodes": 32,  # played side by side
        "width": 128,
        "learning_rate": 3e-3,
        "discount": 0.95,
        "trace": 0.9,  # λ of the critic's targets
        "horizon": 10,
        "noise": 0.1,
        "critic_updates": 4,
        "opt": 1,
        "detach": 0,
    },
    "ppo": {
        "steps": 1_000_000,
        "episodes": 32,
        "width": 64,
        "learning_rate": 2e-3,
        "discount": 0.93,
        "trace": 0.8,
        "noise": 0.4,
        "batch_size": 400,
        "epochs": 3,
        "clip": 0.2,
        "opt": 1,
    },
    "sac": {
        "steps": 300_000,
        "episodes": 32,
        "width": 64,
        "learning_rate": 2e-3,
        "discount": 0.93,
        "lookahead": 3,  # steps of reward in a target
        "batch_size": 256,
        "updates": 2,  # after each step of all the episodes
        "target_rate": 0.03,
        "entropy": -0.5,  # the target, for each number of an action
        "buffer_size": 100_000,
        "opt": 1,
    },
}
_SHARES = ("discount", "trace", "target_rate")


def choose_settings(algorithm: str, changes: Mapping[str, Any]) -> Settings:
    """The defaults of `algorithm` with these `changes`, which are checked."""
    require_known("algorithm", algorithm, DEFAULTS)
    settings = dict(DEFAULTS[algorithm])
    for name, value in changes.items():
        require_known(f"setting of {algorithm}", name, settings)
        if isinstance(settings[name], int):
            settings[name] = require_count(name, value, least=2 if name == "batch_size" else 0)
        else:
            settings[name] = require_number(name, value, positive=name != "entropy")
        if name in _SHARES and value >= 1:
            raise ValueError(f"{name} must lie between 0 and 1, got {value!r}")
    return settings
