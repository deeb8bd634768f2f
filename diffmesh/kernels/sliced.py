"""Sparse matrices in slices of sixteen rows, so that a product is a few vector operations.

Entries of a slice that share a diagonal form a band, which reads its sixteen values in one load.
The rest are scattered and read one by one. A grid is all bands; any other mesh works too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from diffmesh.kernels.layout import Work
from diffmesh.kernels.runtime import inlined
from diffmesh.kernels.simd import LANES, gather, load, maximum, splat

FEWEST_IN_BAND = 5  # a band costs about as much as this many scattered entries


class Sliced(NamedTuple):
    """From `spans[k]` to `spans[k + 1]` run slice k's bands, and its scattered vectors."""

    spans: np.ndarray  # (slices + 1, 2)
    starts: np.ndarray  # (bands, 2): the column of its first lane, and where its weights lie
    bands: np.ndarray  # (bands, LANES), or fewer once stacked
    columns: np.ndarray  # (scattered, LANES)
    scattered: np.ndarray  # (scattered, LANES)


def padded(count: int) -> int:
    """`count` rounded up to whole vectors."""
    return -(-count // LANES) * LANES


def slice_matrix(matrix: scipy.sparse.csr_array, first_column: int) -> Sliced:
    """Slice a matrix whose column 0 is node `first_column` of the table."""
    entries = matrix.tocoo()
    rows, columns, values = entries.row.astype(np.int64), entries.col.astype(np.int64), entries.data
    slices, width = padded(matrix.shape[0]) // LANES, padded(matrix.shape[1])
    lanes = rows % LANES
    start = columns - lanes
    keys, key_of, counts = np.unique(
        rows // LANES * (width + LANES) + start + LANES, return_inverse=True, return_counts=True
    )
    owners, starts = np.divmod(keys, width + LANES)
    starts -= LANES
    is_band = (counts >= FEWEST_IN_BAND) & (starts >= 0) & (starts + LANES <= width)
    # A stray entry of a banded slice is cheaper as a band of its own than as a scattered vector.
    strays = np.bincount(owners, ~is_band, slices)
    is_band |= (strays[owners] <= 3) & (starts >= 0) & (starts + LANES <= width)
    banded = is_band[key_of]
    bands = np.zeros((int(is_band.sum()), LANES))
    bands[(np.cumsum(is_band) - 1)[key_of[banded]], lanes[banded]] = values[banded]

    rows, columns, values, lanes = (each[~banded] for each in (rows, columns, values, lanes))
    lengths = np.bincount(rows, minlength=slices * LANES)
    spans = np.zeros((slices + 1, 2), np.int64)
    spans[1:, 0] = np.cumsum(np.bincount(owners[is_band], minlength=slices))
    spans[1:, 1] = np.cumsum(lengths.reshape(slices, LANES).max(axis=1))
    slots = spans[rows // LANES, 1] + np.arange(len(rows)) - (np.cumsum(lengths) - lengths)[rows]
    scattered = np.zeros((spans[-1, 1], LANES))
    targets = np.zeros((spans[-1, 1], LANES), np.int64)
    scattered[slots, lanes], targets[slots, lanes] = values, columns
    starts = np.stack([starts[is_band] + first_column, LANES * np.arange(len(bands))], axis=1)
    return Sliced(spans, starts, bands, targets + first_column, scattered)


def stack(parts: list[Sliced], dtype: type) -> Sliced:
    """The matrices one below another. Equal bands share their weights, to stay in the cache."""
    counts = np.concatenate([np.diff(part.spans, axis=0) for part in parts])
    spans = np.concatenate([np.zeros((1, 2), np.int64), np.cumsum(counts, axis=0)])
    _, starts, bands, columns, scattered = map(np.concatenate, zip(*parts, strict=True))
    bands = bands.astype(dtype)
    whole = bands.view(np.dtype((np.void, LANES * bands.itemsize)))[:, 0]
    _, firsts, kinds = np.unique(whole, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    starts[:, 1] = LANES * np.argsort(order)[kinds]
    return Sliced(spans, starts, bands[firsts[order]], columns, scattered)


def _summed(term: Callable[..., Any]) -> Any:
    term = inlined(term)

    @inlined
    def band(work: Work, slot: int, x: Any, own: Any) -> Any:
        weights = load(work.bands, work.starts[2 * slot + 1])
        return term(weights, load(x, work.starts[2 * slot]), own)

    @inlined
    def over_row(work: Work, first_row: int, x: Any, own: Any) -> Any:
        at, result = first_row >> 3, splat(x, 0.0)
        slot, stop = np.int64(work.spans[at]), np.int64(work.spans[at + 2])
        if stop - slot >= 4:  # a grid's row, with no loop to pay for
            result = band(work, slot, x, own) + band(work, slot + 1, x, own)
            result = result + band(work, slot + 2, x, own) + band(work, slot + 3, x, own)
            slot += 4
        while slot < stop:
            result += band(work, slot, x, own)
            slot += 1
        for stray in range(work.spans[at + 1], work.spans[at + 3]):
            theirs = gather(x, work.columns, stray * LANES)
            result += term(load(work.scattered, stray * LANES), theirs, own)
        return result

    return over_row


_plain = _summed(lambda weight, theirs, own: weight * theirs)
_clamped = _summed(lambda weight, theirs, own: maximum(weight, 0.0) * theirs)
_differenced = _summed(lambda weight, theirs, own: weight * (theirs - own))


@inlined
def product(work: Work, first_row: int, x: Any) -> Any:
    """Σ_j w_ij x_j for the slice that starts at `first_row`."""
    return _plain(work, first_row, x, 0.0)


@inlined
def clamped_product(work: Work, first_row: int, x: Any) -> Any:
    """Σ_j max(w_ij, 0) x_j."""
    return _clamped(work, first_row, x, 0.0)


@inlined
def flow(work: Work, first_row: int, x: Any) -> Any:
    """Σ_j w_ij (x_j − x_i)."""
    return _differenced(work, first_row, x, load(x, first_row))
