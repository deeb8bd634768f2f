"""Steering heaters so that the field follows a target."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from diffmesh.envs.arrays import Array, library_of
from diffmesh.envs.clock import Clock, Items, items
from diffmesh.envs.layout import Parts
from diffmesh.envs.setting import FULL_POWER
from diffmesh.envs.task import WIDTH, Task
from diffmesh.physics import Obstacles

HEATERS = 2
SPOTS = 3
POWER_COST = 0.01  # of a step with every heater at full power
OBSTACLES = 4  # at most; on a line, where each one cuts the part in two, one
RADIUS = (0.1, 0.3)


class HeaterTask(Task):
    """The task of `MeshHeat-v0`: heaters follow the part's own response to drifting spots.

    Attributes:
        min_power, max_power: what a heater delivers for a power action of -1 and of 1.
        width: the standard deviation of a heater.
    """

    name = "MeshHeat-v0"
    movers = "heaters"

    def _pose(self) -> None:
        setting, stated = self.setting, self.setting.stated
        self.width = spot_width = float(setting.size(WIDTH, cells=0.6))
        self.min_power, self.max_power = 0.0, FULL_POWER * setting.power
        count, spacing = HEATERS, 0.0
        if (given := stated.heaters) is not None:
            count, spacing, self.width = given.count, given.min_spacing, given.width
            self.min_power, self.max_power = given.min_power, given.max_power
            if given.max_speed is not None:  # it holds along a diagonal too
                self.speed = given.max_speed * setting.dt / self.mesh.dim**0.5
        self._n_spots = SPOTS if stated.target is None else 0
        self._n_obstacles = 1 if self.mesh.cell_dim == 1 else OBSTACLES
        self._cold = torch.tensor(setting.ambient)
        if stated.obstacles is not None:
            self._n_obstacles = len(stated.obstacles.center)
            self._cold = stated.obstacles.temperature.float()
        elif setting.is_scenario:
            self._n_obstacles = 0
        self.n_movers, swing = count, self.max_power - self.min_power
        idle = float(np.clip(-1 - 2 * self.min_power / swing, -1, 1)) if swing else -1.0
        self._define(self._parts(), [idle], [POWER_COST / 4], np.full((count, count), spacing))
        self._width = torch.full((count,), self.width)
        self._spot_width = torch.full((self._n_spots,), spot_width)
        self._swing = swing
        # A step simulates field and target as two scenes. Each picks its sources from heaters and
        # spots laid end to end, and fills up with sources that are switched off.
        slots = torch.arange(max(count, self._n_spots))
        self._picks = torch.stack([slots % count, count + slots % SPOTS])
        self._gains = torch.stack([swing * (slots < count), slots < SPOTS])
        self._floors = torch.stack([self.min_power * (slots < count), 0 * slots])
        self._widths = torch.tensor([[self.width], [spot_width]]).repeat(1, len(slots))

    def _parts(self) -> dict[str, tuple[tuple[int, ...], Any, float]]:
        setting, dim, heaters = self.setting, self.mesh.dim, self.n_movers
        temperatures = ((self.mesh.n_nodes,), setting.ambient, setting.span)
        return {
            "field": temperatures,
            "target": temperatures,
            "heaters": ((heaters, dim), setting.origin, setting.reach),
            "heater_power": ((heaters,), 0.0, 1.0),
            **self._spot_parts(self._n_spots),
            "obstacles": ((self._n_obstacles, dim), setting.origin, setting.reach),
            "obstacle_radius": ((self._n_obstacles,), 0.0, setting.reach),
        }

    def _draw(self, rng: np.random.Generator) -> dict[str, Any]:
        setting, stated, slots = self.setting, self.setting.stated, self._n_obstacles
        centers = setting.inner.draw_points(rng, slots)
        radii = setting.size(rng.uniform(*RADIUS, slots), cells=0.8)
        if stated.obstacles is not None:
            centers, radii = stated.obstacles.center.numpy(), stated.obstacles.radius.numpy()
        elif slots:
            spare = rng.integers(1, slots + 1)
            centers[spare:], radii[spare:] = centers[0], radii[0]
        places = setting.inner.draw_points(rng, 4 * SPOTS)
        layout = stated.heaters and stated.heaters.layout
        covered = (np.linalg.norm(places[:, None] - centers, axis=2) < radii).any(1)
        spots = places[covered.argsort(kind="stable")[: self._n_spots]]
        return self._draw_spots(rng, spots) | {
            "field": setting.initial,
            "target": setting.initial if stated.target is None else stated.target,
            "heaters": self._first_places(rng, layout and layout.center),
            "heater_power": (self.idle_action.view(self.n_movers, -1)[:, -1] + 1) / 2,
            "obstacles": centers,
            "obstacle_radius": radii,
        }

    def _evolve(
        self, clock: Clock, now: Parts, spots: Array, position: Array, power: Array
    ) -> tuple[Array, Array]:
        if not self._n_spots:
            return self._evolver(clock, now, spots)(position, power)
        steps = len(power)
        xp, spot_power = library_of(power), now["spot_power"][None]
        if steps > 1:
            spot_power = xp.broadcast_to(spot_power, spots.shape[:3])
        centers = xp.concatenate([position, spots], 2)[:, :, self._picks]
        powers = xp.concatenate([power, spot_power], 2)[:, :, self._picks]
        sources = self._sources(centers, self._floors + self._gains * powers, self._widths)
        scale = self._conductivity(now)
        if scale is not None:
            scale = xp.stack([scale, xp.ones_like(scale)], 1)
        start = now.cut("field", (2, self.mesh.n_nodes))
        fields = clock.roll(start, sources, self._obstacles(now, twice=True), scale)
        return fields[:, :, 0], fields[:, :, 1]

    def _evolver(
        self, clock: Clock, now: Parts, spots: Array
    ) -> Callable[[Array, Array], tuple[Array, Array]]:
        obstacles, target = self._obstacles(now), now["target"][None]
        if self._n_spots:
            sources = self._sources(spots, now["spot_power"], self._spot_width)
            target = clock.roll(now["target"], sources, obstacles)
        return lambda position, power: (self._heat(clock, now, obstacles, position, power), target)

    def _heat(
        self, clock: Clock, now: Parts, obstacles: Items, position: Array, power: Array
    ) -> Array:
        """The field alone `(steps, batch, nodes)`."""
        sources = self._sources(position, self.min_power + self._swing * power, self._width)
        return clock.roll(now["field"], sources, obstacles, self._conductivity(now))

    def _conductivity(self, now: Parts) -> Array:
        """The plant's conductivity over the model's `(batch,)`, where they differ."""
        return None

    def _obstacles(self, now: Parts, twice: bool = False) -> Items:
        """For a batch `(batch,)`, or `twice`, for `(batch, 2)`."""
        if self._n_obstacles and twice not in now.lasting:
            given = now["obstacles"], now["obstacle_radius"]
            center, radius = (library_of(a).stack([a, a], 1) if twice else a for a in given)
            now.lasting[twice] = items(Obstacles, center, radius, self._cold, per_step=False)
        return now.lasting.get(twice)

    def _drawn(self, now: dict[str, Array]) -> dict[str, Any]:
        drawn = {"target": now["target"], "heaters": now["heaters"], "power": now["heater_power"]}
        if (weight := self.setting.stated.target_weight) is not None:
            drawn["zone"] = weight - 0.5
        if self._n_obstacles:
            drawn |= {"obstacles": now["obstacles"], "radii": now["obstacle_radius"]}
        return drawn
