"""A scene on the nodes, and its adjoint: `diffmesh.physics.heating` and `cut_edge`, fused.

Sources and obstacles come as `(items, 5)` float64 arrays: x, y, z, size and value.
"""

from typing import Any

import numpy as np

from diffmesh.kernels.guard import weigh
from diffmesh.kernels.layout import Row, State, Work, extent, row, scalar
from diffmesh.kernels.runtime import inlined, kernel
from diffmesh.kernels.simd import (
    LANES,
    half_power,
    if_positive,
    load,
    magnitude,
    maximum,
    minimum,
    smallest,
    splat,
    sqrt,
    store,
    total,
)
from diffmesh.kernels.sliced import clamped_product
from diffmesh.kernels.unet import encode

SIZE, VALUE = 3, 4
FLUX, FILM, WALL = 0, 1, 2  # what an entry of the boundary table does
FAR = 1e15  # the distance to no obstacle
_HALF_LOG2_E = 0.7213475204444817


@inlined
def _centre(work: Work, items: np.ndarray, item: int) -> tuple[float, float, float]:
    x, y, z = scalar(work, State.X), scalar(work, State.Y), scalar(work, State.Z)
    return items[item, 0] - x, items[item, 1] - y, items[item, 2] - z


@inlined
def _offsets(work: Work, i: int, centre: tuple[float, float, float]) -> tuple[Any, Any, Any, Any]:
    """From a centre to the nodes of a slice, and the squared distance."""
    x = load(row(work, Row.X), i) - centre[0]
    y = load(row(work, Row.Y), i) - centre[1]
    z = load(row(work, Row.Z), i) - centre[2]
    return x, y, z, x * x + y * y + z * z


@kernel
def set_scale(work: Work, scale: float) -> None:
    """Multiply the conductivity by `scale`, by dividing all else."""
    if scale == scalar(work, State.SCALE):
        return
    rate, stiffness = scalar(work, State.RATE), row(work, Row.STIFFNESS)
    mass, film, diagonal = row(work, Row.MASS), row(work, Row.FILM), row(work, Row.DIAGONAL)
    for i in range(0, extent(work, 0)[1], LANES):
        store(diagonal, i, load(stiffness, i) + (load(mass, i) * rate + load(film, i)) / scale)
    work.state[State.SCALE.value], work.state[State.SLACK.value] = scale, rate / scale
    weigh(work)


@kernel
def set_boundary(work: Work, entries: np.ndarray, weights: np.ndarray, values: np.ndarray) -> None:
    """Apply the patches' `values`. An entry is a node, its patch and what it does."""
    supply, wall, generation = row(work, Row.SUPPLY), row(work, Row.WALL), row(work, Row.GENERATION)
    for index in range(len(entries)):
        node = entries[index, 0]
        supply[node], wall[node] = generation[node], 0.0
    for index in range(len(entries)):
        node, kind = entries[index, 0], entries[index, 2]
        value = values[entries[index, 1]] - (0.0 if kind == FLUX else scalar(work, State.LEVEL))
        target = wall if kind == WALL else supply
        target[node] += weights[index] * value


@kernel
def _gaussian(work: Work, sources: np.ndarray, source: int) -> float:
    """Write v·g into SCRATCH, scaled so that the nearest node has g = 1; give its sum."""
    shape, volume, last = row(work, Row.SCRATCH), row(work, Row.VOLUME), extent(work, 0)[1]
    centre, nearest = _centre(work, sources, source), splat(shape, np.inf)
    for i in range(0, last, LANES):
        squared = _offsets(work, i, centre)[3]
        store(shape, i, squared)
        nearest = minimum(nearest, squared)
    least, sharpness = smallest(nearest), min(_HALF_LOG2_E / sources[source, SIZE] ** 2, 1e37)
    sums = splat(shape, 0.0)
    for i in range(0, last, LANES):
        value = load(volume, i) * half_power((load(shape, i) - least) * sharpness)
        store(shape, i, value)
        sums += value
    return total(sums)


@kernel
def set_sources(work: Work, sources: np.ndarray) -> None:
    """Fill HEAT."""
    heat, shape, last = row(work, Row.HEAT), row(work, Row.SCRATCH), extent(work, 0)[1]
    for i in range(0, last, LANES):
        store(heat, i, 0.0)
    for source in range(len(sources)):
        if sources[source, VALUE] != 0:
            power = sources[source, VALUE] * scalar(work, State.PER_POWER)
            factor = power / _gaussian(work, sources, source)
            for i in range(0, last, LANES):
                store(heat, i, load(heat, i) + load(shape, i) * factor)


@kernel
def pull_sources(work: Work, sources: np.ndarray, out: np.ndarray) -> None:
    """Add to `out` the gradient by each source, from BY_HEAT."""
    by_heat, shape, last = row(work, Row.BY_HEAT), row(work, Row.SCRATCH), extent(work, 0)[1]
    for source in range(len(sources)):
        centre, whole = _centre(work, sources, source), _gaussian(work, sources, source)
        sums = by_x = by_y = by_z = by_width = splat(shape, 0.0)
        for i in range(0, last, LANES):
            sums += load(shape, i) * load(by_heat, i)
        mean = total(sums) / whole
        for i in range(0, last, LANES):
            x, y, z, squared = _offsets(work, i, centre)
            pull = load(shape, i) * (load(by_heat, i) - mean)
            by_x, by_y, by_z = by_x + pull * x, by_y + pull * y, by_z + pull * z
            by_width += pull * squared
        width, per_power = sources[source, SIZE], scalar(work, State.PER_POWER)
        factor = sources[source, VALUE] * per_power / (whole * width**2)
        out[source, 0] += factor * total(by_x)
        out[source, 1] += factor * total(by_y)
        out[source, 2] += factor * total(by_z)
        out[source, SIZE] += factor * total(by_width) / width
        out[source, VALUE] += mean * per_power


@kernel
def set_obstacles(work: Work, obstacles: np.ndarray) -> None:
    """Fill the rows of φ, c, θ and T, and encode."""
    distance, depth, overlap = row(work, Row.DISTANCE), row(work, Row.DEPTH), row(work, Row.OVERLAP)
    owner, held, last = row(work, Row.OWNER), row(work, Row.HELD), extent(work, 0)[1]
    for i in range(0, last, LANES):
        store(distance, i, FAR)
        store(held, i, 0.0)
        store(depth, i, 0.0)
    for item in range(len(obstacles)):
        centre, radius = _centre(work, obstacles, item), obstacles[item, SIZE]
        temperature = obstacles[item, VALUE] - scalar(work, State.LEVEL)
        for i in range(0, last, LANES):
            own = sqrt(_offsets(work, i, centre)[3]) - radius
            nearer, nearest = load(distance, i) - own, minimum(own, load(distance, i))
            store(owner, i, if_positive(nearer, item, load(owner, i)))
            store(held, i, if_positive(nearer, temperature, load(held, i)))
            store(distance, i, nearest)
            store(depth, i, maximum(0.0 - nearest, 0.0))
    diagonal, free = row(work, Row.DIAGONAL), row(work, Row.FREE)
    opened, gain, closed = row(work, Row.OPEN), row(work, Row.GAIN), row(work, Row.CLOSED)
    for i in range(0, last, LANES):
        inside, reach = clamped_product(work, i, depth), load(diagonal, i) * load(distance, i)
        theta = if_positive(reach, load(free, i) * reach / (reach + inside), 0.0)
        store(overlap, i, inside)
        store(opened, i, theta)
        store(gain, i, theta / load(diagonal, i))
        store(closed, i, load(free, i) - theta)
    if scalar(work, State.TOLERANCE) > 0:
        encode(work)


@kernel
def pull_obstacles(work: Work, obstacles: np.ndarray, out: np.ndarray) -> None:
    """Add to `out` the gradient by each obstacle, from BY_DISTANCE, BY_OVERLAP and BY_HELD."""
    by_distance, by_overlap = row(work, Row.BY_DISTANCE), row(work, Row.BY_OVERLAP)
    by_held, owner, last = row(work, Row.BY_HELD), row(work, Row.OWNER), extent(work, 0)[1]
    for i in range(0, last, LANES):
        by_depth = if_positive(
            load(row(work, Row.DEPTH), i), clamped_product(work, i, by_overlap), 0.0
        )
        store(by_distance, i, load(by_distance, i) - by_depth)
    for item in range(len(obstacles)):
        centre = _centre(work, obstacles, item)
        by_x = by_y = by_z = by_radius = by_temperature = splat(owner, 0.0)
        for i in range(0, last, LANES):
            x, y, z, squared = _offsets(work, i, centre)
            foreign = magnitude(load(owner, i) - item)
            pull = if_positive(foreign, 0.0, load(by_distance, i))
            along = if_positive(squared, pull / sqrt(squared), 0.0)
            by_x, by_y, by_z = by_x + along * x, by_y + along * y, by_z + along * z
            by_radius += pull
            by_temperature += if_positive(foreign, 0.0, load(by_held, i))
        out[item, 0] -= total(by_x)
        out[item, 1] -= total(by_y)
        out[item, 2] -= total(by_z)
        out[item, SIZE] -= total(by_radius)
        out[item, VALUE] += total(by_temperature)
