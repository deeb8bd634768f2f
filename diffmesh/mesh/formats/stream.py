"""Reading numbers in order from text or binary data, never past the end."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np


class Stream:
    """Numbers already parsed from text, or bytes from `position` on in the byte `order` given."""

    def __init__(self, data: np.ndarray | bytes, position: int = 0, order: str = "<") -> None:
        self.data, self.position, self.order = data, position, order

    def take(self, kind: str, count: Any) -> np.ndarray:
        """The next `count` numbers of the NumPy type `kind`, as int64 or float64."""
        return self.records([(kind, count)], 1)[0][0]

    def integer(self, kind: str) -> int:
        """The next number."""
        return int(self.take(kind, 1)[0])

    def records(self, fields: Sequence[tuple[str, Any]], count: int) -> list[np.ndarray]:
        """The next `count` records, as one array `(count, width)` for each `(kind, width)`."""
        sizes = [self._size(kind) * int(width) for kind, width in fields]
        if min(count, *sizes) < 0 or count * sum(sizes) > len(self.data) - self.position:
            raise ValueError("it holds less than it announces: truncated or damaged")
        end = self.position + count * sum(sizes)
        binary = isinstance(self.data, bytes)
        data = np.frombuffer(self.data, np.uint8) if isinstance(self.data, bytes) else self.data
        rows = data[self.position : end].reshape(count, sum(sizes))
        self.position = end
        arrays = []
        for (kind, _), size, stop in zip(fields, sizes, np.cumsum(sizes), strict=True):
            values = rows[:, stop - size : stop]
            if binary:
                values = np.ascontiguousarray(values).view(self.order + kind)
            with np.errstate(invalid="ignore"):
                arrays.append(values.astype(np.float64 if kind[0] == "f" else np.int64))
        return arrays

    def alike(
        self, fields: Sequence[tuple[str, Any]], keys: Sequence[int], most: int
    ) -> Iterator[list[np.ndarray]]:
        """Up to `most` records, in growing batches, while the fields `keys` equal the first's.

        For lists whose records state their own length, which seldom changes from one to the next.
        """
        size = sum(self._size(kind) * int(width) for kind, width in fields)
        first = self.records(fields, 1)
        self.position -= size
        batch = 16
        while count := min(batch, most, (len(self.data) - self.position) // size):
            arrays = self.records(fields, count)
            same = np.all([(arrays[key] == first[key]).all(axis=1) for key in keys], axis=0)
            run = count if same.all() else int(same.argmin())
            self.position -= (count - run) * size
            yield [array[:run] for array in arrays]
            if run < count:
                return
            most, batch = most - run, 8 * batch

    def _size(self, kind: str) -> int:
        return int(kind[1:]) if isinstance(self.data, bytes) else 1
