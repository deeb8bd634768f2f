"""Named parts of a flat vector."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor


class Layout:
    """Where each named part lies in a flat state or observation.

    Attributes:
        shapes: each part's shape, in order.
        slices: each part's place in the vector.
        size: the length of the vector.
    """

    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.shapes = dict(shapes)
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, shape in self.shapes.items():
            self.slices[name] = slice(self.size, self.size + math.prod(shape))
            self.size += math.prod(shape)

    def split(self, vector: Tensor) -> dict[str, Tensor]:
        """Views `(*batch, *shape)` of every part of a tensor or array `(*batch, size)`."""
        batch = vector.shape[:-1]
        return {
            name: vector[..., self.slices[name]].reshape((*batch, *shape))
            for name, shape in self.shapes.items()
        }

    def replace(self, vector: Tensor, **parts: Tensor) -> Tensor:
        """A copy of `vector` `(batch, size)` with new values `(batch, *shape)` for some parts."""
        pieces, done, batch = [], 0, vector.shape[0]
        for name, place in self.slices.items():
            if name in parts:
                if place.start > done:
                    pieces.append(vector[:, done : place.start])
                pieces.append(parts[name].reshape(batch, place.stop - place.start))
                done = place.stop
        pieces.append(vector[:, done:])
        return torch.cat(pieces, 1)

    def __repr__(self) -> str:
        return f"Layout({self.shapes})"


class Parts(dict[str, Tensor]):
    """The parts of `vector` `(batch, size)`, each cut out on first use: a view costs as much as
    a small kernel does."""

    def __init__(self, layout: Layout, vector: Tensor) -> None:
        self.layout, self.vector = layout, vector

    def __missing__(self, name: str) -> Tensor:
        place, shape = self.layout.slices[name], self.layout.shapes[name]
        part = self.vector.narrow(1, place.start, place.stop - place.start)
        self[name] = part = part if len(shape) == 1 else part.view(part.shape[0], *shape)
        return part
