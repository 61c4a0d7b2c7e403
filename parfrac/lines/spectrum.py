"""The eigenvalues of an axis' matrix, cheaply enough to look at before every run."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy  # its submodules load on first use

from parfrac.arrays import Array
from parfrac.lines import long_lines
from parfrac.lines.convolutions import convolutions_of
from parfrac.lines.dense import line_matrix
from parfrac.lines.weights import Complex
from parfrac.problem.axis import Axis

# Beyond this many unknowns, all eigenvalues cost more than many steps do.
EXACT_UP_TO = 512
# Beyond this many they take minutes, and the estimate must serve even where they are asked for.
_AFFORDABLE = 4096
_VECTORS_A_POLE = 24
_POLES = 6


def eigenvalues(axis: Axis, exact: bool = False) -> Complex:
    """All eigenvalues of L, or for a long line Ritz values that trace them from end to end."""
    is_whole = len(axis.points) <= (_AFFORDABLE if exact else EXACT_UP_TO)
    matrix = line_matrix(axis)[axis.free, axis.free] if is_whole else _projected(axis)
    return np.asarray(np.linalg.eigvals(matrix), dtype=complex)


def modes_in(axis: Axis, line: Array) -> tuple[Complex, Array]:
    """All eigenvalues of L, and the peak of each one's part in `line`."""
    if len(line) > _AFFORDABLE:  # any mode may be held in full
        estimates = eigenvalues(axis)
        return estimates, np.ones(len(estimates))
    values, vectors = np.linalg.eig(line_matrix(axis)[axis.free, axis.free])
    line = line[axis.free]
    try:
        amounts = np.abs(np.linalg.solve(vectors, line)) * np.abs(vectors).max(axis=0)
    except np.linalg.LinAlgError:  # a defective matrix: any mode may be held in full
        amounts = np.ones(len(line))
    return values.astype(complex), amounts


def _projected(axis: Axis) -> Array:
    """L on a rational Krylov space whose poles span its scales, from the whole line to a cell."""
    size = len(axis.points)
    largest = sum(2 * part.norm for part in convolutions_of(axis))
    if not largest:
        return np.zeros((1, 1))
    basis = np.empty((_POLES * _VECTORS_A_POLE, size))
    vector = np.random.default_rng(0).standard_normal((size, 1))
    vector[axis.held] = 0
    matrix, cells = line_matrix(axis) if axis.cluster else None, np.ptp(axis.range) / axis.spacing
    smallest = largest / (size if matrix is None else cells) ** axis.order
    for index, pole in enumerate(np.geomspace(smallest, largest, _POLES)):
        if matrix is None:
            solve: Callable[[Array], Array] = long_lines.resolvent(axis, 2 / pole).matrix
        else:
            factors = scipy.linalg.lu_factor(np.eye(size) - matrix / pole, overwrite_a=True)
            solve = partial(scipy.linalg.lu_solve, factors, check_finite=False)
        for row in range(index * _VECTORS_A_POLE, (index + 1) * _VECTORS_A_POLE):
            vector = solve(vector)
            for _ in range(2):
                vector -= basis[:row].T @ (basis[:row] @ vector)
            vector /= np.linalg.norm(vector)
            basis[row] = vector[:, 0]
    if matrix is not None:
        return np.asarray(basis @ matrix @ basis.T)
    multiply = long_lines.explicit(axis, 2).matrix
    return np.hstack([basis @ multiply(row[:, None]) for row in basis])
