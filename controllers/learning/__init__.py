"""Learned controllers: training a policy with SHAC, PPO or SAC, and loading one."""

from diffmesh.controllers.learning.policy import Policy, Training, load_policy
from diffmesh.controllers.learning.training import learn

__all__ = ["Policy", "Training", "learn", "load_policy"]
