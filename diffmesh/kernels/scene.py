"""A scene's conductivity and boundary on the nodes, and what its sources and obstacles share.

Sources and obstacles come as `(items, 5)` float64 arrays: x, y, z, size and value.
"""

from typing import Any

import numpy as np

from diffmesh.kernels.guard import weigh
from diffmesh.kernels.layout import Row, State, Work, extent, row, scalar
from diffmesh.kernels.runtime import inlined, kernel
from diffmesh.kernels.simd import LANES, load, store
from diffmesh.kernels.unet import touch_all

SIZE, VALUE = 3, 4
FLUX, FILM, WALL = 0, 1, 2  # what an entry of the boundary table does


@inlined
def centre_of(work: Work, items: np.ndarray, item: int) -> tuple[float, float, float]:
    """An item's centre, in the table's coordinates."""
    x, y, z = scalar(work, State.X), scalar(work, State.Y), scalar(work, State.Z)
    return items[item, 0] - x, items[item, 1] - y, items[item, 2] - z


@inlined
def offsets(work: Work, i: int, centre: tuple[float, float, float]) -> tuple[Any, Any, Any, Any]:
    """From a centre to the nodes of a slice, and the squared distance."""
    x = load(row(work, Row.X), i) - centre[0]
    y = load(row(work, Row.Y), i) - centre[1]
    z = load(row(work, Row.Z), i) - centre[2]
    return x, y, z, x * x + y * y + z * z


@kernel
def set_scale(work: Work, scale: float) -> None:
    """Multiply the conductivity by `scale`, by dividing all else. The obstacles must follow."""
    if scale == scalar(work, State.SCALE):
        return
    rate, stiffness, inverse = scalar(work, State.RATE), row(work, Row.STIFFNESS), 1 / scale
    mass, film, diagonal = row(work, Row.MASS), row(work, Row.FILM), row(work, Row.DIAGONAL)
    for i in range(0, extent(work, 0)[1], LANES):
        store(diagonal, i, load(stiffness, i) + (load(mass, i) * rate + load(film, i)) * inverse)
    work.state[State.SCALE.value], work.state[State.SLACK.value] = scale, rate / scale
    weigh(work)
    touch_all(work)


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
