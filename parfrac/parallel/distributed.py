"""A distributed field, and the things that can be added to one a piece at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from parfrac.arrays import Array, Box, LowRank, view_of, within


@dataclass
class Field:
    """This rank's share of a field, in the precision of its pencils.

    Sweeps swap buffers, so keep no view of one across them.
    """

    buffer: Array
    layout: int
    box: Box

    @property
    def values(self) -> Array:
        return view_of(self.buffer, self.box)

    def part(self, piece: Box) -> Array:
        return self.values[within(piece, self.box)]


class Addend(Protocol):
    """Something that a sweep can add to its result, a piece at a time."""

    def add_to(self, out: Array, piece: Box, scratch: Array) -> None:
        """Add the values in `piece` to `out`; `scratch` has its shape, and is contiguous."""


@runtime_checkable
class LowRankAddend(Addend, Protocol):
    """An addend that can ride along in a sweep's last GEMM, as a few more columns."""

    def along(self, axis: int, piece: Box) -> LowRank:
        """The values in `piece`, laid out as `lines_along` lays a piece out."""


@dataclass(frozen=True)
class Scaled:
    """A field times a number."""

    field: Field
    factor: float = 1.0

    def add_to(self, out: Array, piece: Box, scratch: Array) -> None:
        part = self.field.part(piece)
        if self.factor == -1:
            out -= part
        else:
            out += part if self.factor == 1 else np.multiply(part, float(self.factor), out=scratch)


class Separable:
    """A sum of products of one vector for each axis; it is never held as a whole field."""

    def __init__(self, products: Sequence[Sequence[Array]]) -> None:
        self.factors = [np.array(vectors) for vectors in zip(*products, strict=True)]

    def along(self, axis: int, piece: Box) -> LowRank:
        """The values in `piece`, laid out as `lines_along` lays a piece out."""
        others = [f[:, span] for f, span in zip(self.factors, piece, strict=True)]
        left = others.pop(axis).T
        if len(others) < 2:
            return LowRank(left, others[0] if others else np.ones((left.shape[1], 1)))
        right = others[1][:, :, None] * others[0][:, None, :]
        return LowRank(left, right.swapaxes(0, 1) if axis == 1 else right.reshape(len(right), -1))

    def add_to(self, out: Array, piece: Box, scratch: Array) -> None:
        left, right = self.along(0, piece)
        # NumPy's matmul is slow for an inner size of 1.
        (np.multiply if len(right) == 1 else np.matmul)(left, right, out=lines_along(scratch, 0))
        out += scratch


def lines_along(piece: Array, axis: int) -> Array:
    """A view of a piece whose second to last axis is `axis`, as large a matrix as can be had."""
    if axis == 1:
        return piece.T
    if axis == 0:
        return piece.T.reshape(-1, len(piece)).T
    return piece.T.reshape(piece.shape[2], -1)
