"""The limit on a rollout's memory, checked before anything is allocated."""

import functools
import math
import os

SHARE = 0.5  # of the machine's memory; the gradient of a rollout is as large again
EAGER_BYTES = 400  # that plain torch keeps for the backward pass, per node and step


@functools.cache
def _allowed() -> int:
    try:
        return int(SHARE * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    except (AttributeError, ValueError):  # Windows does not say
        return 16 * 2**30


def require_memory(steps: int, batch: tuple[int, ...], nodes: int, bytes_each: int) -> None:
    """Refuse a rollout whose fields would not fit."""
    needed = (steps + 1) * math.prod(batch) * nodes * bytes_each
    if needed > _allowed():
        raise ValueError(
            f"steps = {steps:,} for {math.prod(batch):,} scenes of {nodes:,} nodes need "
            f"{needed / 2**30:,.1f} GiB of memory, over the limit of {_allowed() / 2**30:.1f} GiB; "
            "take fewer steps or scenes at a time"
        )
