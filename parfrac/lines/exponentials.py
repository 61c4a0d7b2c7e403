"""The tail of a flux kernel as a short sum of exponentials, sum of weight_k decay_k^l.

A power law is an integral of exponentials. Balanced truncation of that integral gives nearly the
fewest decays, and least squares gives their weights.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parfrac.arrays import Array
from parfrac.lines.kernels import cell_tempering
from parfrac.lines.uneven import Modes, modes_of
from parfrac.lines.weights import STENCILS
from parfrac.problem.axis import Axis

# Of one solve, as a share of the largest value.
TOLERANCE = 2e-9
MOST_TERMS = 64
# However little a far weight matters to a step, it is the tail of a plume.
_LOOSEST = 1e-7
_ROUND_OFF = 4e-16
_SAMPLES_AN_E_FOLD, _LEAST_REACH = 14, 48


class Accuracy(NamedTuple):
    """What a solve may err by, and the most that step d / h^a may be in it.

    Weights beyond the distance that a step spreads over matter less, and take fewer terms.
    """

    tolerance: float
    stiffness: float = math.inf


# With the same share for every weight, a solve errs by under a third of that share at any step.
AT_ANY_STEP = Accuracy(3e-8)
TO_ROUND_OFF = Accuracy(1e-14)


def fit(axis: Axis, tails: Sequence[Array], peak: float, accuracy: Accuracy) -> tuple[Array, Array]:
    """Decays, and weights indexed [tail, term], for some tails of a kernel with this peak.

    The first tail sets the scale. Entries that the rows of a matrix also take one by one are
    matched to round-off, which keeps the mass.
    """
    length, tempering = len(tails[0]), cell_tempering(axis)
    if axis.order == 2 or not length:
        return np.empty(0), np.empty((len(tails), 0))
    count = round(_SAMPLES_AN_E_FOLD * math.log(length + 1)) + 2
    at = np.unique(np.geomspace(1, length, count).round().astype(int)) - 1
    wanted = np.transpose([tail[at] for tail in tails])
    allowed = _share(axis, accuracy, at) * np.abs(wanted[:, 0]) + _ROUND_OFF * peak
    allowed[[0, -1] if axis.is_periodic else 0] = _ROUND_OFF * peak
    reach = max(_LEAST_REACH, min(length, 40 / (tempering or 1e-300)))
    speeds, directions = _principal_parts(axis, accuracy, reach)
    best = math.inf, np.empty(0), np.empty((len(tails), 0))
    for terms in range(min(len(at), round(math.log(reach))), min(MOST_TERMS, len(at)) + 1):
        losses = np.linalg.svd(directions[:terms] * np.sqrt(speeds), compute_uv=False) ** 2
        decays = np.maximum(1 - losses, 1e-4) * math.exp(-tempering)
        powers = decays ** at[:, None] / allowed[:, None]
        sizes = np.linalg.norm(powers, axis=0)
        weights = np.zeros((terms, len(tails)))
        inverse = np.linalg.pinv(powers / sizes, 1e-16) / sizes[:, None]
        for _ in range(2):  # the second round wins back what the heavy rows cost
            weights += inverse @ (wanted / allowed[:, None] - powers @ weights)
        error = np.abs(powers @ weights - wanted / allowed[:, None]).max()
        if error < best[0] / 1.5 or error <= 1:
            best = error, decays, weights.T
        if error <= 1 or terms > len(best[1]) + 3:  # round-off may stop it a little short
            break
    return best[1:]


def fit_between_nodes(axis: Axis, length: float, accuracy: Accuracy) -> Modes:
    """A few modes with the slope of an uneven axis' kernel, at any distance from 1 to `length`."""
    tempering = cell_tempering(axis)
    reach = max(_LEAST_REACH, min(length, 40 / (tempering or 1e-300)))
    plain = modes_of(axis.order, 0.0, reach).rates
    rates, weights = modes_of(axis.order, tempering, reach)
    plain, density = plain[plain < 45], (rates * weights)[plain < 45]
    at = np.geomspace(1, reach, round(_SAMPLES_AN_E_FOLD * math.log(reach)) + 2)
    wanted = np.exp(-np.outer(at, plain)) @ density
    allowed = _share(axis, accuracy, at) * wanted + _ROUND_OFF * wanted[0]
    samples = np.exp(-np.outer(at / 2, plain)) * np.sqrt(density) / np.sqrt(allowed)[:, None]
    directions, best = np.linalg.svd(samples)[2], (math.inf, np.empty(0), np.empty(0))
    for terms in range(round(math.log(reach)), MOST_TERMS - 1):
        few = np.linalg.svd(directions[:terms] * np.sqrt(plain), compute_uv=False) ** 2
        powers = np.exp(-np.outer(at, few)) / allowed[:, None]
        sizes = np.linalg.norm(powers, axis=0)
        slopes = np.linalg.lstsq(powers / sizes, wanted / allowed, rcond=1e-16)[0] / sizes
        if (error := np.abs(powers @ slopes - wanted / allowed).max()) < best[
            0
        ] / 1.2 or error <= 1:
            best = error, few + tempering, slopes
        if error <= 1 or terms > len(best[1]) + 4:
            break
    return Modes(best[1], best[2] / best[1])


def _share(axis: Axis, accuracy: Accuracy, at: Array | np.ndarray) -> Array:
    """The relative error that each weight of the tail may have."""
    # Near order 2 the whole tail is a small part of the operator.
    growth = (1 + (at + 2.0) ** axis.order / accuracy.stiffness) / (2 - axis.order)
    return np.asarray(np.minimum(accuracy.tolerance * growth, _LOOSEST))


def _principal_parts(axis: Axis, accuracy: Accuracy, length: float) -> tuple[Array, Array]:
    """1 - decay for many exponentials, and their blends in the order of importance."""
    rates = np.exp(np.arange(-math.log(length) - 14, 3.5, 0.25))
    speeds = -np.expm1(-rates)
    density = STENCILS[axis.stencil].tail_density(axis.order, rates)
    density[-1] /= 1 - density[-1] / density[-2]  # with all the faster ones
    density *= speeds / -np.expm1(-rates - cell_tempering(axis))
    if axis.is_periodic:
        density /= -np.expm1(-(rates + cell_tempering(axis)) * axis.cells)
    at = np.unique(np.geomspace(1, length / 2 + 1, 90).round()) - 1
    spacing = np.diff(at, append=at[-1] + 1)
    allowed = _share(axis, accuracy, 2 * at) * (np.exp(-2 * np.outer(at, rates)) @ density)
    emphasis = np.sqrt(spacing / (at + 1) / allowed)
    samples = emphasis[:, None] * np.exp(-np.outer(at, rates)) * np.sqrt(density)
    return speeds, np.linalg.svd(samples)[2]
