"""Rollouts on the fused kernels, as one node of the autograd graph."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffmesh.kernels.rollout import run_backward, run_forward
from diffmesh.kernels.scene import SIZE, VALUE
from diffmesh.physics.scene import Group
from diffmesh.progress import progress_bar
from diffmesh.simulator.engine import Engine
from diffmesh.simulator.request import Request, batch_of, over_batch
from diffmesh.simulator.stats import Stats

CHUNK = 4_000_000  # node-steps in one kernel call, which bounds copies and the wait for Ctrl-C
EXACT_SLOWER = 20
SHOW_PROGRESS_AFTER = 2.0  # seconds

NOTHING = np.zeros((1, 1, 0, 5))
UNSCALED = np.ones(1)


@dataclass(slots=True)
class Run:
    """A request in the kernels' terms."""

    engine: Engine
    stats: Stats
    report: Callable[[], None]
    steps: int
    batch: tuple[int, ...]
    sources: np.ndarray
    obstacles: np.ndarray
    scales: np.ndarray
    values: np.ndarray

    def inputs(self, steps: slice) -> tuple:
        sources, obstacles = _during(self.sources, steps), _during(self.obstacles, steps)
        packed, values = self.engine.packed, _during(self.values, steps)
        return sources, obstacles, self.scales, packed.entries, packed.entry_weights, values

    def chunks(self, order: int) -> Iterator[slice]:
        """Runs of steps, first to last (`order` 1) or last to first (−1)."""
        # Not counting the scenes keeps a scene's rounding the same in every batch.
        length = max(1, CHUNK // (self.engine.nodes * (EXACT_SLOWER if self.engine.exact else 1)))
        if length >= self.steps:
            yield slice(0, self.steps)
            return
        began, starts = time.monotonic(), range(0, self.steps, length)[::order]
        pending = [slice(start, min(start + length, self.steps)) for start in starts]
        while pending and time.monotonic() - began < SHOW_PROGRESS_AFTER:
            yield pending.pop(0)
        left = sum(each.stop - each.start for each in pending)
        with progress_bar(self.steps, "rollout", initial=self.steps - left, show=left > 0) as bar:
            for steps in pending:
                yield steps
                bar.update(steps.stop - steps.start)

    def forward(self, start: np.ndarray) -> np.ndarray:
        engine, scenes = self.engine, math.prod(self.batch)
        result = np.empty((self.steps + 1, *self.batch, engine.nodes), start.dtype)
        result[0] = start
        fields = result.reshape(self.steps + 1, scenes, engine.nodes)
        for steps in self.chunks(1):
            work = part = fields[steps.start : steps.stop + 1]
            if part.dtype != engine.dtype:
                work = np.empty(part.shape, engine.dtype)
                work[0] = part[0]
            engine.run(run_forward, scenes, len(work) - 1, self.stats, self.inputs(steps), work)
            if work is not part:
                _narrow(work, part)
        self.report()
        return result

    def backward(self, result: np.ndarray | None, by_fields: np.ndarray) -> list[np.ndarray]:
        """Each scene's gradients by sources, obstacles, scales and the first field.

        `by_fields` is that by the later fields. Those by obstacles and scales need the `result`.
        """
        engine, scenes = self.engine, math.prod(self.batch)
        shape = (self.steps + 1, scenes, engine.nodes)
        by_sources, by_obstacles = (
            np.zeros((len(each), scenes, *each.shape[2:]))
            for each in (self.sources, self.obstacles)
        )
        by_scales, carried = np.zeros(scenes), np.zeros(shape[1:], engine.dtype)
        for steps in self.chunks(-1):
            by_work: np.ndarray = np.ascontiguousarray(by_fields[steps], engine.dtype)
            by_work = by_work.reshape(len(by_work), *shape[1:])
            work = by_work  # stands in for fields that are not read
            if result is not None:
                fields = result.reshape(shape)[steps.start : steps.stop + 1]
                work = fields.astype(engine.dtype, copy=False)
            outputs = _during(by_sources, steps), _during(by_obstacles, steps), by_scales, carried
            given = self.inputs(steps), work, by_work, outputs, result is not None
            engine.run(run_backward, scenes, len(by_work), self.stats, *given)
        self.report()
        return [by_sources, by_obstacles, by_scales, carried.reshape(by_fields.shape[1:])]


def run_fused(
    request: Request, engine: Engine, values: np.ndarray, stats: Stats, report: Callable[[], None]
) -> Tensor:
    """The fields `(steps + 1, *batch, nodes)`. `report` is called after each pass over them."""
    batch, scale, scales = request.batch, request.scale, UNSCALED
    if scale is not None:
        scale = scale.expand(batch)
        scales = np.array(scale.numpy(force=True), np.float64).reshape(-1)
    sources, source_tensors = _pack(request.sources, batch)
    obstacles, obstacle_tensors = _pack(request.obstacles, batch)
    run = Run(engine, stats, report, request.steps, batch, sources, obstacles, scales, values)
    tensors = (request.field, scale, *source_tensors, *obstacle_tensors)
    if torch.is_grad_enabled() and any(each is not None and each.requires_grad for each in tensors):
        return _Rollout.apply(run, *tensors)
    return torch.from_numpy(run.forward(request.field.numpy(force=True)))


class _Rollout(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, run: Run, field: Tensor, *others: Tensor | None) -> Tensor:
        result = torch.from_numpy(run.forward(field.numpy(force=True)))
        ctx.run, ctx.shapes = run, [None if each is None else each.shape for each in others]
        # Only gradients by the scale and the obstacles depend on the fields.
        needs = ctx.needs_input_grad
        ctx.save_for_backward(result if needs[2] or any(needs[6:]) else None)
        return result

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        run, needs, (result,) = ctx.run, ctx.needs_input_grad, ctx.saved_tensors
        fields = None if result is None else result.numpy(force=True)
        by_fields = gradient.numpy(force=True)
        by_sources, by_obstacles, by_scales, by_field = run.backward(fields, by_fields[1:])
        found = [None, by_field + by_fields[0], by_scales.reshape(run.batch)]
        found += _unpack(by_sources, ctx.shapes[1], run.batch)
        found += _unpack(by_obstacles, ctx.shapes[4], run.batch)
        return tuple(
            torch.from_numpy(each) if need else None
            for each, need in zip(found, needs, strict=True)
        )


def _during(array: np.ndarray, steps: slice) -> np.ndarray:
    return array if len(array) == 1 else array[steps]


def _narrow(work: np.ndarray, part: np.ndarray) -> None:
    try:
        with np.errstate(over="raise"):
            part[1:] = work[1:]
    except FloatingPointError:
        raise ValueError(
            "the field overflows float32; give it as float64, or check the units"
        ) from None


def pack_items(shape: tuple[int, ...], center: Any, size: Any, value: Any) -> np.ndarray:
    """Sources or obstacles `(*shape, 5)`, as the kernels read them."""
    packed = np.zeros((*shape, 5))
    packed[..., : center.shape[-1]], packed[..., SIZE], packed[..., VALUE] = center, size, value
    return packed


def _pack(group: Group | None, batch: tuple[int, ...]) -> tuple[np.ndarray, tuple]:
    """The kernels' `(steps, scenes, items, 5)` array, and the three tensors that it came from."""
    if group is None:
        return NOTHING, (None, None, None)
    tensors, shape, own = group._tensors(), group._shape, batch_of(group)
    shared = math.prod(own) == 1 and (len(own) == len(batch) or not group.per_step)
    if own != batch and not shared:
        tensors = over_batch(group, batch)
        shape = tuple(tensors[1].shape)
    center, size, value = (each.numpy(force=True) for each in tensors)
    packed = pack_items(shape, center, size, value)
    if not packed.size:
        return NOTHING, (None, None, None)
    if not (math.isfinite(packed.sum()) and size.min() > 0):
        group.__post_init__()  # a tensor was changed in place; this names it
    return packed.reshape(shape[0] if group.per_step else 1, -1, shape[-1], 5), tensors


def _unpack(packed: np.ndarray, center: torch.Size | None, batch: tuple[int, ...]) -> list[Any]:
    """Gradients that autograd can sum down to the shapes of the tensors that `_pack` gave."""
    if center is None:
        return [None, None, None]
    if tuple(center[:-1]) != packed.shape[:-1]:
        packed = packed.reshape(len(packed), *batch, *packed.shape[2:])
    return [packed[..., : center[-1]], packed[..., SIZE], packed[..., VALUE]]
