"""Linear reactions among species, as one small matrix before a step and one after it.

With K the rates times the step, Q = (exp(K) - I) / K comes after and Q^-1 exp(K) before. Together
they are exp(K), so the masses in a closed box are exact at any step. A source enters between them
and meets Q alone, which is just what happens to a steady release during the step.

That cannot tell where a short-lived species goes within a step. Where this matters, and the species
can take turns, `relaxing.py` is used instead.
"""

import graphlib
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from parfrac.arrays import Array
from parfrac.errors import InputError, RunError
from parfrac.parallel.distributed import Field
from parfrac.problem.equation import Problem
from parfrac.reactions.stacking import combine_linearly

# Beyond this turn in one step, an oscillating mode's Q comes close to being singular.
_MOST_RADIANS = 3.0
# A rate times the step beyond which splitting errs more than the steps themselves do.
_FAST = 0.25
_TAYLOR_TERMS, _MOST_EXCHANGES = 16, 1e13


class Mixing:
    """For steps of one length; `exponent` is K, indexed [gaining species, given species]."""

    def __init__(self, problem: Problem, exponent: Array) -> None:
        self._problem, modes = problem, np.linalg.eigvals(exponent)
        if modes.real.max() > 700:
            raise RunError("the reactions grow past 1e308 within a step; check their signs")
        if (np.abs(modes.imag) > np.maximum(_MOST_RADIANS, -modes.real)).any():
            self._before = self._after = _exponential(exponent / 2)
            return
        whole, self._after, _ = responses(exponent)
        self._before = np.linalg.solve(self._after, whole)

    def half_step(self, fields: Sequence[Field], start: float, is_first: bool) -> Array:
        """Take it in place, and return this rank's part of the mass that each field gains."""
        matrix = self._before if is_first else self._after
        masses = combine_linearly(matrix, fields, fields, self._problem)
        return np.asarray(matrix @ masses - masses)

    def check(self) -> None:
        """No step is too long for linear reactions."""


def responses(exponent: Array) -> Array:
    """exp(t exponent) at t = 1, its mean up to there, and the mean of its integral."""
    count = len(exponent)
    block = np.eye(3 * count, k=count)
    block[:count, :count] = exponent
    return np.array(np.hsplit(_exponential(block)[:count], 3))


def _exponential(matrix: Array) -> Array:
    """By scaling and squaring, with slow rates kept beside ones that are 1e16 times as fast.

    Scaled down, a slow rate vanishes when it is added to 1. So the diagonal is also held less 1.
    """
    squarings = max(0, math.frexp(np.abs(matrix).sum(axis=0).max())[1] + 1)
    small, off = np.ldexp(matrix, -squarings), np.zeros_like(matrix)
    for term in range(_TAYLOR_TERMS, 0, -1):
        off = (small + small @ off) / term
    less_one = off.diagonal().copy()
    diagonal = 1 + less_one
    np.fill_diagonal(off, 0)
    for _ in range(squarings):
        off = off @ off + off * np.add.outer(diagonal, diagonal)
        less_one = less_one * (1 + diagonal) + off.diagonal()
        diagonal = np.where(less_one > -0.5, 1 + less_one, diagonal**2 + off.diagonal())
        np.fill_diagonal(off, 0)
    return off + np.diag(diagonal)


def refuse_lost_rates(names: Sequence[str], exponent: Array) -> None:
    """Refuse exchange so fast that its round-off makes mass; `exponent` is for the whole run."""
    feeds = _through_others(np.abs(exponent) > _MOST_EXCHANGES)
    if looped := [name for name, row in zip(names, feeds & feeds.T, strict=True) if row.sum() > 1]:
        raise InputError(
            f"{' and '.join(looped)} exchange over {_MOST_EXCHANGES:g} times in the run, so "
            "round-off would hide slower changes; lower those rates alike, which keeps the "
            "equilibrium, or use a retardation",
            "species",
        )


def _through_others(feeds: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Which species feeds which, by any path. Each counts as feeding itself."""
    feeds = feeds | np.eye(len(feeds), dtype=bool)
    for _ in range(len(feeds).bit_length()):
        feeds = feeds @ feeds
    return feeds


def solve_order(exponent: Array, moving: Sequence[int], is_fed: bool) -> list[int] | None:
    """The order in which the moving species are to take turns, or None if they are to be mixed.

    Turns pay where fast reactions meet a source, or a still species that gives back what it took.
    """
    feeds, modes = _through_others(exponent != 0), np.linalg.eigvals(exponent)
    gives_back = (feeds & feeds.T)[list(moving)].sum() > len(moving)
    is_damped = (np.abs(modes.imag) + modes.real <= 1e-12 * np.abs(exponent).max()).all()
    if not (moving and is_damped and (is_fed or gives_back) and -modes.real.min() > _FAST):
        return None
    earlier = {i: [j for j in moving if j != i and feeds[i, j]] for i in moving}
    try:
        return list(graphlib.TopologicalSorter(earlier).static_order())
    except graphlib.CycleError:
        return None
