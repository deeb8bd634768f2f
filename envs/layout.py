"""Named parts of a flat vector."""

import math
from collections.abc import Mapping

import numpy as np

from diffmesh.envs.arrays import Array, library_of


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

    def split(self, vector: Array) -> dict[str, Array]:
        """Views `(*batch, *shape)` of every part of a tensor or array `(*batch, size)`."""
        batch = vector.shape[:-1]
        return {
            name: vector[..., self.slices[name]].reshape((*batch, *shape))
            for name, shape in self.shapes.items()
        }

    def replace(self, vector: Array, **parts: Array) -> Array:
        """A copy of `vector` `(batch, size)` with new values `(batch, *shape)` for some parts."""
        pieces, done, batch = [], 0, vector.shape[0]
        for name, place in self.slices.items():
            if name in parts:
                if place.start > done:
                    pieces.append(vector[:, done : place.start])
                pieces.append(parts[name].reshape(batch, place.stop - place.start))
                done = place.stop
        if done < self.size:
            pieces.append(vector[:, done:])
        return library_of(vector).concatenate(pieces, 1)

    def __repr__(self) -> str:
        return f"Layout({self.shapes})"


class Parts(dict[str, Array]):
    """The parts of `vector` `(batch, size)`, each cut out on first use, since a view costs as much
    as a small kernel. `lasting` keeps what is built from parts that an episode never changes."""

    def __init__(self, layout: Layout, vector: Array) -> None:
        self.layout, self.vector = layout, vector
        self.lasting: dict = {}

    def __reduce__(self) -> tuple:
        return Parts, (self.layout, self.vector)  # a copy of a view would no longer be one

    def __missing__(self, name: str) -> Array:
        self[name] = part = self.cut(name, self.layout.shapes[name])
        return part

    def cut(self, name: str, shape: tuple[int, ...]) -> Array:
        """A view `(batch, *shape)` that begins where the part `name` does."""
        start = self.layout.slices[name].start
        return self.vector[:, start : start + math.prod(shape)].reshape(len(self.vector), *shape)

    def replaced(self, parts: Mapping[str, Array]) -> Array:
        """The vector with new values for those `parts` that it has. An array changes in place."""
        if not isinstance(self.vector, np.ndarray):
            return self.layout.replace(self.vector, **parts)
        for name, values in parts.items():
            if name in self.layout.shapes:
                self[name][...] = values
        return self.vector
