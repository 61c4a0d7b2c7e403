"""The solve of a bundle's lines, all together, with no matrix of any one of them.

Each line is preconditioned by the pentadiagonal matrix that `rational` makes of it. That is so
close that plain corrections usually gain a factor of 30 each; where they do not, BiCGStab takes
over. Unless the lines are very stiff, both run in single precision and are refined in double.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from parfrac.arrays import Array
from parfrac.lines.varying import banded
from parfrac.lines.varying.bundle import Bands, Bundle
from parfrac.lines.varying.rational import Ratio, ratio_for
from parfrac.overrides import OVERRIDES

# On a line's residual, relative to its right side, both in the 2-norm.
TOLERANCE = 2e-11

# Single precision gains no more than this in a round, or that times the stiffness if it is more.
_SINGLE_GAIN, _SINGLE_GAIN_IF_STIFF = 2e-6, 1e-5
_STIFFEST_IN_SINGLE = 100
# The least gain that makes another round worth while.
_LEAST_GAIN = 0.03
_MOST_ROUNDS, _MOST_ITERATIONS = 10, 100
# Plain corrections go on while each leaves no more than this of the residual.
_QUICK = 0.4
# It keeps the tails of a pulse clear of subnormal numbers, which are slow on some processors.
_FLOOR = 1e-17


class NotConverged(Exception):
    """The residual of some line would not fall; the argument is where it stayed."""


def solve(bundle: Bundle, right: Array, stiffness: float) -> Array:
    """The solution for each line. `right` is used up."""
    assert bundle.bands is not None
    peaks = np.maximum(right.max(axis=0), -right.min(axis=0))
    if not peaks.any() or not np.isfinite(peaks).all():  # the solver reports a field gone bad
        return right
    peaks[peaks < 1e-290] = 1  # nothing worth solving for
    right /= peaks
    solution, residual = np.zeros_like(right), right
    sizes = _norms(right)
    allowed = TOLERANCE * np.maximum(sizes, 1)
    precision = np.float32 if bundle.tails and stiffness < _STIFFEST_IN_SINGLE else np.float64
    single_gain = max(_SINGLE_GAIN, _SINGLE_GAIN_IF_STIFF * stiffness)
    is_last_resort = False
    with np.errstate(all="ignore"):
        rounds, trusted = _Rounds(bundle, precision, stiffness, False), np.ones(len(sizes))
        for _ in range(4 if OVERRIDES.hurries_lines else _MOST_ROUNDS):
            wanted = allowed / np.maximum(sizes, allowed)
            within_reach = (
                np.maximum(wanted, single_gain) if precision is np.float32 else wanted / 2
            )
            step, gains = rounds.solve(residual, sizes, within_reach, residual is right)
            solution += step
            del step
            # A round's own residual is believed as far as a true one has borne out an earlier one.
            if ((gains <= wanted) & (2 * trusted <= wanted) | (wanted == 1)).all():
                break
            residual = bundle.product(solution)
            np.subtract(right, residual, out=residual)
            before, sizes = sizes, _norms(residual)
            trusted = np.where(sizes > allowed, sizes / before, 0)
            if (sizes <= allowed).all():
                break
            if not trusted.max() < _LEAST_GAIN:
                if (sizes <= np.maximum(allowed, _round_off(bundle, solution))).all():
                    break
                if is_last_resort and not trusted.max() < 0.5:
                    raise NotConverged(float(np.nan_to_num(sizes, nan=np.inf).max()))
                if not is_last_resort:  # start again, in double and with pivoting
                    is_last_resort, precision, solution = True, np.float64, np.zeros_like(right)
                    rounds = _Rounds(bundle, precision, stiffness, True)
                    residual, sizes, trusted = right, _norms(right), np.ones(len(sizes))
        else:
            raise NotConverged(float(sizes.max()))
    if bundle.walls is not None:  # a node between two walls is exactly as it was
        np.divide(
            right,
            bundle.bands.diagonal,
            out=solution,
            where=bundle.walls[1:] * bundle.walls[:-1] > 0,
        )
    solution *= peaks
    return solution


class _Rounds:
    """Approximate solves in one precision. They find z, and the solution is B z."""

    def __init__(
        self, bundle: Bundle, precision: type[np.floating], stiffness: float, must_pivot: bool
    ) -> None:
        assert bundle.bands is not None
        stencil, (size, count) = bundle.stencil, bundle.bands.diagonal.shape
        self._is_exact = not bundle.tails and not stencil.axis.is_periodic
        self._denominator, misses = None, []
        if bundle.tails:
            ratio = ratio_for(stencil, tuple(tail.sides for tail in bundle.tails), stiffness)
            bands, misses = _pentadiagonal(bundle, ratio, precision), ratio.misses
            columns = ratio.denominator.T[..., None].astype(precision)
            self._denominator = Bundle(stencil, Bands(*columns), [])
        else:
            bands = np.stack(bundle.bands, axis=1)
            bands[0, 0] = bands[-1, 2] = 0
        self._near = banded.factor(bands, must_pivot)
        # As a rule, all that a correction leaves is what the ratio misses of the tails.
        self._is_split = (
            bool(bundle.tails) and not stencil.axis.is_periodic and bundle.walls is None
        )
        tails = [
            tail._replace(
                matrix=(miss if self._is_split else tail.matrix).astype(precision, copy=False)
            )
            for tail, miss in zip(bundle.tails, misses, strict=True)
        ]
        rest = replace(bundle, bands=None if self._is_split else bundle.bands, tails=tails)
        self._rest = rest.mapped(lambda given: given.astype(precision, copy=False))
        self._fluxes = np.empty((size + 1, count), precision)

    def solve(
        self, right: Array, sizes: Array, wanted: Array, is_first: bool
    ) -> tuple[Array, Array]:
        """A solution, and by what factor each line's residual is thought to have fallen.

        The true residual is taken after a first round, so its last correction may go unchecked.
        """
        if self._is_exact:
            return self._near.solve(right), np.ones(len(sizes))
        r, left, total = (np.zeros_like(self._fluxes[1:]) for _ in range(3))
        np.multiply(right, 1 / np.where(sizes > 0, sizes, 1), out=r, casting="same_kind")
        r += _FLOOR
        goal, squares = wanted**2, np.full(len(sizes), np.inf)
        for _ in range(1 if OVERRIDES.hurries_lines else _MOST_ITERATIONS):
            z = self._correct(r, left)
            before, squares = squares, _dots(left, left)
            if not (squares <= np.maximum(_QUICK**2 * before, goal)).all():
                squares = self._bicgstab(r, total, goal)
                break
            total += z
            r, left = left, r
            if (squares <= goal).all():
                break
            if is_first and (squares**2 <= goal * np.minimum(before, 1)).all():
                total += self._near.solve(r)
                break
        if self._denominator:
            self._denominator.multiply(total, total := r, self._fluxes)
        return total * sizes, np.sqrt(squares)

    def _bicgstab(self, r: Array, total: Array, goal: Array) -> Array:
        """Add to `total` until the squares of the residual `r` fall to the goal; return them."""
        shadow, p, v, t = r.copy(), r.copy(), np.empty_like(r), np.empty_like(r)
        scratch = self._fluxes[:-1]
        squares = rho = _dots(r, r)
        for _ in range(1 if OVERRIDES.hurries_lines else _MOST_ITERATIONS):
            z = self._correct(p, v)
            alpha = _ratio(rho, _dots(shadow, np.subtract(p, v, out=v)), squares > goal)
            total += np.multiply(z, alpha, out=scratch)
            r -= np.multiply(v, alpha, out=scratch)
            if not ((squares := _dots(r, r)) > goal).any():
                break
            z = self._correct(r, t)
            omega = _ratio(_dots(np.subtract(r, t, out=t), r), _dots(t, t), squares > goal)
            total += np.multiply(z, omega, out=scratch)
            r -= np.multiply(t, omega, out=t)
            if not ((squares := _dots(r, r)) > goal).any():
                break
            last, rho = rho, _dots(shadow, r)
            p -= np.multiply(v, omega, out=v)
            p *= _ratio(rho, last, squares > goal) * _ratio(alpha, omega, squares > goal)
            p += r
        return squares

    def _correct(self, residual: Array, left: Array) -> Array:
        """The preconditioner's z for a residual; what it leaves of that goes to `left`."""
        z = self._near.solve(residual)
        if self._is_split:
            self._rest.multiply(z, left, self._fluxes)
        else:
            self._rest.multiply(
                self._denominator.product(z) if self._denominator else z, left, self._fluxes
            )
            np.subtract(residual, left, out=left)
        return z


def _pentadiagonal(bundle: Bundle, ratio: Ratio, precision: type[np.floating]) -> Array:
    """The matrices times B, with C for G B. Each row is a small matrix times its coefficients."""
    assert bundle.bands is not None
    stencil, size = bundle.stencil, bundle.stencil.size
    given, patterns = [*bundle.bands], []
    for offset, rows in enumerate(
        sliding_window_view(np.pad(ratio.denominator, [(1, 1), (0, 0)]), size, 0)
    ):
        patterns.append(np.pad(rows.T, [(0, 0), (offset, 2 - offset)]))
    for tail, numerator in zip(bundle.tails, ratio.numerators, strict=True):
        above, below = (
            np.pad(numerator[1:], [(0, 0), (1, 0)]),
            np.pad(numerator[:-1], [(0, 0), (0, 1)]),
        )
        above[stencil.held] = below[stencil.held] = 0
        given += (
            [tail.coefficient[1:], tail.coefficient[:-1]] if stencil.is_flux else [tail.coefficient]
        )
        patterns += [above, -below] if stencil.is_flux else [above - below]
    stacked = np.stack(given, axis=1, dtype=precision, casting="same_kind")
    return np.asarray(np.stack(patterns, axis=2, dtype=precision, casting="same_kind") @ stacked)


def _round_off(bundle: Bundle, solution: Array) -> Array:
    """The residual that the rounding of very stiff lines leaves to any solution."""
    assert bundle.bands is not None
    parts = (*bundle.bands, *(4 * tail.coefficient for tail in bundle.tails))
    largest = sum(np.abs(part).max(axis=0) for part in parts)
    # A band solve is backward stable, so it is believed on much stiffer lines than an iteration.
    most = 1e-6 if bundle.tails else 1e-2 * math.sqrt(len(solution))
    return np.minimum(4 * math.ulp(1) * largest * _norms(solution), most)


def _dots(one: Array, other: Array) -> Array:
    return np.asarray(np.einsum("il,il->l", one, other))


def _norms(values: Array) -> Array:
    return np.asarray(np.sqrt(_dots(values, values)))


def _ratio(above: Array, below: Array, is_wanted: NDArray[np.bool_]) -> Array:
    """0 for a line that is done or has broken down; the next round starts that one anew."""
    ratios = np.zeros_like(above)
    np.divide(above, below, out=ratios, where=is_wanted & (below != 0))
    return ratios
