"""Scenario files: a part, its materials, boundaries, heaters and target, in TOML."""

from diffmesh.scenario.scenario import Heaters, Scenario, is_scenario

__all__ = ["Heaters", "Scenario", "is_scenario"]
