"""The Gymnasium ids. Entry points are strings, so registering imports none of the envs."""

import gymnasium


def register_envs() -> None:
    """Make the package's ids known to `gymnasium.make`."""
    gymnasium.register("MeshHeat-v0", entry_point="diffmesh.envs:MeshHeatEnv")
