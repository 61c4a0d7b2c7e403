"""The dense matrix L of one axis: u_t = L u on the unknowns of any grid line."""

import numpy as np

from parfrac.arrays import Array, pieces
from parfrac.lines.convolutions import convolutions_of
from parfrac.problem.axis import Axis

_ENTRIES_AT_ONCE = 1 << 16


def line_matrix(axis: Axis, factor: float = 1.0) -> Array:
    """`factor` L."""
    size = len(axis.points)
    matrix, whole = np.zeros((size, size)), slice(0, size)
    for part in convolutions_of(axis, factor):
        for (rows,) in pieces((whole,), _ENTRIES_AT_ONCE // size):
            matrix[rows] += part.block(rows, whole)
    return matrix
