"""Controllers, source placement and evaluation. Names load on first use."""

import importlib
from typing import TYPE_CHECKING, Any

from diffmesh.controllers.registry import NAMES, make

if TYPE_CHECKING:
    from diffmesh.controllers.evaluation import evaluate
    from diffmesh.controllers.mpc import GradientMPC
    from diffmesh.controllers.placement import Placement, place_sources
    from diffmesh.controllers.planner import Plan

__all__ = ["NAMES", "GradientMPC", "Placement", "Plan", "evaluate", "make", "place_sources"]

_HOMES = {
    "GradientMPC": "mpc",
    "Placement": "placement",
    "Plan": "planner",
    "evaluate": "evaluation",
    "place_sources": "placement",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'diffmesh.controllers' has no attribute {name!r}")
    return getattr(importlib.import_module(f"diffmesh.controllers.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
