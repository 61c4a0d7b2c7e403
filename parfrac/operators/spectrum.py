"""The eigenvalues of an axis' matrix, cheaply enough to look at before every run."""

import numpy as np
import scipy  # its submodules load on first use, which keeps refusals quick

from parfrac.arrays import Array
from parfrac.operators.line import line_matrix
from parfrac.operators.products import affine
from parfrac.operators.weights import Complex
from parfrac.problem.axis import Axis

# Beyond this many unknowns, all eigenvalues cost more than many steps do.
EXACT_UP_TO = 512
_VECTORS_A_POLE = 24
_POLES = 6


def eigenvalues(axis: Axis, exact: bool = False) -> Complex:
    """All eigenvalues of L, or for a long line Ritz values that trace them from end to end."""
    matrix = line_matrix(axis)
    if not exact and len(matrix) > EXACT_UP_TO and matrix.any():
        matrix = _projected(matrix)
    return np.asarray(np.linalg.eigvals(matrix), dtype=complex)


def modes_in(axis: Axis, line: Array) -> tuple[Complex, Array]:
    """All eigenvalues of L, and the peak of each one's part in `line`."""
    values, vectors = np.linalg.eig(line_matrix(axis))
    try:
        amounts = np.abs(np.linalg.solve(vectors, line)) * np.abs(vectors).max(axis=0)
    except np.linalg.LinAlgError:  # a defective matrix: any mode may be held in full
        amounts = np.ones(len(line))
    return values.astype(complex), amounts


def _projected(matrix: Array) -> Array:
    """L on a rational Krylov space whose poles span its scales, from the whole line to a cell."""
    size = len(matrix)
    largest = np.abs(matrix).sum(axis=1).max()
    basis = np.empty((_POLES * _VECTORS_A_POLE, size))
    vector = np.random.default_rng(0).standard_normal(size)
    for index, pole in enumerate(np.geomspace(largest / size**2, largest, _POLES)):
        factors = scipy.linalg.lu_factor(affine(matrix, -1, pole), overwrite_a=True)
        for row in range(index * _VECTORS_A_POLE, (index + 1) * _VECTORS_A_POLE):
            vector = scipy.linalg.lu_solve(factors, vector, check_finite=False)
            for _ in range(2):
                vector -= basis[:row] @ vector @ basis[:row]
            basis[row] = vector = vector / np.linalg.norm(vector)
    return np.asarray(basis @ matrix @ basis.T)
