"""What the tasks share: one batched, differentiable transition and cost.

    movers ← steer(movers, action)        spots ← drift(spots)        u ← simulator(u, scene)

    cost = Σᵢ wᵢ (uᵢ − targetᵢ)² / scale + Σₖ eₖ (actionₖ − idleₖ)²

The weights w are the nodes' shares of the mesh's measure. `scale` is the first sum's mean over the
episode when nothing is done, estimated at reset, so that doing nothing costs about 1 a step.
"""

import copy
import hashlib
import math
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from scipy.spatial.distance import pdist
from torch import Tensor

from diffmesh.checks import require_count
from diffmesh.envs.arrays import Array, library_of, plain
from diffmesh.envs.clock import Clock, Items, Pullback, items
from diffmesh.envs.cost import Terms, step_costs
from diffmesh.envs.layout import Layout, Parts
from diffmesh.envs.motion import drift, steer
from diffmesh.envs.setting import make_setting
from diffmesh.physics import Sources
from diffmesh.physics.scene import as_real_tensor
from diffmesh.pictures import Frame
from diffmesh.simulator import Simulator

SPEED = 0.08  # of a mover, along each axis
DRIFT = 0.03  # of a spot
WIDTH = 0.12  # of heaters and spots
SPOT_POWER = (1.0, 2.0)
MOTION_COST = 0.002  # of a step with every mover at full speed along every axis
_LEAST = 1e-6  # of a scale or a radius, in the observation's units
_PREVIEW = 10  # long steps that estimate `scale`
_PREVIEW_TOLERANCE = 0.03  # the network's error there is far below that of such long steps


class Trajectory(NamedTuple):
    """What follows from a sequence of actions. Row `i` holds the outcome of action `i`."""

    field: Tensor  # (steps, batch, nodes)
    target: Tensor  # (steps, batch, nodes), or broadcastable to it
    position: Tensor  # (steps * hold, batch, movers, dim): the heaters, or moving obstacles
    spots: Tensor  # (steps * hold, batch or 1, spots, dim): what drifts
    action: Tensor  # (steps, batch, action_size)
    cost: Tensor  # (steps, batch)


class Task:
    """A control task as functions of a state, which is a tensor `(batch, state_layout.size)`.

    Args:
        mesh: a `Mesh` or a mesh file, in place of the default plate.
        scenario: a `Scenario` or a scenario file, in place of the default plate.
        backend: the simulator's, "gn" or "fem".
        steps: the length of an episode.

    Attributes:
        name: the env's id.
        mesh, simulator, steps: as above.
        state_layout, observation_layout: the named parts of a state and of an observation.
        n_movers: how many heaters or obstacles the actions move.
        speed: the distance that a velocity of 1 covers in a step.
        action_size: an action reshapes to `(n_movers, -1)`; each row begins with a velocity.
        idle_action: `(action_size,)`, the action that does nothing.
    """

    name: ClassVar[str]
    movers: ClassVar[str]  # the part of the state that actions move
    _swing = 0.0  # from a heater's least power to its greatest
    _hidden: ClassVar[tuple[str, ...]] = ()  # the first parts of the state, which are not observed

    def __init__(
        self,
        *,
        mesh: Any = None,
        scenario: Any = None,
        backend: str = "gn",
        steps: int | None = None,
    ) -> None:
        self.setting = setting = make_setting(mesh, scenario, heaters=self.movers == "heaters")
        self.mesh = setting.mesh
        self.steps = setting.steps if steps is None else require_count("steps", steps)
        self.speed = SPEED * setting.reach
        self._use(backend)
        volumes = self.mesh.node_volumes.detach()
        if setting.stated.target_weight is not None:
            volumes = volumes * setting.stated.target_weight
        self._weights = (volumes / volumes.sum()).float()
        self._fixed_center = None
        if (fixed := setting.stated.sources) is not None:
            self._fixed_center = fixed.center.float()
            self._fixed_power = fixed.power.float().expand(len(fixed.center))
            self._fixed_width = fixed.width.float().expand(len(fixed.center))
        self._pose()

    def reset(self, seeds: Iterable[int | np.random.Generator]) -> Tensor:
        """The first states `(len(seeds), size)`: the episodes that the env plays for `seeds`."""
        if not isinstance(seeds, Iterable) or not (seeds := list(seeds)):
            raise ValueError(f"seeds must hold one seed per episode, like range(8); got {seeds!r}")
        rows = np.zeros((len(seeds), self.state_layout.size), np.float32)
        for row, seed in zip(rows, seeds, strict=True):
            if not isinstance(seed, np.random.Generator):
                seed = np.random.default_rng(require_count("a seed", seed, least=0))
            for name, value in self._draw(seed).items():
                row[self.state_layout.slices[name]] = np.ravel(value)
        now = Parts(self.state_layout, torch.from_numpy(rows))
        with torch.no_grad():
            return self._finish(now, scale=self._idle_error(now))

    def step(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
        """The next state, and the step's cost `(batch,)`, for `action` `(batch, action_size)`.

        Differentiable by the action, the field and the movers' places. Actions are clipped to ±1.
        """
        state = _checked("state", state, (None, self.state_layout.size))
        action = _checked("action", action, (len(state), self.action_size))
        return self._step(Parts(self.state_layout, state), action.to(state.dtype).clamp(-1, 1))

    def predictor(
        self, state: Tensor, steps: int, *, hold: int = 1
    ) -> Callable[[Tensor], Trajectory]:
        """A differentiable function from actions `(steps, batch, action_size)` to their outcome.

        It does in one call what `steps` calls of `step` do, and works out only once what the
        actions cannot change. One state `(1, size)` serves any batch. Keep actions within ±1.

        With `hold`, each action lasts that many steps, which the simulator takes as one long step
        with everything at its halfway place: a cheap, approximate look far ahead.
        """
        now = Parts(self.state_layout, _checked("state", state, (None, self.state_layout.size)))
        steps, hold = require_count("steps", steps), require_count("hold", hold)
        if len(self._times(now)) > 1:
            raise ValueError("state: with boundaries that vary in time, predict one step count")
        unchecked = self._predictor(now, steps, hold)

        def predict(actions: Tensor) -> Trajectory:
            batch = actions.shape[1] if len(state) == 1 and actions.ndim == 3 else len(state)
            if actions.shape != (steps, batch, self.action_size):
                raise ValueError(
                    f"actions must have shape ({steps}, {batch}, {self.action_size}), "
                    f"got {tuple(actions.shape)}"
                )
            return unchecked(actions)

        return predict

    def spot_paths(self, state: Tensor, steps: int) -> Tensor:
        """Where the spots are after each of the next steps: `(steps, batch, spots, dim)`."""
        return self._drift(Parts(self.state_layout, state), steps)[0]

    def observe(self, state: Array) -> Array:
        """The observation `(batch, observation_layout.size)`, in units that keep it of order 1."""
        seen = state[:, self._n_hidden :] if self._n_hidden else state
        seen = seen - self._offset
        seen /= self._unit
        return seen

    def state_from(self, observation: Any) -> Tensor:
        """The state that `observation` `(batch, size)` shows. What it hides takes a usual value."""
        seen = _checked("observation", observation, (None, self.observation_layout.size))
        hidden = self._usual_hidden().to(seen.dtype).expand(len(seen), -1)
        return torch.cat(
            [hidden, torch.addcmul(self._offset, seen.clamp_min(self._least), self._unit)], 1
        )

    def frame(self, state: Tensor, *, plan: Tensor | None = None, caption: str = "") -> Frame:
        """What to draw of one state `(size,)`, with the movers' `plan` `(steps, movers, dim)`."""
        now = self.state_layout.split(state.detach())
        return Frame(now["field"], plan=plan, caption=caption, **self._drawn(now))

    def with_backend(self, backend: str, **options: Any) -> "Task":
        """The same task on simulators of its own, built with `backend` and `options`."""
        twin = copy.copy(self)
        twin._use(backend, **options)
        return twin

    @property
    def fingerprint(self) -> str:
        """Equal for tasks that one policy can serve: the same id, mesh, material and limits."""
        setting = self.setting
        places = (self.mesh.points.detach().numpy() - setting.origin) / setting.reach
        numbers = [setting.reach, setting.dt, setting.conductivity, setting.heat_capacity]
        numbers += [setting.ambient, setting.span]
        text = f"{self.observation_layout} {setting.is_scenario} {[f'{n:.5g}' for n in numbers]}"
        nodes = np.round(places * 4096).astype("<i8").tobytes()
        return f"{self.name}:{hashlib.sha256(text.encode() + nodes).hexdigest()[:12]}"

    def _on_arrays(self) -> "Task":
        """The same task and simulators, with `_step` and `observe` working on NumPy arrays."""
        twin = copy.copy(self)
        vars(twin).update({k: v.numpy() for k, v in vars(self).items() if isinstance(v, Tensor)})
        return twin

    def _pose(self) -> None:
        """Set the constants and call `_define`."""
        raise NotImplementedError

    def _draw(self, rng: np.random.Generator) -> dict[str, Any]:
        """The parts of one first state. Those left out are zero."""
        raise NotImplementedError

    def _evolve(
        self, clock: Clock, now: Parts, spots: Array, position: Array, power: Array
    ) -> tuple[Array, Array]:
        """The field and the target, each `(steps, batch, nodes)`, along the given paths."""
        raise NotImplementedError

    def _drawn(self, now: dict[str, Array]) -> dict[str, Any]:
        """The rest of a `Frame`."""
        raise NotImplementedError

    def _evolver(
        self, clock: Clock, now: Parts, spots: Array
    ) -> Callable[[Array, Array], tuple[Array, Array]]:
        """`_evolve`, for many paths of the movers from one state."""
        return lambda position, power: self._evolve(clock, now, spots, position, power)

    def _counted(self, now: Parts) -> Array:
        """The nodes' weights in the cost, `(batch or 1, nodes)`."""
        return self._weights[None]

    def _usual_hidden(self) -> Array:
        return torch.zeros(0)

    def _finish(self, now: Parts, **changed: Array) -> Array:
        """The state with the `changed` parts that it has, and whatever follows from them."""
        return now.replaced(changed)

    def _define(
        self,
        parts: dict[str, tuple[tuple[int, ...], Any, float]],
        idle: list[float],
        effort: list[float],
        gaps: np.ndarray,
    ) -> None:
        """Lay out the state from each part's shape, offset and unit, and one mover's action."""
        parts = parts | {
            "scale": ((), 0.0, self.setting.span**2),
            "step": ((), 0.0, self.setting.steps),
        }
        seen = {name: part for name, part in parts.items() if name not in self._hidden}
        self.state_layout = Layout({name: part[0] for name, part in parts.items()})
        self.observation_layout = Layout({name: part[0] for name, part in seen.items()})
        self._n_hidden = self.state_layout.size - self.observation_layout.size
        self._offset, self._unit = (
            torch.tensor(
                np.concatenate([np.broadcast_to(p[at], p[0]).ravel() for p in seen.values()]),
                dtype=torch.float32,
            )
            for at in (1, 2)
        )
        self._least = torch.full_like(self._unit, -torch.inf)  # a noisy observation stays usable
        for name in {"scale", "obstacle_radius"} & set(seen):
            self._least[self.observation_layout.slices[name]] = _LEAST
        self.n_movers, dim = len(gaps), self.mesh.dim
        self.idle_action = torch.tensor(([0.0] * dim + idle) * self.n_movers)
        self.action_size = len(self.idle_action)
        self.effort = torch.tensor(([MOTION_COST / dim] * dim + effort) * self.n_movers)
        self.effort /= self.n_movers
        self._gaps = gaps.astype(np.float64)

    def _spot_parts(self, count: int) -> dict[str, tuple[tuple[int, ...], Any, float]]:
        setting, dim = self.setting, self.mesh.dim
        return {
            "spots": ((count, dim), setting.origin, setting.reach),
            "spot_velocity": ((count, dim), 0.0, DRIFT * setting.reach),
            "spot_power": ((count,), 0.0, setting.power),
        }

    def _draw_spots(self, rng: np.random.Generator, places: np.ndarray) -> dict[str, Any]:
        heading = rng.normal(size=places.shape)
        heading /= np.linalg.norm(heading, axis=1, keepdims=True)
        return {
            "spots": places,
            "spot_velocity": DRIFT * self.setting.reach * heading,
            "spot_power": self.setting.power * rng.uniform(*SPOT_POWER, len(places)),
        }

    def _first_places(self, rng: np.random.Generator, stated: Array) -> np.ndarray:
        """The movers' `stated` places `(n_movers, dim)`, or random ones that keep their gaps."""
        if stated is None:
            return self.setting.starts.draw_apart(rng, self._gaps, self.movers)
        places = self.setting.arena.project(stated).numpy()
        if (pdist(places) < self._gaps[np.triu_indices(len(places), 1)] * (1 - 1e-6)).any():
            raise ValueError(
                f"scenario: the {self.movers} start too close together; steered {self.movers} "
                f"keep up to {self._gaps.max():.3g} apart"
            )
        return places

    def _sources(self, center: Array, power: Array, width: Array) -> Items:
        """These sources `(steps, *batch, S, dim)`, and a scenario's fixed ones."""
        if self._fixed_center is not None:
            xp, shape = library_of(center), center.shape[:-2]
            center, power, width = (
                xp.concatenate([xp.broadcast_to(a, (*shape, *a.shape[axis:])) for a in pair], axis)
                for axis, *pair in (
                    (-2, center, self._fixed_center),
                    (-1, power, self._fixed_power),
                    (-1, width, self._fixed_width),
                )
            )
        return items(Sources, center, width, power, per_step=True)

    def _use(self, backend: str, **options: Any) -> None:
        self._simulator_options = {"backend": backend, **options}
        self._simulators: dict[tuple[int, bool], Simulator] = {}
        self.simulator = self._simulator(1)

    def _simulator(self, hold: int, preview: bool = False) -> Simulator:
        """The simulator whose step is `hold` of the task's."""
        if (hold, preview) not in self._simulators:
            options = dict(self._simulator_options)
            if preview:
                options["tolerance"] = _PREVIEW_TOLERANCE
            simulator = Simulator(self.setting.problem, hold * self.setting.dt, **options)
            self._simulators[hold, preview] = simulator
        return self._simulators[hold, preview]

    def _times(self, now: Parts) -> list[float]:
        """The step counts in a batch, where they matter."""
        return sorted(set(now["step"].round().tolist())) if self.setting.timed else [0.0]

    def _clock(self, now: Parts, hold: int = 1, tape: list[Pullback] | None = None) -> Clock:
        return Clock(self._simulator(hold), self._times(now)[0] * self.setting.dt, tape)

    def _predictor(
        self, now: Parts, steps: int, hold: int, tape: list[Pullback] | None = None
    ) -> Callable[[Array], Trajectory]:
        spots, halfway = self._drift(now, steps * hold)[0], slice(hold // 2, None, hold)
        evolve = self._evolver(self._clock(now, hold, tape), now, spots[halfway])

        def predict(actions: Array) -> Trajectory:
            position, power = self._act(now, actions, hold)
            field, target = evolve(position[halfway] if hold > 1 else position, power)
            cost = self._cost(now, field, target, actions)
            return Trajectory(field, target, position, spots, actions, cost)

        return predict

    def _steering(self, now: Parts, controls: Array, hold: int) -> tuple:
        """The arguments of `steer`."""
        return self.setting.ground, now[self.movers], controls, self.speed, self._gaps, hold

    def _drift(self, now: Parts, steps: int) -> tuple[Array, Array]:
        return drift(self.setting.inner.ground, now["spots"], now["spot_velocity"], steps)

    def _act(self, now: Parts, actions: Array, hold: int = 1) -> tuple[Array, Array]:
        """The movers' path, and their shares of full power `(steps, batch, movers)` if any."""
        controls = actions.reshape(*actions.shape[:2], self.n_movers, -1)
        position = steer(*self._steering(now, controls, hold))
        if controls.shape[3] == position.shape[3]:
            return position, None
        return position, 0.5 * controls[..., -1] + 0.5

    def _cost(self, now: Parts, field: Array, target: Array, actions: Array) -> Array:
        if "terms" not in now.lasting:
            given = self._counted(now), now["scale"], self.idle_action, self.effort
            now.lasting["terms"] = Terms(*(plain(each).copy() for each in given))
        return step_costs(field, target, actions, now.lasting["terms"])

    def _step(self, now: Parts, action: Array) -> tuple[Array, Array]:
        """`step`, for arguments that are known to be good. An array's state changes in place."""
        if len(self._times(now)) > 1:  # the simulator takes one time per call
            rows = zip(now.vector[:, None], action[:, None], strict=True)
            alone = [self._step(Parts(self.state_layout, state), own) for state, own in rows]
            states, costs = map(library_of(action).concatenate, zip(*alone, strict=True))
            return states, costs
        actions = action[None]
        spots, velocity = self._drift(now, 1)
        position, power = self._act(now, actions)
        field, target = self._evolve(self._clock(now), now, spots, position, power)
        changed = {self.movers: position, "spots": spots, "spot_velocity": velocity}
        if power is not None:
            changed |= {"heater_power": power, "target": target}
        cost = self._cost(now, field, target, actions)[0]
        return self._finish(now, field=field, step=now["step"] + 1, **changed), cost

    def _idle_error(self, now: Parts) -> Tensor:
        hold = math.ceil(self.setting.steps / _PREVIEW)
        count = math.ceil(self.setting.steps / hold)
        spots = self._drift(now, count * hold)[0][hold // 2 :: hold]
        idle = self._act(now, self.idle_action.expand(count, len(now.vector), -1))
        clock = Clock(self._simulator(hold, preview=True), 0.0)
        field, target = self._evolve(clock, now, spots, *idle)
        errors = ((field - target).square() * self._counted(now)).sum(-1)
        errors[-1] *= (1 + 1 / hold) / 2  # the trapezoidal rule
        # Each episode sums its own row, so that its scale does not depend on the batch.
        return errors.T.contiguous().mean(1).clamp_min(_LEAST * self.setting.span**2)


def _checked(name: str, value: Any, shape: tuple[int | None, int]) -> Tensor:
    tensor = as_real_tensor(name, value)
    rows, columns = shape
    if tensor.ndim != 2 or tensor.shape[1] != columns or rows not in (None, len(tensor)):
        raise ValueError(
            f"{name} must have shape ({rows or 'batch'}, {columns}), got {tuple(tensor.shape)}"
        )
    return tensor
