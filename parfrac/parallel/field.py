"""A distributed field, and the things that can be added to one a piece at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from parfrac.arrays import Array, Box, view_of, within


@dataclass
class Field:
    """This rank's share of a field. Sweeps swap buffers, so keep no view of one across them."""

    buffer: Array
    layout: int
    box: Box

    @property
    def values(self) -> Array:
        return view_of(self.buffer, self.box)

    def part(self, piece: Box) -> Array:
        return self.values[within(piece, self.box)]


class Addend(Protocol):
    def add_to(self, out: Array, piece: Box, scratch: Array) -> None:
        """Add the values in `piece` to `out`; `scratch` has its shape, and is contiguous."""


@dataclass(frozen=True)
class Scaled:
    field: Field
    factor: float = 1.0

    def add_to(self, out: Array, piece: Box, scratch: Array) -> None:
        part = self.field.part(piece)
        if self.factor == -1:
            out -= part
        else:
            out += part if self.factor == 1 else np.multiply(part, self.factor, out=scratch)


class Separable:
    """A sum of products of one vector for each axis; it is never held as a whole field."""

    def __init__(self, products: Sequence[Sequence[Array]]) -> None:
        # NumPy's matmul is slow for an inner size of 1.
        padding = [[0 * vector for vector in products[0]]] if len(products) == 1 else []
        self._factors = [np.array(vectors) for vectors in zip(*products, *padding, strict=True)]

    def add_to(self, out: Array, piece: Box, scratch: Array) -> None:
        along_x, *across = (f[:, span] for f, span in zip(self._factors, piece, strict=True))
        weights = across[0] if across else np.ones((len(along_x), 1))
        if len(across) == 2:
            weights = (across[1][:, :, None] * weights[:, None, :]).reshape(len(along_x), -1)
        np.matmul(weights.T, along_x, out=scratch.T.reshape(-1, len(scratch)))
        out += scratch
