"""Progress bars: on stderr, and only on a terminal."""

from tqdm import tqdm


def progress_bar(total: int, label: str, *, initial: int = 0, show: bool = True) -> tqdm:
    """A bar to use as a context manager; call its `update` as work is done."""
    return tqdm(
        total=total, desc=label, initial=initial, leave=False, disable=None if show else True
    )
