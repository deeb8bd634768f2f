"""Steering cold obstacles so that a zone stays cool."""

from typing import Any

import numpy as np
import torch

from diffmesh.envs.arrays import Array
from diffmesh.envs.clock import Clock, items
from diffmesh.envs.layout import Parts
from diffmesh.envs.task import WIDTH, Task
from diffmesh.physics import Obstacles

OBSTACLES = 2
RADIUS = 0.12
SOURCES = 4
ZONE = 0.6  # its radius: far more than the obstacles can cover


class ObstacleTask(Task):
    """The task of `MeshHeatObstacle-v0`: obstacles shield a zone from drifting heat sources.

    Attributes:
        radius: `(n_movers,)`, of each obstacle.
    """

    name = "MeshHeatObstacle-v0"
    movers = "obstacles"

    def _pose(self) -> None:
        setting, stated, dim = self.setting, self.setting.stated, self.mesh.dim
        self.radius = torch.full((OBSTACLES,), float(setting.size(RADIUS, cells=0.8)))
        self._cold = torch.tensor(setting.ambient)
        if stated.obstacles is not None:
            self.radius = stated.obstacles.radius.float().expand(len(stated.obstacles.center))
            self._cold = stated.obstacles.temperature.float()
        spots = SOURCES if stated.sources is None else 0
        self._width = torch.full((spots,), float(setting.size(WIDTH, cells=0.6)))
        self._target = (setting.initial if stated.target is None else stated.target).float()
        parts: dict[str, tuple[tuple[int, ...], Any, float]] = {
            "field": ((self.mesh.n_nodes,), setting.ambient, setting.span),
            "zone": ((self.mesh.n_nodes,), 0.0, 1.0),
            "obstacles": ((len(self.radius), dim), setting.origin, setting.reach),
            **self._spot_parts(len(self._width)),
            "zone_center": ((dim,), setting.origin, setting.reach),
        }
        self._define(parts, [], [], (self.radius + self.radius[:, None]).double().numpy())

    def _draw(self, rng: np.random.Generator) -> dict[str, Any]:
        setting, stated = self.setting, self.setting.stated
        drawn = self._draw_spots(rng, setting.inner.draw_points(rng, len(self._width)))
        center = setting.inner.draw_points(rng, 1)[0]
        distance = np.linalg.norm(self.mesh.points.detach().numpy() - center, axis=1)
        zone = 0.5 + (setting.size(ZONE, cells=1.6) - distance) / self.mesh.spacing
        if stated.target_weight is not None:
            zone = (stated.target_weight > 0).numpy()
            center = self._weights.numpy() @ self.mesh.points.detach().numpy()
        return drawn | {
            "field": setting.initial,
            "zone": zone.clip(0, 1),
            "zone_center": center,
            "obstacles": self._first_places(rng, stated.obstacles and stated.obstacles.center),
        }

    def _evolve(
        self, clock: Clock, now: Parts, spots: Array, position: Array, power: Array
    ) -> tuple[Array, Array]:
        sources = self._sources(spots, now["spot_power"], self._width)
        obstacles = items(Obstacles, position, self.radius, self._cold, per_step=True)
        return clock.roll(now["field"], sources, obstacles), self._target[None, None]

    def _counted(self, now: Parts) -> Array:
        return now["zone"] * self._weights

    def _drawn(self, now: dict[str, Array]) -> dict[str, Any]:
        return {
            "obstacles": now["obstacles"],
            "radii": self.radius,
            "heaters": now["spots"],
            "zone": now["zone"] - 0.5,
        }
