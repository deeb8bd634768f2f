"""Controllers by name."""

import importlib
import inspect
from typing import Any

from diffmesh.checks import require_known

_BUILT_IN = {
    "off": "open_loop:Off",
    "random": "open_loop:Random",
    "greedy": "greedy:Greedy",
    "mpc": "mpc:GradientMPC",
    "mppi": "mppi:MPPI",
}
NAMES = (*_BUILT_IN, "shac", "ppo", "sac")


def make(name: str, env: Any, **options: Any) -> Any:
    """The controller called `name` for `env`, with Stable-Baselines3's `predict`.

    `off`, `random`, `greedy`, `mpc` and `mppi` serve any task. `shac`, `ppo` and `sac` load a
    trained policy, which serves only the task and mesh that it was trained on.
    """
    require_known("controller", name, NAMES)
    if name not in _BUILT_IN:
        return importlib.import_module("diffmesh.controllers.learning").load_policy(
            name, env, **options
        )
    module, _, attribute = _BUILT_IN[name].partition(":")
    kind = getattr(importlib.import_module(f"diffmesh.controllers.{module}"), attribute)
    known = [each for each in inspect.signature(kind).parameters if each != "env"]
    for option in options:
        require_known(f"option of {name}", option, known)
    return kind(env, **options)
