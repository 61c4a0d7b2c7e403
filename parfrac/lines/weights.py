"""The stencils for a left Riemann-Liouville derivative of order a, 1 < a <= 2.

Each is h^-a sum_l w_l u[i + shift - l]. The right derivative is its mirror image.
"""

import decimal
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from parfrac.arrays import Array

Complex: TypeAlias = NDArray[np.complex128]

_SERIES_FROM = 16
_ALIAS_TERMS = 100


def paper_weights(order: float, count: int) -> Array:
    """g_l of Deng and Chen's (2.3): the fourth difference of l^(3-a), centred on l - 1.

    In floats that difference cancels to nothing by l = 20000. So the first weights are taken in
    60 digits, and the rest from the difference's series in 1/(l-1), whose terms share one sign.
    """
    weights = np.empty(max(count, _SERIES_FROM))
    weights[:_SERIES_FROM] = _first_weights(order)

    centre = np.arange(_SERIES_FROM, len(weights)) - 1.0
    binomials = np.cumprod([((3 - k) - order) / (k + 1) for k in range(28)])  # C(3-a, 1), ...
    series = [binomials[k - 1] * (2.0 ** (k + 1) - 8) for k in range(4, 29, 2)]
    weights[_SERIES_FROM:] = np.polyval(series[::-1], centre**-2) * centre**-order / centre
    return weights[:count]


@lru_cache(maxsize=64)
def _first_weights(order: float) -> tuple[float, ...]:
    with decimal.localcontext(decimal.Context(prec=60)):
        exponent = 3 - decimal.Decimal(order)
        powers = [decimal.Decimal(0), decimal.Decimal(1)]
        for k in range(2, _SERIES_FROM + 1):  # such powers are slow, so only primes get their own
            factor = next(f for f in range(2, k + 1) if k % f == 0)
            powers.append(k**exponent if factor == k else powers[factor] * powers[k // factor])
        powers[:0] = powers[:1] * 3
        return tuple(
            float(sum(c * powers[index + k] for k, c in enumerate((1, -4, 6, -4, 1))))
            for index in range(_SERIES_FROM)
        )


def _paper_symbol(order: float, s: Complex) -> Complex:
    # Poisson's summation gives (2 sinh(s/2))^4 times the sum over m of (s + 2 pi i m)^(a-4).
    # All but m = 0 make a power series in s / (2 pi), which serves up to abs(s) = 4.
    powers = np.arange(4, 4 + _ALIAS_TERMS, dtype=float) - order
    binomials = np.cumprod([1, *(-powers[:-1] / np.arange(1, _ALIAS_TERMS))])
    series = 2 * np.cos(np.pi / 2 * powers) * binomials * _zeta(powers)
    aliases = (2 * np.pi) ** (order - 4) * np.polyval(series[::-1], s / (2 * np.pi))
    sinh_ratio = np.sinc(s / (2j * np.pi))  # sinh(s/2) / (s/2), safe at 0
    return np.asarray(sinh_ratio**4 * (s**order + s**4 * aliases))


def _zeta(p: Array) -> Array:
    """Riemann's function for p >= 2, its tail by the Euler-Maclaurin formula about midpoints."""
    edge = 64.5
    tail = edge / (p - 1) - p / (24 * edge) + 7 * p * (p + 1) * (p + 2) / (5760 * edge**3)
    return np.asarray((np.arange(64.0, 0, -1)[:, None] ** -p).sum(axis=0) + edge**-p * tail)


def grunwald_weights(order: float, count: int) -> Array:
    """The coefficients of (1 - z)^a; all but the second are at least 0."""
    indices = np.arange(1, count)
    return np.concatenate([[1.0], np.cumprod((indices - 1 - order) / indices)])


def _grunwald_symbol(order: float, s: Complex) -> Complex:
    return np.asarray(np.exp(s) * (-np.expm1(-s)) ** order)


def _fourth_order_filter(a: float) -> Array:
    """Three shifted Grunwald sums, weighted, and a correction of their h^2 error."""
    c = (4 + a - a**2) / 24
    shifts = [(a**2 + 3 * a + 2) / 12, (4 - a**2) / 6, (a**2 - 3 * a + 2) / 12]
    return np.asarray(np.convolve(shifts, [-c, 1 + 2 * c, -c]), dtype=float)


def _fourth_order_weights(order: float, count: int) -> Array:
    weights = np.convolve(grunwald_weights(order, count), _fourth_order_filter(order))
    return np.asarray(weights[:count], dtype=float)


def _fourth_order_symbol(order: float, s: Complex) -> Complex:
    filtered = np.polyval(_fourth_order_filter(order)[::-1], np.exp(-s))
    return np.asarray(np.exp(s) * _grunwald_symbol(order, s) * filtered)


@dataclass(frozen=True)
class Stencil:
    """A way to difference the fractional derivative, with the advection that goes with it."""

    accuracy: int  # its order in h
    shift: int
    weights: Callable[[float, int], Array]
    # The whole sum of w_l exp((shift - l) s), close to s^a; for tempering and periodic ends.
    symbol: Callable[[float, Complex], Complex]
    # u at the face after node i, from nodes i + offset, for a flow toward larger x.
    face_value: dict[int, float]
    # The running sums of the weights, from the third on, are in proportion to the integral of this
    # times exp(-rate l) over log(rate).
    tail_density: Callable[[float, Array], Array] = lambda order, rate: (
        (-np.expm1(-rate)) ** 3 * rate ** (order - 3)
    )


STENCILS = {
    "second-order": Stencil(
        accuracy=2,
        shift=1,
        weights=lambda order, count: paper_weights(order, count) / math.gamma(4 - order),
        symbol=_paper_symbol,
        face_value={0: 1 / 2, 1: 1 / 2},
    ),
    "grunwald": Stencil(
        accuracy=1,
        shift=1,
        weights=grunwald_weights,
        symbol=_grunwald_symbol,
        face_value={0: 1.0},
        tail_density=lambda order, rate: np.expm1(rate) ** (order - 1) * np.exp(-2 * rate) * rate,
    ),
    "fourth-order": Stencil(
        accuracy=4,
        shift=2,
        weights=_fourth_order_weights,
        symbol=_fourth_order_symbol,
        face_value={-1: -1 / 12, 0: 7 / 12, 1: 7 / 12, 2: -1 / 12},
    ),
}
