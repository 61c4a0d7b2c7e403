"""What crosses each end of the box, where all the lines of an axis share their matrix.

With w an axis' widths and l the flux out through one of its ends, w L = -(l_low + l_high). A
field's *moments* are its inner products with w, l_low or l_high along each axis. So a scheme's
equation, multiplied by the widths, gives the mass that each end takes from the moments alone.
"""

from collections.abc import Sequence
from functools import lru_cache, partial, reduce

import numpy as np

from parfrac.arrays import Array, Box, shape_of
from parfrac.lines.convolutions import end_fluxes
from parfrac.parallel.distributed import Addend, Field, Separable, lines_along
from parfrac.parallel.pencils import Pencils
from parfrac.problem.axis import Axis


class EndMeter:
    """Moments are this rank's part, and what leaves is indexed by 2 axis + side."""

    def __init__(
        self, axes: Sequence[Axis], pencils: Pencils, fluxes: Sequence[Array] | None = None
    ) -> None:
        """`fluxes` are each axis' l, if its solves do not take the exact weights."""
        self._pencils, self._dimension = pencils, len(axes)
        self.rows = [
            np.vstack([axis.free_widths, own * (axis.free_widths > 0)])
            for axis, own in zip(axes, fluxes or map(end_fluxes, axes), strict=True)
        ]
        self._narrow = [rows.astype(pencils.dtype) for rows in self.rows]

    def moments(self, field: Field) -> Array:
        pieces = self._pencils.pieces(field)
        return sum((self.of_piece(piece, field.part(piece)) for piece in pieces), self.zeros())

    def zeros(self) -> Array:
        return np.zeros([3] * self._dimension)

    def of_piece(self, piece: Box, values: Array) -> Array:
        # The longest axis goes first, which leaves the least for the others.
        first = max(range(values.ndim), key=lambda index: (values.shape[index], index))
        reduced = self._narrow[first][:, piece[first]] @ lines_along(values, first)
        shape = [3 if index == first else size for index, size in enumerate(values.shape)]
        moments = (
            reduced.T.reshape(shape, order="F") if first else reduced.reshape(shape, order="F")
        )
        for index in {*range(values.ndim)} - {first}:
            moments = (moments.swapaxes(index, -1) @ self.rows[index][:, piece[index]].T).swapaxes(
                index, -1
            )
        return np.asarray(moments)

    def of_addends(self, addends: Sequence[Addend], layout: int) -> Array:
        total = self.zeros()
        for addend in addends:
            if isinstance(addend, Separable):
                total += self.of_products(addend.factors).sum(axis=0) * self._pencils.team.is_root
            for piece in () if isinstance(addend, Separable) else self._pencils.pieces_in(layout):
                values, scratch = (
                    np.zeros(shape_of(piece), self._pencils.dtype, "F") for _ in "12"
                )
                addend.add_to(values, piece, scratch)
                total += self.of_piece(piece, values)
        return total

    def of_products(self, factors: Sequence[Array]) -> Array:
        """The whole moments of each; a factor is indexed [product, unknown]."""
        each = (factor @ rows.T for factor, rows in zip(factors, self.rows, strict=True))
        return np.asarray(reduce(partial(np.einsum, "p...,pk->p...k"), each))

    def weightings(self) -> dict[int, list[Array]]:
        """The rate at which mass leaves by each end, if any does."""
        widths = [rows[0] for rows in self.rows]
        return {
            2 * index + side: [*widths[:index], rows[1 + side], *widths[index + 1 :]]
            for index, rows in enumerate(self.rows)
            for side in (0, 1)
            if rows[1 + side].any()
        }

    def summed(self, parts: Array) -> Array:
        """Over the ranks."""
        return self._pencils.team.sum(parts)

    def first_order(self, moments: Array) -> Array:
        """The rate at which mass leaves."""
        return self.shares(moments, 0.0)

    def shares(self, moments: Array, time: float) -> Array:
        """Each end's part of (the product over the axes of (w + time (l_low + l_high)) - w) / time.

        A term with several ends in it is shared out among them evenly.
        """
        weights = _sharing(self._dimension, time)
        return np.asarray(weights @ moments.ravel())


class Reading:
    """An addend that adds nothing. It takes the moments of each piece while that is in cache."""

    def __init__(self, meter: EndMeter) -> None:
        self._meter, self._parts = meter, list[Array]()

    def add_to(self, out: Array, piece: Box, scratch: Array) -> None:
        self._parts.append(self._meter.of_piece(piece, out))

    def moments_of(self, field: Field) -> Array:
        """Of the field that the pass has made."""
        return np.sum(self._parts, axis=0) if self._parts else self._meter.moments(field)


@lru_cache(maxsize=16)
def _sharing(dimension: int, time: float) -> Array:
    picks = np.indices([3] * dimension).reshape(dimension, -1)
    count = np.maximum((picks > 0).sum(axis=0), 1)
    is_in = (picks[:, None] == np.array([[1], [2]])).reshape(2 * dimension, -1)
    return np.asarray(is_in * time ** (count - 1.0) / count)
