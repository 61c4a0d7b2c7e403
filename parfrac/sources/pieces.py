"""A function of time as polynomials on pieces, and the search for pieces that resolve it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from parfrac.arrays import Array
from parfrac.lines.gauss import POINTS, TO_LEGENDRE, nodes_in


@dataclass(frozen=True)
class Pieces:
    """Legendre coefficients, indexed [piece, degree, component], between sorted edges."""

    edges: Array
    coefficients: Array

    def __call__(self, times: Array) -> Array:
        """The values, with the components along a new last axis."""
        at = np.searchsorted(self.edges[1:-1], times, side="right")
        low, high = self.edges[at], self.edges[at + 1]
        basis = legendre.legvander(2 * (times - low) / (high - low) - 1, POINTS - 1)
        return np.asarray(np.einsum("...d,...dc->...c", basis, self.coefficients[at]))

    @property
    def sizes(self) -> Array:
        """For each component, about the integral of its absolute value."""
        return np.asarray(np.diff(self.edges) @ np.abs(self.coefficients).max(axis=1))


class Effort(NamedTuple):
    """How hard to look at a function, which depends on what an evaluation costs."""

    tolerance: float
    most_pieces: int
    # Extra samples at these fractions of a piece from its ends show what hides between the end
    # and the first Gauss point.
    near_ends: tuple[float, ...]


class Survey(NamedTuple):
    """What a search found."""

    pieces: Pieces
    jumps: Array
    misfits: Array  # for each piece, the share of the whole integral that is still in doubt


def survey(function: Callable[[Array], Array], edges: Array, effort: Effort) -> Survey:
    """Halve pieces until a polynomial fits on each. Values that are not finite count as 0."""
    low, high = edges[:-1], edges[1:]
    near = np.array(effort.near_ends)
    checks = np.concatenate([near, 1 - near])
    at_checks = legendre.legvander(2 * checks - 1, POINTS - 1)
    found: list[tuple[Array, ...]] = []
    settled, allowed = np.zeros(1), effort.most_pieces
    while len(low):
        width, margin = (high - low)[:, None], 8 * np.spacing(np.maximum(-low, high))[:, None]
        times = np.hstack([nodes_in(low, high)[0], low[:, None] + width * checks])
        times = np.minimum(np.maximum(times, low[:, None] + margin), high[:, None] - margin)
        with np.errstate(all="ignore"):
            values = np.nan_to_num(function(times), nan=0, posinf=0, neginf=0)
        values = values.reshape(*times.shape, -1)
        coefficients = TO_LEGENDRE @ values[:, :POINTS]
        misfit = np.abs(at_checks @ coefficients - values[:, POINTS:]).max(axis=1)
        misfit = np.maximum(misfit, np.abs(coefficients[:, -1]))
        sizes = width * np.abs(values[:, :POINTS]).mean(axis=1)
        whole = settled + sizes.sum(axis=0) + np.finfo(float).tiny
        fits = misfit <= effort.tolerance * np.abs(values).max(axis=1)
        # The times themselves are rounded, which shows in the values of a steep function.
        fits |= misfit * width <= 4 * margin * np.ptp(values[:, :POINTS], axis=1)
        is_done = (fits | (misfit * width <= 0.01 * effort.tolerance * whole)).all(axis=1)
        is_done |= width[:, 0] < np.maximum(4 * margin[:, 0], 1e-40 * (edges[-1] - edges[0]))
        allowed -= 2 * int(np.count_nonzero(~is_done))
        is_done |= allowed < 0
        doubt = np.where(fits, 0, misfit * width)
        found.append(tuple(a[is_done] for a in (low, high, coefficients, doubt, misfit)))
        settled = settled + sizes[is_done].sum(axis=0)
        low, high = low[~is_done], high[~is_done]
        middle = (low + high) / 2
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])

    columns = [np.concatenate(column) for column in zip(*found, strict=True)]
    low, high, coefficients, doubt, misfit = (c[np.argsort(columns[0])] for c in columns)
    is_jump = (misfit > 1e-6 * np.abs(coefficients).max(axis=(0, 1))).any(axis=1)
    is_jump &= high - low < 1e3 * effort.tolerance * (edges[-1] - edges[0])
    return Survey(
        Pieces(np.append(low, edges[-1]), coefficients),
        (low + high)[is_jump] / 2,
        (doubt / (settled + doubt.sum(axis=0) + np.finfo(float).tiny)).max(axis=1),
    )
