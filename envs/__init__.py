"""Control tasks, each one differentiable transition and cost, and their Gymnasium faces."""

from typing import TYPE_CHECKING, Any

from diffmesh.envs.heaters import HeaterTask
from diffmesh.envs.layout import Layout
from diffmesh.envs.obstacles import ObstacleTask
from diffmesh.envs.sensors import SensorTask
from diffmesh.envs.single import MeshHeatEnv, MeshHeatObstacleEnv, MeshHeatSensorsEnv
from diffmesh.envs.task import Task, Trajectory

if TYPE_CHECKING:
    from diffmesh.envs.sb3 import SB3VecEnv

__all__ = [
    "HeaterTask",
    "Layout",
    "MeshHeatEnv",
    "MeshHeatObstacleEnv",
    "MeshHeatSensorsEnv",
    "ObstacleTask",
    "SB3VecEnv",
    "SensorTask",
    "Task",
    "Trajectory",
]


def __getattr__(name: str) -> Any:
    if name != "SB3VecEnv":
        raise AttributeError(f"module 'diffmesh.envs' has no attribute {name!r}")
    from diffmesh.envs.sb3 import SB3VecEnv  # Stable-Baselines3 is slow to import

    return SB3VecEnv
