"""Whole rollouts by the scheme of `diffmesh.physics.sdirk`, and their adjoints.

`fields` is `(steps + 1, scenes, nodes)`. `inputs` holds sources and obstacles
`(steps, scenes, items, 5)`, conductivity scales `(scenes,)`, the boundary's entries and weights,
and its values `(steps, 2, patches)`; an axis of steps or scenes may have length 1 instead.

Inside, fields are measured from the point of their range that is nearest to zero, so that float32
is as accurate at 293.15 as at 0.
"""

from typing import Any

import numpy as np

from diffmesh.kernels.guard import correct, count, refuse_overflow
from diffmesh.kernels.layout import Row, State, Work, begin, extent, finish, row, scalar
from diffmesh.kernels.runtime import entry, inlined, kernel, pasted
from diffmesh.kernels.scene import (
    pull_obstacles,
    pull_sources,
    set_boundary,
    set_obstacles,
    set_scale,
    set_sources,
)
from diffmesh.kernels.simd import (
    LANES,
    if_positive,
    largest,
    load,
    maximum,
    minimum,
    pointer,
    smallest,
    splat,
    store,
    total,
)
from diffmesh.kernels.sliced import flow, product
from diffmesh.physics.sdirk import EXTRAPOLATION


@kernel
def _copy(work: Work, target: Any, source: Any, offset: float) -> None:
    """target = source + offset, over the real nodes."""
    nodes = int(scalar(work, State.NODES))
    whole = nodes - nodes % LANES
    for i in range(0, whole, LANES):
        store(target, i, load(source, i) + offset)
    for i in range(whole, nodes):
        target[i] = source[i] + offset


@kernel
def _enter_scene(work: Work, start: Any, scale: float) -> None:
    """Choose the level that temperatures are measured from, and load the first field."""
    field, nodes = row(work, Row.FIELD), int(scalar(work, State.NODES))
    _copy(work, field, start, 0.0)
    for i in range(nodes, extent(work, 0)[1]):
        field[i] = field[0]
    low, high = splat(field, scalar(work, State.COLDEST)), splat(field, scalar(work, State.HOTTEST))
    for i in range(0, extent(work, 0)[1], LANES):
        low, high = minimum(low, load(field, i)), maximum(high, load(field, i))
    level = min(max(smallest(low), 0.0), largest(high))
    work.state[State.LEVEL.value] = level
    _copy(work, field, field, -level)
    set_scale(work, scale)


@pasted
def _at(array: np.ndarray, step: int, scene: int) -> np.ndarray:
    return array[min(step, array.shape[0] - 1), min(scene, array.shape[1] - 1)]


@inlined
def _local(work: Work, i: int, u: Any, old: Any, rate: float, per_scale: float) -> Any:
    """What a node gains, other than by conduction."""
    stored = load(row(work, Row.MASS), i) * rate * (load(old, i) - load(u, i))
    given = load(row(work, Row.SUPPLY), i) + load(row(work, Row.HEAT), i)
    lost = load(row(work, Row.FILM), i) * load(u, i)
    return (given + stored - lost) * per_scale


@kernel
def _stage(work: Work, u: Any, guess: Any, old: Any) -> int:
    """Solve one stage into `u`."""
    opened, gain, rhs = row(work, Row.OPEN), row(work, Row.GAIN), row(work, Row.RHS)
    free, held, wall = row(work, Row.FREE), row(work, Row.HELD), row(work, Row.WALL)
    closed, last = row(work, Row.CLOSED), extent(work, 0)[1]
    factors = scalar(work, State.RATE), 1 / scalar(work, State.SCALE)
    for i in range(0, last, LANES):
        pinned = if_positive(load(free, i), load(held, i), load(wall, i))
        store(u, i, if_positive(load(opened, i), load(guess, i), pinned))
    for i in range(0, last, LANES):
        net = _local(work, i, u, old, *factors) + flow(work, i, u)
        store(rhs, i, load(gain, i) * net + load(closed, i) * (load(held, i) - load(u, i)))
    return correct(work, u)


@kernel
def _first_stage(work: Work) -> int:
    """From FIELD, solve INNER and extrapolate OLD. A steady problem has no such stage."""
    field, inner, old = row(work, Row.FIELD), row(work, Row.INNER), row(work, Row.OLD)
    outcome = 0
    if scalar(work, State.RATE) > 0:
        outcome = _stage(work, inner, field, field)
    else:
        _copy(work, inner, field, 0.0)
    for i in range(0, extent(work, 0)[1], LANES):
        store(old, i, load(field, i) + (load(inner, i) - load(field, i)) * EXTRAPOLATION)
    return outcome


@entry
def run_forward(arrays: tuple, first: int, last: int, inputs: tuple, fields: np.ndarray) -> None:
    """Fill `fields[1:, first:last]`."""
    work = begin(arrays)
    sources, obstacles, scales, entries, weights, values = inputs
    field, varying = row(work, Row.FIELD), values.shape[1] > 1
    for scene in range(first, last):
        _enter_scene(work, pointer(fields[0, scene]), scales[min(scene, len(scales) - 1)])
        for step in range(len(fields) - 1):
            if step < len(obstacles):
                set_obstacles(work, _at(obstacles, step, scene))
            if step < len(sources):
                set_sources(work, _at(sources, step, scene))
            if varying or step == 0:
                set_boundary(work, entries, weights, _at(values, step, 0))
            outcome = _first_stage(work)
            if varying:
                set_boundary(work, entries, weights, _at(values, step, 1))
            count(work, max(outcome, _stage(work, field, row(work, Row.INNER), row(work, Row.OLD))))
            _copy(work, pointer(fields[step + 1, scene]), field, scalar(work, State.LEVEL))
    finish(work)


@kernel
def _adjoint_stage(work: Work, gradient: Any) -> int:
    """Solve μ = (θ/d)(g + W μ) into ADJOINT, from the guess that nothing changes."""
    mu, rhs, mass = row(work, Row.ADJOINT), row(work, Row.RHS), row(work, Row.MASS)
    gain, last, slack = row(work, Row.GAIN), extent(work, 0)[1], scalar(work, State.SLACK)
    inverse = 1 / slack if slack > 0 else 0.0
    for i in range(0, last, LANES):
        store(mu, i, if_positive(load(gain, i), load(gradient, i) * inverse / load(mass, i), 0.0))
    for i in range(0, last, LANES):
        store(rhs, i, load(gain, i) * (load(gradient, i) + product(work, i, mu)) - load(mu, i))
    return correct(work, mu)


@kernel
def _pull_stage(work: Work, gradient: Any, u: Any, old: Any) -> float:
    """Add a stage's share to the gradients by φ, c and T; give its gradient by the scale."""
    mu, diagonal, opened = row(work, Row.ADJOINT), row(work, Row.DIAGONAL), row(work, Row.OPEN)
    distance, overlap, held = row(work, Row.DISTANCE), row(work, Row.OVERLAP), row(work, Row.HELD)
    by_distance, by_overlap = row(work, Row.BY_DISTANCE), row(work, Row.BY_OVERLAP)
    by_held, closed, by_scale = row(work, Row.BY_HELD), row(work, Row.CLOSED), splat(mu, 0.0)
    factors = scalar(work, State.RATE), 1 / scalar(work, State.SCALE)
    for i in range(0, extent(work, 0)[1], LANES):
        by_residual, local = (
            load(gradient, i) + product(work, i, mu),
            _local(work, i, u, old, *factors),
        )
        d, theta = load(diagonal, i), load(opened, i)
        by_theta = by_residual * ((local + flow(work, i, u)) / d - load(held, i) + load(u, i))
        spread = if_positive(theta, by_theta / (d * load(distance, i) + load(overlap, i)), 0.0)
        store(by_distance, i, load(by_distance, i) + spread * d * load(closed, i))
        store(by_overlap, i, load(by_overlap, i) - spread * theta)
        store(by_held, i, load(by_held, i) + by_residual * load(closed, i))
        by_scale -= load(mu, i) * local
    return total(by_scale) / scalar(work, State.SCALE)


@kernel
def _hand_back(work: Work, target: Any, keep: float, weight: float, heat_kept: float) -> None:
    """target = keep · target + weight · s μ, and likewise add μ to BY_HEAT."""
    mu, mass, by_heat = row(work, Row.ADJOINT), row(work, Row.MASS), row(work, Row.BY_HEAT)
    weight, inverse = weight * scalar(work, State.SLACK), 1 / scalar(work, State.SCALE)
    for i in range(0, extent(work, 0)[1], LANES):
        store(target, i, load(target, i) * keep + load(mass, i) * load(mu, i) * weight)
        store(by_heat, i, load(by_heat, i) * heat_kept + load(mu, i) * inverse)


@entry
def run_backward(
    arrays: tuple,
    first: int,
    last: int,
    inputs: tuple,
    fields: np.ndarray,
    by_fields: np.ndarray,
    outputs: tuple,
    needs_fields: bool,
) -> None:
    """Pull `by_fields`, the gradient by `fields[1:]`, back to the inputs.

    `outputs` holds the gradients by sources, obstacles and scales, which are added to, and that
    by the field, which comes in for the last field and goes out for the first. Gradients by
    obstacles and scales need the inner stages (`needs_fields`), which are solved again.
    """
    work = begin(arrays)
    sources, obstacles, scales, entries, weights, values = inputs
    by_sources, by_obstacles, by_scales, carried = outputs
    field, inner, old = row(work, Row.FIELD), row(work, Row.INNER), row(work, Row.OLD)
    by_field, by_inner, after = (
        row(work, Row.BY_FIELD),
        row(work, Row.BY_INNER),
        row(work, Row.AFTER),
    )
    steps, end = len(by_fields), extent(work, 0)[1]
    for scene in range(first, last):
        _enter_scene(work, pointer(fields[0, scene]), scales[min(scene, len(scales) - 1)])
        level = scalar(work, State.LEVEL)
        _copy(work, by_field, pointer(carried[scene]), 0.0)
        for step in range(steps - 1, -1, -1):
            _copy(work, after, pointer(by_fields[step, scene]), 0.0)
            for i in range(0, end, LANES):
                store(by_field, i, load(by_field, i) + load(after, i))
            if len(obstacles) > 1 or step == steps - 1:
                set_obstacles(work, _at(obstacles, step, scene))
            outcome = _adjoint_stage(work, by_field)
            if needs_fields:
                for i in range(0, end, LANES):
                    store(row(work, Row.BY_DISTANCE), i, 0.0)
                    store(row(work, Row.BY_OVERLAP), i, 0.0)
                    store(row(work, Row.BY_HELD), i, 0.0)
                _copy(work, field, pointer(fields[step, scene]), -level)
                _copy(work, after, pointer(fields[step + 1, scene]), -level)
                set_sources(work, _at(sources, step, scene))
                set_boundary(work, entries, weights, _at(values, step, 0))
                outcome = max(outcome, _first_stage(work))
                if values.shape[1] > 1:
                    set_boundary(work, entries, weights, _at(values, step, 1))
                by_scales[scene] += _pull_stage(work, by_field, after, old)
            _hand_back(work, by_inner, 0.0, EXTRAPOLATION, 0.0)
            for i in range(0, end, LANES):
                store(by_field, i, load(by_inner, i) * (1 / EXTRAPOLATION - 1))
            if scalar(work, State.RATE) > 0:
                outcome = max(outcome, _adjoint_stage(work, by_inner))
                if needs_fields:
                    if values.shape[1] > 1:
                        set_boundary(work, entries, weights, _at(values, step, 0))
                    by_scales[scene] += _pull_stage(work, by_inner, inner, field)
                _hand_back(work, by_field, 1.0, 1.0, 1.0)
            pull_sources(work, _at(sources, step, scene), _at(by_sources, step, scene))
            if needs_fields:
                pull_obstacles(work, _at(obstacles, step, scene), _at(by_obstacles, step, scene))
            count(work, outcome)
        _copy(work, pointer(carried[scene]), by_field, 0.0)
        refuse_overflow(work, abs(by_scales[scene]))
    finish(work)
