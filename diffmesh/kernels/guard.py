"""The guarded solve of x − (θ/d) W x = b: the network, then more of it, then the exact solver.

If the matrix A is at least diag(ρ), and ρ ≥ κ m with m the capacities, a residual r bounds the
error in the capacity-weighted norm:

    |e|² ≤ Σ (d_i r_i)² / ρ_i / κ.

A result is accepted only if that bound is within `tolerance` of the correction x, and of the
corrected field too. Short steps use ρ = m / (γ dt). Long steps and steady states measure ρ: any
z > 0 gives ρ = (A z) / z (Picone's inequality), and a rough solve supplies a good z.

One pass of the network usually suffices. Otherwise it preconditions flexible conjugate gradients,
whose line search lowers the error's energy whatever the network returns.
"""

import math
from typing import Any

from diffmesh.kernels.layout import Row, State, Work, begin, extent, finish, row, scalar
from diffmesh.kernels.runtime import (
    FLUSH_DENORMALS,
    call_python,
    entry,
    inlined,
    kernel,
    swap_float_mode,
)
from diffmesh.kernels.simd import (
    LANES,
    largest,
    load,
    magnitude,
    maximum,
    minimum,
    smallest,
    splat,
    store,
    total,
)
from diffmesh.kernels.sliced import product
from diffmesh.kernels.unet import apply_network, encode

ACCEPTED, REFINED, REDONE = 0, 1, 2
MAX_PASSES = 60
Z_FLOOR = 0.05  # of the largest z; negative conductances can push z to zero beside a cold edge
MEASURE_BELOW = 1e-4  # ρ is measured once 1 / (γ dt) is this small beside the largest d / m


@inlined
def _bound(work: Work, rest: float, change: float, field: float, kappa: float) -> float:
    """The error bound over the size that it is judged by, from three squared norms."""
    tolerance = scalar(work, State.TOLERANCE)
    rounding = 4 * scalar(work, State.EPSILON) * scalar(work, State.STIFFEST) / kappa
    size = max(math.sqrt(min(change, field)), min(rounding / tolerance, 1.0) * math.sqrt(change))
    return math.sqrt(rest) / (kappa * size) if change < math.inf else math.inf


@kernel
def _measure(work: Work, base: Any, unit: float) -> tuple[float, float, float]:
    """Write the true residual; give the squared norms of it, of x and of `unit · base + x`."""
    rhs, x, rest = row(work, Row.RHS), row(work, Row.SOLUTION), row(work, Row.RESIDUAL)
    gain, mass, guard = row(work, Row.GAIN), row(work, Row.MASS), row(work, Row.GUARD)
    residual = change = field = splat(x, 0.0)
    for i in range(0, extent(work, 0)[1], LANES):
        own = load(x, i)
        r, after = (
            load(rhs, i) - own + load(gain, i) * product(work, i, x),
            load(base, i) * unit + own,
        )
        store(rest, i, r)
        residual += load(guard, i) * r * r
        change += load(mass, i) * own * own
        field += load(mass, i) * after * after
    return total(residual), total(change), total(field)


@kernel
def _descend(
    work: Work, base: Any, unit: float, energy: float
) -> tuple[float, float, float, float]:
    """One step of flexible conjugate gradients along UPDATE, with the norms of `_measure`.

    `energy` is that of the last direction, or 0 at the start. The new one is returned first.
    """
    x, rest, z = row(work, Row.SOLUTION), row(work, Row.RESIDUAL), row(work, Row.UPDATE)
    direction, image, fresh = row(work, Row.DIRECTION), row(work, Row.IMAGE), row(work, Row.SPARE)
    gain, mass, guard = row(work, Row.GAIN), row(work, Row.MASS), row(work, Row.GUARD)
    last = extent(work, 0)[1]
    curvature = slope = overlap = splat(x, 0.0)
    for i in range(0, last, LANES):
        mapped = load(z, i) - load(gain, i) * product(work, i, z)
        store(fresh, i, mapped)
        weighted = load(z, i) / maximum(load(gain, i), 1e-20)  # the matrix is symmetric under d/θ
        curvature += weighted * mapped
        slope += weighted * load(rest, i)
        overlap += weighted * load(image, i)
    keep = -total(overlap) / energy if energy > 0 else 0.0
    energy = total(curvature) + keep * total(overlap)
    step = total(slope) / energy
    residual = change = field = splat(x, 0.0)
    for i in range(0, last, LANES):
        p, q = load(z, i) + load(direction, i) * keep, load(fresh, i) + load(image, i) * keep
        own, r = load(x, i) + p * step, load(rest, i) - q * step
        after = load(base, i) * unit + own
        store(direction, i, p)
        store(image, i, q)
        store(x, i, own)
        store(rest, i, r)
        residual += load(guard, i) * r * r
        change += load(mass, i) * own * own
        field += load(mass, i) * after * after
    return energy, total(residual), total(change), total(field)


@kernel
def _restart(work: Work, rhs: Any) -> None:
    """Start conjugate gradients from zero, with SOLUTION as the first update."""
    x, rest, z = row(work, Row.SOLUTION), row(work, Row.RESIDUAL), row(work, Row.UPDATE)
    direction, image = row(work, Row.DIRECTION), row(work, Row.IMAGE)
    for i in range(0, extent(work, 0)[1], LANES):
        store(z, i, load(x, i))
        store(rest, i, load(rhs, i))
        store(x, i, 0.0)
        store(direction, i, 0.0)
        store(image, i, 0.0)


@kernel
def weigh(work: Work) -> None:
    """Set the guard's weights for ρ = κ m, from DIAGONAL."""
    diagonal, mass, guard = row(work, Row.DIAGONAL), row(work, Row.MASS), row(work, Row.GUARD)
    free, stiffest = row(work, Row.FREE), splat(mass, 0.0)
    for i in range(0, extent(work, 0)[1], LANES):
        stiffness = load(free, i) * load(diagonal, i) / load(mass, i)
        store(guard, i, stiffness * load(diagonal, i))
        stiffest = maximum(stiffest, stiffness)
    work.state[State.STIFFEST.value] = largest(stiffest)
    work.state[State.CALIBRATED.value] = 0.0


@kernel
def _calibrate(work: Work) -> float:
    """Measure ρ into the guard's weights and give κ, or −1 if the rough solve fails."""
    x, rest, z = row(work, Row.SOLUTION), row(work, Row.RESIDUAL), row(work, Row.UPDATE)
    mass, diagonal, gain = row(work, Row.MASS), row(work, Row.DIAGONAL), row(work, Row.GAIN)
    guard, last, energy = row(work, Row.GUARD), extent(work, 0)[1], 0.0
    masses = diagonals = splat(x, 0.0)
    for i in range(0, last, LANES):
        masses += load(row(work, Row.FREE), i) * load(mass, i)
        diagonals += load(row(work, Row.FREE), i) * load(diagonal, i)
    share = total(masses) / total(diagonals)  # A z = m + share · d, so that ρ is fair to both
    for i in range(0, last, LANES):
        store(rest, i, (load(mass, i) + load(diagonal, i) * share) * load(gain, i))
    apply_network(work, rest, x)
    _restart(work, rest)
    for _ in range(MAX_PASSES):
        energy = _descend(work, x, 0.0, energy)[0]
        if not 0 < energy < math.inf:
            break
        shortfall = peak = splat(x, 0.0)
        for i in range(0, last, LANES):
            missing = load(rest, i) / (load(mass, i) / load(diagonal, i) + share)
            shortfall, peak = maximum(shortfall, missing), maximum(peak, load(x, i))
        if largest(shortfall) <= 0.5 and largest(peak) > 0:
            slack, least = scalar(work, State.SLACK), splat(x, math.inf)
            kept, floor = 1 - largest(shortfall), Z_FLOOR * largest(peak)
            for i in range(0, last, LANES):
                rho = (
                    (load(mass, i) + load(diagonal, i) * share) * kept / maximum(load(x, i), floor)
                )
                if slack > 0:
                    rho = (rho + load(mass, i) * slack) * 0.5
                store(guard, i, load(diagonal, i) * (load(diagonal, i) / rho))
                least = minimum(least, rho / load(mass, i))
            for i in range(0, last, LANES):
                store(guard, i, load(guard, i) * smallest(least))
            return smallest(least)
        apply_network(work, rest, z)
    weigh(work)
    return -1.0


@kernel
def _iterate(work: Work, base: Any, unit: float) -> tuple[int, float]:
    """Solve with the network alone; give the outcome and its bound."""
    tolerance, kappa = scalar(work, State.TOLERANCE), scalar(work, State.SLACK)
    if kappa < MEASURE_BELOW * scalar(work, State.STIFFEST):
        if scalar(work, State.CALIBRATED) == 0:
            work.state[State.CALIBRATED.value] = _calibrate(work)
        if scalar(work, State.CALIBRATED) > 0:
            kappa = scalar(work, State.CALIBRATED)
        if not kappa > 0:
            return REDONE, 0.0
    apply_network(work, row(work, Row.RHS), row(work, Row.SOLUTION))
    if scalar(work, State.LEVELS) == 1:
        bound = _bound(work, *_measure(work, base, unit), kappa)
        if bound <= tolerance:
            return ACCEPTED, bound
    _restart(work, row(work, Row.RHS))
    energy = 0.0
    for done in range(MAX_PASSES):
        energy, rest, change, field = _descend(work, base, unit, energy)
        if not 0 < energy < math.inf:
            break
        if _bound(work, rest, change, field, kappa) <= tolerance:  # by the recurrence, so confirm
            bound = _bound(work, *_measure(work, base, unit), kappa)
            if bound <= tolerance:
                return REFINED if done else ACCEPTED, bound
        apply_network(work, row(work, Row.RESIDUAL), row(work, Row.UPDATE))
    return REDONE, 0.0


@kernel
def refuse_overflow(work: Work, size: float) -> None:
    """Raise unless `size` is finite."""
    if not size < math.inf:
        finish(work)
        raise OverflowError


@kernel
def correct(work: Work, field: Any) -> int:
    """Add to `field` the x that solves the equation whose b is in RHS; give the outcome."""
    rhs, x, last = row(work, Row.RHS), row(work, Row.SOLUTION), extent(work, 0)[1]
    sizes = splat(rhs, 0.0)
    for i in range(0, last, LANES):
        sizes += magnitude(load(rhs, i))
    size = total(sizes) / last
    refuse_overflow(work, size)
    if size == 0:
        return ACCEPTED
    size = max(size, 1e-37 if scalar(work, State.EPSILON) > 1e-10 else 1e-307)
    for i in range(0, last, LANES):  # with b of order 1, no square under- or overflows
        store(rhs, i, load(rhs, i) * (1 / size))
    outcome, bound = REDONE, 0.0
    if scalar(work, State.TOLERANCE) > 0:
        outcome, bound = _iterate(work, field, 1 / size)
    if outcome == REDONE:
        finish(work)
        call_python(int(scalar(work, State.EXACT)) << 32 | int(scalar(work, State.EXACT_LOW)))
        swap_float_mode(-1, FLUSH_DENORMALS)
        rest, change, _ = _measure(work, field, 0.0)
        bound = math.sqrt(rest / change) / scalar(work, State.STIFFEST)  # the backward error
    work.state[State.RESIDUAL.value] = max(scalar(work, State.RESIDUAL), bound)
    sizes = splat(rhs, 0.0)
    for i in range(0, last, LANES):
        value = load(field, i) + load(x, i) * size
        store(field, i, value)
        sizes += value * 0.0
    refuse_overflow(work, total(sizes))
    return outcome


@inlined
def count(work: Work, outcome: int) -> None:
    """Note a step's worst outcome."""
    if outcome != ACCEPTED:
        work.state[State.REFINED.value if outcome == REFINED else State.FALLBACKS.value] += 1


@entry
def solve_alone(arrays: tuple) -> int:
    """Correct FIELD, where Python has set the rows of θ, d and b. Gives the outcome."""
    work = begin(arrays)
    weigh(work)
    if scalar(work, State.TOLERANCE) > 0:
        encode(work)
    outcome = correct(work, row(work, Row.FIELD))
    finish(work)
    return outcome
