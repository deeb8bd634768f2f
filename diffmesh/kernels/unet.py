"""The graph U-Net of `diffmesh.networks.unet`, fused: its encoder and its rounds."""

from typing import Any

from diffmesh.kernels.layout import FEATURES, Row, State, Work, extent, row, scalar
from diffmesh.kernels.runtime import inlined, kernel
from diffmesh.kernels.simd import LANES, largest, load, magnitude, maximum, shift, splat, store
from diffmesh.kernels.sliced import product


@inlined
def _transfer_rows(work: Work) -> tuple[int, int]:
    """What to add to a node to find its row of the prolongation, and of the restriction."""
    nodes = work.levels[3 * int(scalar(work, State.LEVELS))]
    return nodes, 2 * nodes


@kernel
def _encode_slice(work: Work, level: int, i: int, closed: Any, shade: Any) -> None:
    hidden, count = row(work, Row.HIDDEN), int(scalar(work, State.HIDDEN))
    features, weights = row(work, Row.FEATURE), shift(work.weights, work.levels[3 * level + 2])
    for unit in range(count):
        value = closed * weights[FEATURES] + shade * weights[FEATURES + 1] + weights[FEATURES + 2]
        for feature in range(FEATURES):
            value += load(features, feature * work.stride + i) * weights[feature]
        store(hidden, unit * LANES, maximum(value, 0.0))
        weights = shift(weights, FEATURES + 3)
    # Outputs come in pairs (α, β); the first round has no β, so the gate takes its place.
    out = shift(row(work, Row.COEFFICIENT), i)
    for _ in range(work.levels[3 * level + 1]):
        other = shift(weights, count + 1)
        alpha, beta = splat(out, weights[count]), splat(out, other[count])
        for unit in range(count):
            value = load(hidden, unit * LANES)
            alpha += value * weights[unit]
            beta += value * other[unit]
        store(out, 0, alpha)
        store(out, work.stride, beta)
        out, weights = shift(out, 2 * work.stride), shift(other, count + 1)


@kernel
def encode(work: Work) -> None:
    """Carry θ to the coarse levels, and encode the slices whose inputs have changed."""
    opened, gain, closed = row(work, Row.OPEN), row(work, Row.GAIN), row(work, Row.CLOSED)
    free, nominal, leak = row(work, Row.FREE), row(work, Row.NOMINAL), row(work, Row.SCRATCH)
    seen_closed, seen_shade = row(work, Row.SEEN_CLOSED), row(work, Row.SEEN_SHADE)
    _, restriction = _transfer_rows(work)
    for level in range(int(scalar(work, State.LEVELS))):
        first, last = extent(work, level)
        for i in range(first, last if level else first, LANES):
            absorbed = maximum(product(work, restriction + i, leak), 0.0)
            share = load(free, i) / (load(nominal, i) + absorbed)
            store(gain, i, share)
            store(opened, i, share * load(nominal, i))
            store(closed, i, share * absorbed)
        for i in range(first, last, LANES):
            own, around = load(closed, i), product(work, i, closed)
            store(leak, i, load(opened, i) * around)
            change = magnitude(own - load(seen_closed, i)) + magnitude(around - load(seen_shade, i))
            if largest(change) > 0:
                store(seen_closed, i, own)
                store(seen_shade, i, around)
                _encode_slice(work, level, i, own, around / load(nominal, i))
                work.state[State.CALIBRATED.value] = 0.0


@kernel
def _rounds(work: Work, level: int, start: int, stop: int, rhs: Any, out: Any) -> Any:
    """Run rounds `start:stop` and return where the newest estimate lies; the last lies in `out`."""
    first, last = extent(work, level)
    gain, x, previous = row(work, Row.GAIN), out, row(work, Row.SPARE)
    if (work.levels[3 * level + 1] - start) % 2:
        x, previous = previous, x
    for index in range(start, stop):
        alpha = shift(row(work, Row.COEFFICIENT), 2 * index * work.stride)
        beta = shift(alpha, work.stride)
        if index == 0:
            for i in range(first, last, LANES):
                store(x, i, 0.0)
                store(previous, i, load(alpha, i) * load(rhs, i))
        else:
            for i in range(first, last, LANES):
                own = load(x, i)
                rest = load(rhs, i) - own + load(gain, i) * product(work, i, x)
                ahead = own + load(beta, i) * (own - load(previous, i))
                store(previous, i, ahead + load(alpha, i) * rest)
        x, previous = previous, x
    return x


@kernel
def apply_network(work: Work, rhs: Any, out: Any) -> None:
    """out ≈ the x that solves x − (θ/d) W x = rhs."""
    gain, opened, scratch = row(work, Row.GAIN), row(work, Row.OPEN), row(work, Row.SCRATCH)
    diagonal, gate = row(work, Row.DIAGONAL), shift(row(work, Row.COEFFICIENT), work.stride)
    prolongation, restriction = _transfer_rows(work)
    bottom = int(scalar(work, State.LEVELS)) - 1
    for level in range(bottom):
        x = _rounds(work, level, 0, work.levels[3 * level + 1] // 2, rhs, out)
        first, last = extent(work, level)
        for i in range(first, last, LANES):
            rest = load(rhs, i) - load(x, i) + load(gain, i) * product(work, i, x)
            store(scratch, i, load(diagonal, i) * rest)
        first, last = extent(work, level + 1)
        for i in range(first, last, LANES):
            store(rhs, i, load(gain, i) * product(work, restriction + i, scratch))
    _rounds(work, bottom, 0, work.levels[3 * bottom + 1], rhs, out)
    for level in range(bottom - 1, -1, -1):
        rounds = work.levels[3 * level + 1]
        x = row(work, Row.SPARE) if (rounds - rounds // 2) % 2 else out
        first, last = extent(work, level)
        for i in range(first, last, LANES):
            coarse = product(work, prolongation + i, out)
            store(x, i, load(x, i) + load(gate, i) * load(opened, i) * coarse)
        _rounds(work, level, rounds // 2, rounds, rhs, out)
    work.state[State.PASSES.value] += 1
