"""The few points of a stretch of a line through which it deals with all the rest.

Beyond its first few entries, every kernel is a blend of tempered power laws. So what reaches a
stretch from outside is such a blend too, and its values at a few dozen points, crowded toward the
edge, give it everywhere. Those points depend neither on the coefficients nor on where it lies.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use, which keeps refusals quick

from parfrac.arrays import Array
from parfrac.geometry.points import Indices
from parfrac.lines.convolutions import Side
from parfrac.lines.kernels import cell_tempering
from parfrac.lines.weights import STENCILS
from parfrac.problem.axis import Axis

_TOLERANCE = 1e-14
_GAPS_AN_E_FOLD = 5


class Skeleton(NamedTuple):
    """Some of the candidate points, and the matrix that gives values at all from those at them."""

    points: Indices
    interpolation: Array


def choose_skeleton(axis: Axis, candidates: Indices, sides: Sequence[Side]) -> Skeleton:
    """For kernels that decay from the `sides`, and for any values right at the two edges."""
    kept = 2 * STENCILS[axis.stencil].shift  # the first entries of a kernel follow no rule
    low, high = candidates.min() + kept, candidates.max() - kept
    is_inner = (low <= candidates) & (candidates <= high)
    inner, ends = np.flatnonzero(is_inner), np.flatnonzero(~is_inner)
    depths = [candidates[inner] - low if s == "left" else high - candidates[inner] for s in sides]
    chosen, weights = inner[:0], np.zeros((len(inner), 0))
    if sides and axis.order < 2:
        chosen, weights = _interpolating(depths, cell_tempering(axis))
    interpolation = np.zeros((len(candidates), len(ends) + len(chosen)))
    interpolation[ends, np.arange(len(ends))] = 1
    interpolation[inner, len(ends) :] = weights
    return Skeleton(candidates[np.concatenate([ends, inner[chosen]])], interpolation)


def _interpolating(depths: list[Indices], decay: float) -> tuple[Indices, Array]:
    """An interpolative decomposition, by pivoted QR, of the laws that start at every distance."""
    nearest, furthest = 0.25, 100 * np.max(depths)
    count = round(_GAPS_AN_E_FOLD * math.log(furthest / nearest))
    gaps = np.geomspace(nearest, furthest, count)[:, None]
    # Deep points count for more, since each stands for many and the kernel is small there.
    emphasis = 1.0 + np.min(depths, axis=0)
    samples = np.vstack([emphasis * np.exp(-decay * d) / (d + gaps) ** 2 for d in depths])
    samples /= samples.max(axis=1, keepdims=True)
    triangle, order = scipy.linalg.qr(samples, mode="r", pivoting=True, check_finite=False)
    rank = int(np.sum(np.abs(triangle.diagonal()) > _TOLERANCE))
    chosen, weights = order[:rank], np.empty((len(order), rank))
    weights[chosen] = np.eye(rank)
    weights[order[rank:]] = scipy.linalg.solve_triangular(
        triangle[:rank, :rank], triangle[:rank, rank:], check_finite=False
    ).T
    return chosen, weights * (emphasis[chosen] / emphasis[:, None])
