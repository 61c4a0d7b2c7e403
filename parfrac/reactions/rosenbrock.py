"""Stiff reactions at some nodes, by the L-stable Rosenbrock pair of Shampine and Reichelt."""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from parfrac.arrays import Array

_TOLERANCE, _NEGLIGIBLE_SHARE, _MOST_STEPS = 1e-5, 1e-4, 3000
_GAMMA, _E32 = 1 / (2 + math.sqrt(2)), 6 + math.sqrt(2)

Where: TypeAlias = Mapping[str, Any]  # each node's coordinates, and the time
Rates: TypeAlias = Callable[[Array, Where], Array]


def integrate(rates: Rates, levels: Array, where: Where, duration: float) -> Array | None:
    """The levels, indexed [species, node], after a time in steps of each node's own.

    None if that takes too many steps, as it does where the solution blows up.
    """
    left = np.full(levels.shape[1], duration)
    lengths, going = left.copy(), np.arange(len(left))
    least = _NEGLIGIBLE_SHARE * np.abs(levels).max(axis=0)
    for _ in range(_MOST_STEPS):
        now, length = levels[:, going], np.minimum(lengths[going], left[going])
        try:
            reached, error = _step(rates, now, at_nodes(where, going), length, least[going])
        except np.linalg.LinAlgError:  # a growing mode has met the method's pole exactly
            lengths *= 0.9
            continue
        is_kept = error <= 1
        levels[:, going[is_kept]] = reached[:, is_kept]
        left[going] -= length * is_kept
        lengths[going] = length * np.clip(0.8 * np.nan_to_num(error, nan=1e9) ** (-1 / 3), 0.1, 5)
        if not len(going := going[left[going] > 0]):
            return levels
    return None


def _step(
    rates: Rates, levels: Array, where: Where, length: Array, least: Array
) -> tuple[Array, Array]:
    """One step from each node, and its error as a share of what is allowed."""
    first, count = rates(levels, where), len(levels)
    sizes = np.maximum(np.abs(levels), least)
    nudges = 1e-7 * np.where(sizes > 1e-290, sizes, np.abs(length * first).max(axis=0) + 1e-290)
    jacobians = np.empty((levels.shape[1], count, count))
    for column in range(count):
        nudged = levels.copy()
        nudged[column] += nudges[column]
        difference = rates(nudged, where) - first
        jacobians[..., column] = (difference / (nudged[column] - levels[column])).T
    matrices = np.eye(count) - _GAMMA * length[:, None, None] * np.nan_to_num(jacobians)
    inverses = np.linalg.inv(matrices)

    def solved(right: Array) -> Array:
        return np.asarray(np.einsum("nij,jn->in", inverses, right))

    k1 = solved(first)
    middle = rates(levels + length / 2 * k1, where)
    k2 = solved(middle - k1) + k1
    reached = levels + length * k2
    k3 = solved(rates(reached, where) - _E32 * (k2 - middle) - 2 * (k1 - first))
    sizes = np.maximum(sizes, np.abs(reached))
    allowed = _TOLERANCE * (sizes + _NEGLIGIBLE_SHARE * sizes.max(axis=0)) + 1e-290
    error = np.abs(length / 6 * (k1 - 2 * k2 + k3))
    # Monod's rate is the same on both sides of its drop to 0, so a step may not notice that.
    if (crossed := (levels > 0) & (reached < 0)).any():
        stops = crossed & (rates(np.where(crossed, 0, reached), where) >= 0)
        error = np.maximum(error, -reached * stops)
    return reached, (error / allowed).max(axis=0)


def at_nodes(where: Where, nodes: Any) -> Where:
    """The coordinates of some of the nodes; the time is the same for all."""
    return {name: value if name == "t" else value[nodes] for name, value in where.items()}
