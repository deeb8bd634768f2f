"""One equation, packed for the kernels, with a workspace for each thread that runs them."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np
import torch

from diffmesh.kernels.layout import Row, State
from diffmesh.networks.unet_weights import Encoder
from diffmesh.simulator.equation import Equation
from diffmesh.simulator.packing import Packed
from diffmesh.simulator.stats import Stats

SHARE_FROM = 50_000  # node-steps per thread below which waking one costs more than it saves
PARTS_EACH = 8

_pools: dict[int, ThreadPoolExecutor] = {}  # by process, since threads do not survive a fork


class Workspace:
    """The table and scalars that one thread changes."""

    def __init__(self, engine: "Engine") -> None:
        table, coefficients, marks, state = engine.packed.changing()
        equation, order, nodes = engine.equation, engine.packed.order, engine.nodes

        def solve_exactly() -> None:
            given = np.empty((3, nodes), table.dtype)
            given[:, order] = table[[Row.OPEN, Row.DIAGONAL, Row.RHS], :nodes]
            table[Row.SOLUTION : Row.IMAGE + 1] = 0  # the network may have left NaN here
            table[Row.SOLUTION, :nodes] = equation.direct.solve(*given)[order]

        self.table, self.state, self._solve_exactly = table, state, solve_exactly
        state[[State.EXACT, State.EXACT_LOW]] = divmod(id(solve_exactly), 2**32)
        self.arrays = (table, coefficients, marks, state, *engine.packed.shared)  # a `Work`


class Engine:
    """Runs kernels for `equation`. With no `encoders`, every solve is exact."""

    def __init__(
        self, equation: Equation, encoders: Sequence[Encoder], tolerance: float, dtype: type
    ) -> None:
        self.equation, self.dtype, self.nodes = equation, dtype, len(equation.diagonal)
        self.exact = not encoders
        self.packed = Packed(equation, encoders, tolerance, dtype)
        self._idle: list[Workspace] = []
        self._lock = threading.Lock()

    def run(self, kernel: Callable, scenes: int, steps: int, stats: Stats, *args: Any) -> None:
        """Call `kernel(arrays, first, last, *args)` over the scenes, on torch's thread count."""
        shares = min(scenes, scenes * steps * self.nodes // SHARE_FROM)
        if shares < 2 or self.exact or (threads := min(shares, torch.get_num_threads())) < 2:
            self.call(lambda space: kernel(space.arrays, 0, scenes, *args), stats)
        else:
            # Threads take parts as they come free, since cores are seldom equally fast.
            parts = threads * min(shares // threads, PARTS_EACH)
            pending = iter(range(parts))

            def work(space: Workspace) -> None:
                for part in pending:
                    kernel(
                        space.arrays, scenes * part // parts, scenes * (part + 1) // parts, *args
                    )

            pool = _pools.get(os.getpid()) or _pools.setdefault(
                os.getpid(), ThreadPoolExecutor(256)
            )
            others = [pool.submit(self.call, work, stats) for _ in range(1, threads)]
            try:
                self.call(work, stats)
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
