"""The memory that the kernels work in.

All node values live in one table, a `Row` for each quantity. The levels of the U-Net lie one after
another along a row, each padded to whole vectors; padding nodes are closed (θ = 0) and unconnected.
"""

from enum import IntEnum, auto
from typing import Any, NamedTuple

from diffmesh.kernels.runtime import FLUSH_DENORMALS, inlined, swap_float_mode
from diffmesh.kernels.simd import pointer, shift

FEATURES = 6  # fixed inputs of the encoder; two more depend on the obstacles
MAX_HIDDEN = 32


class Row(IntEnum):
    """Symbols are those of `diffmesh.physics.sdirk` and `cut_edge`."""

    FEATURE = 0
    # Fixed.
    X = FEATURES
    Y = auto()
    Z = auto()
    VOLUME = auto()
    MASS = auto()  # m, over its largest value
    STIFFNESS = auto()
    FILM = auto()
    GENERATION = auto()
    FREE = auto()  # 0 on Dirichlet and padding nodes
    NOMINAL = auto()  # d at conductivity scale 1
    # The scene.
    DIAGONAL = auto()
    GUARD = auto()  # κ d² / ρ, see `guard`
    OPEN = auto()  # θ
    GAIN = auto()  # θ / d
    CLOSED = auto()  # FREE − θ
    DISTANCE = auto()
    DEPTH = auto()
    OVERLAP = auto()
    OWNER = auto()  # the nearest obstacle
    HELD = auto()  # its temperature
    WALL = auto()  # Dirichlet temperatures
    SUPPLY = auto()
    HEAT = auto()
    SEEN_CLOSED = auto()  # what the encoder last read
    SEEN_SHADE = auto()
    HIDDEN = auto()
    # The linear solve.
    RHS = auto()
    SOLUTION = auto()
    RESIDUAL = auto()
    UPDATE = auto()
    SPARE = auto()
    SCRATCH = auto()
    DIRECTION = auto()
    IMAGE = auto()
    # The time step and its adjoint.
    FIELD = auto()
    INNER = auto()
    OLD = auto()
    AFTER = auto()
    BY_FIELD = auto()
    BY_INNER = auto()
    ADJOINT = auto()
    BY_HEAT = auto()
    BY_DISTANCE = auto()
    BY_OVERLAP = auto()
    BY_HELD = auto()
    # The encoder's output: two rows for each round.
    COEFFICIENT = auto()


class State(IntEnum):
    """Places in the float64 vector of scalars."""

    # Fixed.
    NODES = 0
    LEVELS = auto()
    HIDDEN = auto()
    TOLERANCE = auto()  # 0 sends every solve to the exact solver
    EPSILON = auto()
    RATE = auto()  # s / MASS at scale 1; 0 when steady
    PER_POWER = auto()  # turns the user's power into the table's units
    X = auto()  # the point that coordinates are measured from
    Y = auto()
    Z = auto()
    COLDEST = auto()  # the range of the boundary temperatures
    HOTTEST = auto()
    EXACT = auto()  # the `id` of the Python function that solves exactly, in two halves
    EXACT_LOW = auto()
    # The scene.
    SCALE = auto()
    LEVEL = auto()  # the temperature that fields are measured from
    SLACK = auto()  # κ from the heat capacity alone
    STIFFEST = auto()  # the largest d / MASS
    CALIBRATED = auto()  # κ as measured; 0 when stale
    FLOAT_MODE = auto()
    # Counts.
    RESIDUAL = auto()
    PASSES = auto()
    REFINED = auto()
    FALLBACKS = auto()
    SIZE = auto()


class Work(NamedTuple):
    """One thread's memory: arrays outside a kernel, pointers inside."""

    table: Any  # (rows, stride)
    state: Any
    levels: Any  # per level: first node, rounds, offset of its weights; then the end
    weights: Any
    spans: Any  # these five are a `Sliced` matrix: W, then prolongation, then restriction
    starts: Any
    bands: Any
    columns: Any
    scattered: Any
    stride: int


@inlined
def begin(arrays: tuple) -> Work:
    """Enter a kernel, given a `Work` of arrays as a plain tuple. Pair it with `finish`."""
    table, state, levels, weights, spans, starts, bands, columns, scattered, stride = arrays
    state[State.FLOAT_MODE.value] = swap_float_mode(-1, FLUSH_DENORMALS)
    return Work(
        pointer(table),
        pointer(state),
        pointer(levels),
        pointer(weights),
        pointer(spans),
        pointer(starts),
        pointer(bands),
        pointer(columns),
        pointer(scattered),
        stride,
    )


@inlined
def finish(work: Work) -> None:
    """Give the thread its floating-point mode back."""
    swap_float_mode(0, int(work.state[State.FLOAT_MODE.value]))


@inlined
def row(work: Work, name: Any) -> Any:
    """A pointer to a row of the table."""
    return shift(work.table, name.value * work.stride)


@inlined
def scalar(work: Work, name: Any) -> float:
    """One of the scalars."""
    return work.state[name.value]


@inlined
def extent(work: Work, level: int) -> tuple[int, int]:
    """A level's first node and the end of its padding."""
    return work.levels[3 * level], work.levels[3 * level + 3]
