"""The functions of a line matrix that the schemes step with."""

import math

import numpy as np
import scipy  # its submodules load on first use, which keeps refusals quick

from parfrac.arrays import Array
from parfrac.errors import InputError
from parfrac.lines import products
from parfrac.lines.convolutions import convolutions_of
from parfrac.lines.dense import line_matrix
from parfrac.lines.products import LineProduct, affine
from parfrac.overrides import OVERRIDES
from parfrac.problem.axis import Axis

# Beyond this norm of step L, its round-off swamps the modes that change slowly.
STIFFEST = 1e12
# The most that a squaring may change an exponential in which all motion has died away.
_SETTLED = 1e-9
# On longer lines, the signs of a sample of the entries stand for all.
_ALL_SIGNS_UP_TO = 2048


def resolvent(axis: Axis, step: float, shift: float = 0.0) -> Array:
    """S = (I - step (L + shift) / 2)^-1."""
    matrix, diagonal = line_matrix(axis, -step / 2), 1 - step * shift / 2
    matrix[np.diag_indices(len(matrix))] += diagonal
    lapack = scipy.linalg.lapack
    # Transposed, since LAPACK overwrites only a column-major matrix.
    norm = lapack.dlange("1", matrix.T)
    factors, pivots, is_singular = lapack.dgetrf(matrix.T, overwrite_a=True)
    if is_singular or not lapack.dgecon(factors, norm)[0] * STIFFEST > 1:
        raise too_long_a_step()
    room = int(lapack.dgetri_lwork(len(matrix))[0])
    inverse = lapack.dgetri(factors, pivots, lwork=room, overwrite_lu=True)[0].T
    return keep_mass(axis, inverse, 1 / diagonal)


def too_long_a_step() -> InputError:
    """The refusal of a step that double precision cannot carry."""
    return InputError(
        "it is so long for these coefficients and cells that round-off would swamp the result; "
        "use a shorter one, or check the coefficients' units",
        "step",
    )


def exponential(axis: Axis, step: float) -> Array:
    """exp(step L). A step so long that round-off would matter must have reached a steady state."""
    matrix = line_matrix(axis, step)
    is_signed = axis.stencil == "grunwald" and not _is_negative_off_diagonal(matrix)
    squarings = _halvings(matrix, STIFFEST)
    matrix /= 2.0**squarings
    with np.errstate(all="ignore"):
        result: Array = scipy.linalg.expm(matrix)
        if is_signed:
            np.maximum(result, 0, out=result)  # what is below 0 is round-off
        keep_mass(axis, result)
        for _ in range(squarings):
            before, result = result, keep_mass(axis, result @ result)
            if not np.abs(result - before).sum(axis=0).max() <= _SETTLED:
                raise too_long_a_step()
    return result


def phi(axis: Axis, step: float, rate: float = 0.0) -> Array:
    """phi(Z) = (exp(Z) - I) / Z at Z = step (L + rate), by a Taylor sum and doubling.

    SciPy gives it only through the exponential of a matrix twice the size, at 8 times the cost.
    """
    matrix = affine(line_matrix(axis, step), 1, step * rate)
    if _halvings(matrix, STIFFEST):
        resolvent(axis, step, min(rate, 0))  # refuses if any mode is slow enough to be swamped
    doublings = _halvings(matrix, 1 / 16)
    matrix /= 2.0**doublings
    result = affine(matrix, 1 / 9, 1)
    for denominator in range(8, 1, -1):
        result = affine(matrix @ result, 1 / denominator, 1)
    excess = matrix @ result  # exp(Z) - I, which stays accurate while Z is small
    for _ in range(doublings):
        result += result @ excess / 2
        excess = excess @ affine(excess, 1, 2)
    if keeps_sign(axis):
        np.maximum(result, 0, out=result)
    return result if rate else keep_mass(axis, result)


def keep_mass(axis: Axis, matrix: Array, at_rest: float = 1.0) -> Array:
    """Remove the round-off, which grows with the step, from what a function of L leaves alone.

    That is the mass, or on other periodic axes a constant field. `at_rest` is the function at 0.
    """
    if axis.conserves_mass:
        matrix *= at_rest * axis.widths / (axis.widths @ matrix)
    elif axis.is_periodic:
        matrix *= at_rest / matrix.sum(axis=1, keepdims=True)
    return matrix


def keeps_sign(axis: Axis) -> bool:
    """Whether a Grunwald matrix is nowhere negative off its diagonal, as it is meant to be."""
    if axis.stencil != "grunwald":
        return False
    size = len(axis.points)
    if size <= _ALL_SIGNS_UP_TO and not OVERRIDES.finds_few_signs:
        return not _is_negative_off_diagonal(line_matrix(axis))
    # A row's entries change sign once on each side: the end columns and a few diagonals show it.
    parts, rows = convolutions_of(axis), np.arange(size)
    gaps = [sign << power for sign in (1, -1) for power in range((size - 1).bit_length())]
    diagonal = sum(part.entries(rows, rows) for part in parts)
    for gap in (None, *gaps):
        columns = np.array([[0], [size - 1]]) if gap is None else (rows + gap) % size
        entries = sum(part.entries(rows, columns) for part in parts)
        if np.any((entries < -1e-13 * np.abs(diagonal).max()) & (rows != columns)):
            return False
    return True


def prepare(axis: Axis, matrix: Array, compress: bool) -> LineProduct:
    """A function of the axis' matrix, ready to apply, and still conserving mass if it did."""
    return products.prepare(matrix, compress, axis.widths if axis.conserves_mass else None)


def _is_negative_off_diagonal(matrix: Array) -> bool:
    negative = matrix < -1e-13 * np.abs(matrix.diagonal()).max()
    np.fill_diagonal(negative, False)
    return bool(negative.any())


def _halvings(matrix: Array, norm: float) -> int:
    """How often a matrix must be halved to have at most this norm."""
    return math.ceil(math.log2(max(np.abs(matrix).sum(axis=0).max() / norm, 1)))
