"""Several sweeps over a level at once, so that a large mesh is read from memory only once.

A sweep reads what the one before wrote at most a bandwidth ahead. So sweep k works on a block of
nodes that trails the front by k bandwidths, while the values there are still in the cache.
"""

from typing import Any

from diffmesh.kernels.layout import Work, extent
from diffmesh.kernels.runtime import inlined

BLOCK = 4096


@inlined
def fronts(work: Work, level: int, sweeps: int) -> Any:
    """The places of the front, until the sweep that trails by `sweeps` is through."""
    first, last = extent(work, level)
    return range(first, last + sweeps * work.levels[4 * level + 3], BLOCK)


@inlined
def window(work: Work, level: int, front: int, sweep: int) -> tuple[int, int]:
    """The nodes that a sweep works on; the range may be empty."""
    first, last = extent(work, level)
    start = front - sweep * work.levels[4 * level + 3]
    return max(start, first), min(start + BLOCK, last)
