"""How a source is laid out in time: where it switches, and whether the steps resolve it."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from parfrac.arrays import Array
from parfrac.errors import RunError
from parfrac.lines import gauss
from parfrac.sources.pieces import Effort, Pieces, survey

FORMULA = Effort(1e-12, 1 << 16, tuple(16.0 ** -np.arange(2, 12)))
CALLABLE = Effort(1e-12, 1 << 14, (1e-4, 1e-9))
ON_THE_GRID = Effort(1e-9, 600, (1e-6,))

# The paper's half-step value is kept while it gets this share of the mass wrong, or less.
_MIDPOINT_ERROR = 0.02
_MOST_COMPARISONS = 200


class Schedule(NamedTuple):
    """The times of a run, as far as its sources need to know them."""

    start: float
    end: float
    step: float  # the longest, if the steps vary


@dataclass(frozen=True)
class Timing:
    """What a survey of the whole run found out about a function of time."""

    pieces: Pieces
    is_smooth: bool  # whether the value in the middle of a step may stand for the step
    doubt: float  # the share of its integral that neither the survey nor the steps resolve
    doubtful_time: float

    @property
    def edges(self) -> Array:
        return self.pieces.edges


def find_timing(
    function: Callable[[Array], Array],
    schedule: Schedule,
    marks: Array,
    effort: Effort,
    least_pieces: int = 1,
    switches: bool = False,
) -> Timing:
    """`marks` are known to be edges; `switches` says that the function is known to jump."""
    start, end, step = schedule
    edges = gauss.cut(np.linspace(start, end, least_pieces + 1), marks)
    found = survey(function, edges, effort)
    if len(found.jumps):  # with the jumps as edges, the slivers around them are not needed
        switches, found = True, survey(function, gauss.cut(edges, found.jumps), effort)
    pieces, doubt, worst = found.pieces, float(found.misfits.sum()), int(found.misfits.argmax())
    low, high = pieces.edges[worst : worst + 2]
    if doubt > 1e-6 and high - low > step:  # each step takes a closer look than the survey did
        closer = np.linspace(low, min(high, low + 64 * step), 65)
        doubt *= float(survey(function, closer, effort._replace(most_pieces=0)).misfits.sum())
    is_smooth = not switches and _midpoint_error(pieces, schedule) <= _MIDPOINT_ERROR
    return Timing(pieces, is_smooth, doubt, float(low))


def means(function: Callable[[Array], Array], marks: Array, edges: Array) -> Array:
    """The mean between each two edges, of a function that is smooth between the marks."""
    cuts = gauss.cut(edges, marks)
    nodes, weights = gauss.nodes_in(cuts[:-1], cuts[1:])
    parts = np.einsum("pn,pn...->p...", weights, function(nodes))
    totals = np.add.reduceat(parts, np.searchsorted(cuts, edges[:-1]))
    return np.asarray((totals.T / np.diff(edges)).T)


def _midpoint_error(pieces: Pieces, schedule: Schedule) -> float:
    """Judged by one step in each piece, which stands for all the others there."""
    start, end, step = schedule
    middles = (pieces.edges[1:] + pieces.edges[:-1]) / 2
    starts = start + step * np.floor((middles - start) / step)
    edges = np.union1d(starts, np.minimum(starts + step, end))
    edges = edges[np.diff(edges, prepend=-math.inf) > 1e-6 * step]
    if len(edges) < 2:
        return 0.0
    gaps = np.abs(means(pieces, pieces.edges, edges) - pieces((edges[1:] + edges[:-1]) / 2))
    of_piece = np.searchsorted(edges[1:-1], middles, side="right")
    wrong = np.diff(pieces.edges) @ gaps[of_piece]
    return float((wrong / (pieces.sizes + np.finfo(float).tiny)).max())


def compared_times(call: Callable[[float], object], schedule: Schedule) -> Array:
    """The numbers that a callable compares its time with, as in `if 3 < t < 3.5`."""
    seen: set[float] = set()

    def noting(name: str) -> Callable[[float, Any], Any]:
        def compare(time: float, other: Any) -> Any:
            if isinstance(other, int | float) and schedule.start < other < schedule.end:
                seen.add(float(other))
            return getattr(float, name)(time, other)

        return compare

    names = ("__lt__", "__le__", "__gt__", "__ge__")
    watched = type("WatchedTime", (float,), {name: noting(name) for name in names})
    tried: set[float] = set()
    while len(tried) < _MOST_COMPARISONS:
        edges = np.array([schedule.start, *sorted(seen), schedule.end])
        untried = set(((edges[1:] + edges[:-1]) / 2).tolist()) - tried
        if not untried:
            break
        for time in sorted(untried)[:_MOST_COMPARISONS]:
            tried.add(time)
            with contextlib.suppress(RunError):
                call(watched(time))
    return np.array(sorted(seen))


def one_at_a_time(call: Callable[[float], Any], components: int = 1) -> Callable[[Array], Array]:
    """A callable of one time as a function of many, for a survey.

    A survey looks ahead of the run, so an exception in the callable is left for the step that
    meets it. A refusal, as of one that is not elementwise, is raised at once.
    """

    def one(time: float) -> Any:
        try:
            return call(time)
        except RunError:
            return np.full(components, math.nan) if components > 1 else math.nan

    return lambda times: np.reshape([one(t) for t in times.ravel().tolist()], (*times.shape, -1))
