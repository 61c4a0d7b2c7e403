"""Many band matrices at once, factored: bands are indexed [row, offset, line], centred."""

from typing import Protocol

import numpy as np
import scipy

from parfrac.arrays import Array

# With fewer lines, the NumPy calls for each row cost more than LAPACK does for the whole.
_MANY_LINES = 96


class Banded(Protocol):
    """The factors. Entries that lie outside the matrices must be 0."""

    def solve(self, right: Array) -> Array:
        """The solution, indexed [row, line], which the next call may overwrite."""


def factor(bands: Array, must_pivot: bool) -> Banded:
    """`bands` is used up."""
    return _EndToEnd(bands) if must_pivot or bands.shape[2] < _MANY_LINES else _RowByRow(bands)


class _RowByRow:
    """Elimination with no pivoting, of one row of all the lines at a time."""

    def __init__(self, bands: Array) -> None:
        size, reach, count = len(bands), bands.shape[1] // 2, bands.shape[2]
        bands = np.ascontiguousarray(bands)
        spare, rows = np.empty((reach, count), bands.dtype), list(bands)
        _eliminate(bands)
        self._inverse = 1 / bands[:, reach]
        bands[:, :reach] *= self._inverse[:, None]
        padded = np.zeros((size + 2 * reach, count), bands.dtype)
        self._solution, self._spare, self._terms = padded[reach:-reach], spare, list(spare)
        own = list(enumerate(zip(rows, self._solution, strict=True)))
        # Down and then up: a row's factors, the rows that they multiply, and the row itself.
        self._steps = [(row[:reach], padded[i : i + reach], y) for i, (row, y) in own[1:]]
        self._steps += [
            (row[reach + 1 :], padded[i + reach + 1 : i + 2 * reach + 1], y)
            for i, (row, y) in own[-2::-1]
        ]

    def solve(self, right: Array) -> Array:
        np.multiply(right, self._inverse, self._solution)
        multiply, subtract, spare, terms = np.multiply, np.subtract, self._spare, self._terms
        for factors, known, row in self._steps:
            multiply(factors, known, spare)
            for term in terms:
                subtract(row, term, row)
        return self._solution


def _eliminate(bands: Array) -> None:
    """L and U in place, but for U's diagonal of ones. NumPy is quickest on plain vectors."""
    multiply, subtract, divide = np.multiply, np.subtract, np.divide
    width, spare = bands.shape[1], np.empty_like(bands[0, 0])
    entries, reach = list(bands.reshape(-1, bands.shape[2])), width // 2
    aheads = range(1, reach + 1)
    # From a pivot: a factor of L below it, one of U beside it, and the entry that they change.
    steps = [(i * (width - 1), j, i * (width - 1) + j) for i in aheads for j in aheads]
    for at in range(reach, len(entries), width):
        for ahead in aheads:
            divide(entries[at + ahead], entries[at], entries[at + ahead])
        for below, beside, changed in steps:
            if at + changed < len(entries):
                multiply(entries[at + below], entries[at + beside], spare)
                subtract(entries[at + changed], spare, entries[at + changed])


class _EndToEnd:
    """The lines as one long band matrix, for LAPACK."""

    def __init__(self, bands: Array) -> None:
        self._reach = reach = bands.shape[1] // 2
        by_offset = bands.transpose(1, 2, 0).reshape(2 * reach + 1, -1)
        packed = np.zeros((3 * reach + 1, by_offset.shape[1]), bands.dtype, order="F")
        for offset, band in enumerate(by_offset, -reach):
            packed[2 * reach - offset] = np.roll(band, offset)
        factorize, self._solve = scipy.linalg.get_lapack_funcs(("gbtrf", "gbtrs"), (packed,))
        self._factors, self._pivots, _ = factorize(packed, reach, reach, overwrite_ab=True)

    def solve(self, right: Array) -> Array:
        solution, _ = self._solve(
            self._factors, self._reach, self._reach, right.T.ravel(), self._pivots
        )
        return np.ascontiguousarray(solution.reshape(right.shape[::-1]).T)
