"""One equation, packed for the kernels, with a workspace for each thread that runs them."""

import math
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np
import scipy.sparse
import torch

from diffmesh.kernels.layout import MAX_HIDDEN, Row, State
from diffmesh.kernels.scene import FILM, FLUX, WALL
from diffmesh.kernels.simd import LANES
from diffmesh.kernels.sliced import padded, slice_matrix, stack
from diffmesh.networks.unet_weights import Encoder
from diffmesh.physics.conditions import Dirichlet, Robin
from diffmesh.simulator.equation import Equation
from diffmesh.simulator.stats import Stats

SHARE_FROM = 40_000  # node-steps per thread below which waking one costs more than it saves

_pools: dict[int, ThreadPoolExecutor] = {}  # by process, since threads do not survive a fork


class Workspace:
    """The table and scalars that one thread changes."""

    def __init__(self, engine: "Engine") -> None:
        self.table = _aligned(engine.shape, engine.dtype)
        for name, values in engine.rows.items():
            self.table[name, : len(values)] = values
        self.state = engine.state.copy()
        table, equation, nodes = self.table, engine.equation, engine.nodes

        def solve_exactly() -> None:
            given = table[[Row.OPEN, Row.DIAGONAL, Row.RHS], :nodes]
            for name in range(Row.SOLUTION, Row.IMAGE + 1):  # the network may have left NaN here
                table[name] = 0
            table[Row.SOLUTION, :nodes] = equation.direct.solve(*given)

        self._solve_exactly = solve_exactly
        self.state[[State.EXACT, State.EXACT_LOW]] = divmod(id(solve_exactly), 2**32)
        self.arrays = (self.table, self.state, *engine.shared, engine.shape[1])  # a `Work`


class Engine:
    """Runs kernels for `equation`. With no `encoders`, every solve is exact."""

    def __init__(
        self, equation: Equation, encoders: Sequence[Encoder], tolerance: float, dtype: type
    ) -> None:
        self.equation, self.dtype, self.nodes = equation, dtype, len(equation.diagonal)
        self.exact = not encoders
        levels = equation.levels
        starts = np.cumsum([0, *(padded(len(level.diagonal)) for level in levels)])
        rounds = [len(each.output) // 2 for each in encoders] or [0]
        weights = [np.append(each.hidden, each.output) for each in encoders] or [np.zeros(0)]
        offsets = np.cumsum([0, *map(len, weights)])
        plan = np.append(np.stack([starts[:-1], rounds, offsets[:-1]], axis=1), starts[-1])
        # An odd number of vectors to a row keeps the rows out of each other's cache sets.
        stride = max(int(starts[-1]), MAX_HIDDEN * LANES) | LANES
        self.shape = (Row.COEFFICIENT + 2 * max(rounds), stride)
        self.shared = (plan, np.concatenate(weights).astype(dtype), *self._matrices(starts))
        self.rows = self._rows(starts)
        self.entries, self.entry_weights = self._boundary()
        self.state = np.zeros(State.SIZE)
        self.state[State.NODES], self.state[State.LEVELS] = self.nodes, len(levels)
        self.state[State.HIDDEN] = len(encoders[0].hidden) if encoders else 0
        self.state[State.TOLERANCE] = tolerance if encoders else 0.0
        self.state[State.EPSILON] = np.finfo(dtype).eps
        self.state[State.RATE], self.state[State.PER_POWER] = equation.rate, 1 / equation.unit
        self.state[[State.X, State.Y, State.Z]] = equation.origin
        self.state[State.COLDEST], self.state[State.HOTTEST] = equation.boundary_range
        self._idle: list[Workspace] = []
        self._lock = threading.Lock()

    def run(self, kernel: Callable, scenes: int, steps: int, stats: Stats, *args: Any) -> None:
        """Call `kernel(arrays, first, last, *args)` over the scenes, on torch's thread count."""
        shares = min(scenes, scenes * steps * self.nodes // SHARE_FROM)
        if shares < 2 or self.exact or (threads := min(shares, torch.get_num_threads())) < 2:
            self.call(lambda space: kernel(space.arrays, 0, scenes, *args), stats)
        else:

            def part(index: int) -> None:
                first, last = scenes * index // threads, scenes * (index + 1) // threads
                self.call(lambda space: kernel(space.arrays, first, last, *args), stats)

            pool = _pools.get(os.getpid()) or _pools.setdefault(
                os.getpid(), ThreadPoolExecutor(256)
            )
            others = [pool.submit(part, index) for index in range(1, threads)]
            try:
                part(0)
            finally:
                wait(others)
            for other in others:
                other.result()
        stats.steps += scenes * steps

    def call(self, job: Callable[[Workspace], Any], stats: Stats) -> Any:
        """Lend `job` a workspace and collect its counts. One that fails is not used again."""
        with self._lock:
            space = self._idle.pop() if self._idle else Workspace(self)
        try:
            result = job(space)
        except OverflowError:
            raise ValueError(
                f"the field or its gradient is not finite in {np.dtype(self.dtype).name}; check the"
                " sizes of the field, sources and boundary values, and the loss for NaN"
            ) from None
        counts = space.state[State.RESIDUAL :]
        residual, passes, refined, fallbacks = counts.tolist()
        counts.fill(0)
        with self._lock:
            self._idle.append(space)
            stats.residual = max(stats.residual, residual)
            stats.passes += int(passes)
            stats.refined += int(refined)
            stats.fallbacks += 0 if self.exact else int(fallbacks)
        return result

    def _matrices(self, starts: np.ndarray) -> tuple[np.ndarray, ...]:
        levels = self.equation.levels
        parts = [slice_matrix(each.conductances, starts[k]) for k, each in enumerate(levels)]
        transfers: list[Any] = [each.prolongation for each in levels[:-1]]
        if transfers:
            nothing = [scipy.sparse.csr_array((len(levels[k].diagonal), 1)) for k in (-1, 0)]
            ups = [(each, starts[k + 1]) for k, each in enumerate(transfers)]
            downs = [(each.T.tocsr(), starts[k]) for k, each in enumerate(transfers)]
            blocks = [*ups, (nothing[0], 0), (nothing[1], 0), *downs]
            parts += [slice_matrix(*block) for block in blocks]
        arrays = []
        for array in stack(parts, self.dtype):
            copy = _aligned(array.shape, self.dtype if array.dtype.kind == "f" else np.int32)
            copy[...] = array
            arrays.append(copy)
        return tuple(arrays)

    def _rows(self, starts: np.ndarray) -> dict[int, np.ndarray]:
        """The table's fixed rows."""
        equation, levels = self.equation, self.equation.levels

        def along(parts: Sequence[np.ndarray], padding: float = 0.0) -> np.ndarray:
            values = np.full(starts[len(parts)], padding, self.dtype)
            for start, part in zip(starts, parts, strict=False):
                values[start : start + len(part)] = part
            return values

        diagonal = along([level.diagonal for level in levels], 1.0)
        generation = along([equation.system.generation.numpy() / equation.unit])
        volume = equation.system.volume.numpy()
        rows: dict[int, np.ndarray] = {
            Row.VOLUME: along([volume / volume.max()]),
            Row.MASS: along([equation.mass], 1.0),
            Row.STIFFNESS: along([equation.stiffness], 1.0),
            Row.FILM: along([equation.film]),
            Row.GENERATION: generation,
            Row.SUPPLY: generation,
            Row.FREE: along([equation.free, *(np.ones(len(each.diagonal)) for each in levels[1:])]),
            Row.NOMINAL: diagonal,
            Row.DIAGONAL: diagonal,
            Row.SEEN_CLOSED: np.full_like(diagonal, -1),  # so that everything gets encoded
        }
        for axis, values in enumerate(equation.system.points.numpy().T):
            centred = values - equation.origin[axis]
            rows[Row.X + axis] = along([centred], centred[-1])
        for index in range(len(levels[0].features)):
            rows[Row.FEATURE + index] = along([level.features[index] for level in levels])
        return rows

    def _boundary(self) -> tuple[np.ndarray, np.ndarray]:
        entries, weights = [np.zeros((0, 3), np.int64)], [np.zeros(0)]
        for index, patch in enumerate(self.equation.system.patches):
            kind, factor = FLUX, 1 / self.equation.unit
            if isinstance(patch.condition, Dirichlet):
                kind, factor = WALL, 1.0
            elif isinstance(patch.condition, Robin):
                kind, factor = FILM, factor * patch.condition._at("h", self.equation.t).item()
            entries.append(np.stack(np.broadcast_arrays(patch.nodes.numpy(), index, kind), axis=1))
            weights.append(factor * patch.weights.numpy())
        return np.concatenate(entries), np.concatenate(weights)


def _aligned(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Zeros that start on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)
