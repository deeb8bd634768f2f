"""A batch of running episodes: what the single env and both vector envs are made of."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box

from diffmesh.checks import require_known
from diffmesh.envs.layout import Parts
from diffmesh.envs.task import Task
from diffmesh.pictures import Renderer

RENDER_MODES = ["rgb_array", "human"]
RENDER_FPS = 20
_TRAIL = 20  # steps
_BOUND = 1e6  # observations are of order 1; Gymnasium's checker wants finite bounds


class Episodes:
    """`count` episodes of `task`, stepped together, with NumPy arrays in and out."""

    def __init__(self, task: Task, count: int, render_mode: str | None) -> None:
        if render_mode is not None:
            require_known("render_mode", render_mode, RENDER_MODES)
        self.task, self.count = task, count
        self.observation_space = Box(-_BOUND, _BOUND, (task.observation_layout.size,), np.float32)
        self.action_space = Box(-1.0, 1.0, (task.action_size,), np.float32)
        self._stepper = task._on_arrays()
        self._now: Parts | None = None
        self.elapsed = np.zeros(count, np.int64)
        low, span = task.setting.ambient, task.setting.span
        margin = 0.0 if task.setting.stated.target is None else span / 2  # shows overshoot
        self._limits, self._window = (low - margin, low + span + margin), render_mode == "human"
        self._trails: dict[int, dict] = {}  # of the heaters, in the pictures since the last reset
        self._renderer: Renderer | None = None

    def reset(self, rngs: Sequence[np.random.Generator], which: np.ndarray | None = None) -> None:
        """Start the episodes marked in `which` `(count,)` anew, or all, each from its own rng."""
        if which is None or which.all():
            state, self.elapsed[:] = self.task.reset(rngs).numpy(), 0
        elif which.any():
            state, rows = self.started().vector, np.flatnonzero(which).tolist()
            state[rows], self.elapsed[rows] = (
                self.task.reset([rngs[row] for row in rows]).numpy(),
                0,
            )
        else:
            return
        self._now, self._trails = Parts(self.task.state_layout, state), {}

    def checked(self, action: Any, shape: tuple[int, ...]) -> np.ndarray:
        """`action` of this `shape` as an array `(count, action_size)`, clipped to its bounds."""
        try:
            array = np.asarray(action.detach() if isinstance(action, torch.Tensor) else action)
        except (TypeError, ValueError):
            array = np.asarray(None)
        if array.dtype.kind not in "fiu":
            raise ValueError(f"action must be an array of numbers, got {action!r:.60}")
        if array.shape != shape:
            raise ValueError(f"action must have shape {shape}, got {array.shape}")
        if not np.isfinite(array).all():
            raise ValueError("action holds NaN or infinity; give finite values")
        array = np.minimum(np.maximum(array, -1.0), 1.0).astype(np.float32, copy=False)
        return array.reshape(self.count, -1)

    def step(self, action: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rewards and truncation flags, each `(count,)`, after a `checked` action."""
        cost = self._stepper._step(self.started(), action)[1]
        self.elapsed += 1
        return -cost, self.elapsed >= self.task.steps

    def observe(self) -> np.ndarray:
        """The observations `(count, size)`, in an array that nothing else holds."""
        return self._stepper.observe(self.started().vector)

    def started(self) -> Parts:
        """The states, which each step changes in place."""
        if self._now is None:
            raise ResetNeeded("call reset() first")
        return self._now

    def render(self, index: int) -> np.ndarray:
        """A picture `(height, width, 3)` of one episode; in "human" mode it is shown too."""
        if self._renderer is None:
            self._renderer = Renderer(
                self.task.mesh, limits=self._limits, window=self._window, fps=RENDER_FPS
            )
        state, step = torch.tensor(self.started().vector[index]), self.elapsed[index]
        frame = self.task.frame(state, caption=f"step {step}")
        if self.task.movers != "heaters":
            return self._renderer.render(frame)
        trail = self._trails.setdefault(index, {})
        trail[step] = frame.heaters
        for old in [each for each in trail if each <= step - _TRAIL]:
            del trail[old]
        return self._renderer.render(replace(frame, trails=np.stack(list(trail.values()))))

    def close(self) -> None:
        """Release the renderer."""
        if self._renderer is not None:
            self._renderer.close()
            self._renderer = None
