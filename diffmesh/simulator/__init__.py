"""The simulator: checks a call, picks the fused kernels or plain torch, and keeps count."""

from diffmesh.simulator.simulator import Simulator
from diffmesh.simulator.stats import Stats

__all__ = ["Simulator", "Stats"]
