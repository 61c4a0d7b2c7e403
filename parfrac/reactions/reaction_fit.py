"""A half step of a reaction in u alone, as a polynomial that equals it to round-off.

The half step is one smooth function of u, the same at every node. Over a short step it is close to
a low polynomial, which takes fewer passes than two evaluations of the reaction and an exponential.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from parfrac.arrays import Array

_MOST_TERMS = 16
_NODES = 2 * _MOST_TERMS
_ROOTS = chebyshev.chebpts1(_NODES)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_ROOTS, _NODES - 1))
_CHECKS = np.concatenate([np.linspace(0, 1, 200), np.geomspace(1e-12, 1e-2, 24)])
_SMALLEST_RANGE = 2.0**-40


class FittedChange:
    """`change(u)` is the plain half step's change, and NaN wherever that is at all stiff."""

    def __init__(self, change: Callable[[Array], Array]) -> None:
        self._change, self._at_zero = change, float(change(np.zeros(1))[0])
        self._fits: dict[tuple[float, float], list[float] | None] = {}

    def into(self, out: Array, u: Array, least: float, most: float) -> bool:
        """Put the change of `u` into `out`; False if no polynomial fits between these values."""
        if not math.isfinite(most - least + self._at_zero):
            return False
        # A few ranges serve all pieces, and the far tails need hardly any terms.
        size = 2 ** (math.ceil(2 * math.log2(max(most, -least, _SMALLEST_RANGE))) / 2)
        span = (0 if least >= 0 else -size / 64 if least >= -size / 64 else -size, size)
        if span not in self._fits:
            self._fits[span] = self._fit(*span, 4 * float(np.finfo(u.dtype).eps))
        if (coefficients := self._fits[span]) is None:
            return False
        np.multiply(u, coefficients[-1], out=out)
        for coefficient in coefficients[-2::-1]:
            out += coefficient
            out *= u
        if self._at_zero:
            out += self._at_zero
        return True

    def _fit(self, low: float, high: float, tolerance: float) -> list[float] | None:
        """Polynomial coefficients of the change divided by u, so small values keep their digits."""
        nodes = low + (high - low) * (1 + _ROOTS) / 2
        series = _TO_CHEBYSHEV @ ((self._change(nodes) - self._at_zero) / nodes)
        allowed = tolerance * (1 + abs(self._at_zero) / high)
        terms = 1 + max(np.flatnonzero(~(np.abs(series) <= allowed / 2)), default=0)
        if terms > _MOST_TERMS:
            return None
        fitted = Chebyshev(series[:terms], (low, high)).convert(kind=Polynomial)
        u = np.concatenate([low * _CHECKS, high * _CHECKS])
        gaps = np.abs(self._at_zero + u * fitted(u) - self._change(u))
        is_equal = (gaps <= tolerance * (np.abs(u) + abs(self._at_zero))).all()
        return list(map(float, fitted.coef)) if is_equal else None
