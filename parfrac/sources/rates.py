"""The strength of a source over time, in the forms that the schemes ask for."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from parfrac.arrays import Array
from parfrac.formulas.landmarks import landmarks, switches
from parfrac.formulas.tree import Expression
from parfrac.inputs.quantity import Quantity
from parfrac.lines import gauss
from parfrac.problem.user_functions import Function
from parfrac.sources import timing
from parfrac.sources.pieces import Pieces
from parfrac.sources.timing import Schedule, Timing

# A callable hides its pulses, so the search for them starts from this many pieces.
_LEAST_PIECES, _MOST_PIECES = 256, 1 << 14


@dataclass(frozen=True)
class Rate:
    """A function of time that is close to a polynomial between each two of its `marks`."""

    values: Callable[[Array], Array]
    marks: Array
    size: float  # about the integral of its absolute value over the run
    takes_midpoints: bool = False  # as the paper does; otherwise a step takes the mean
    is_costly: bool = False  # whether each value is a call of the user's code
    warning: str = ""
    # If it is the level of a value end, which releases no mass of its own: 2 axis + side.
    held_end: int | None = None

    @property
    def is_held(self) -> bool:
        return self.held_end is not None

    def of_steps(self, start: float, step: float, count: int = 1) -> Array:
        """What stands for the rate in each of `count` steps."""
        edges = start + step * np.arange(count + 1)
        if not self.takes_midpoints:
            return timing.means(self.values, self.marks, edges)
        if self.is_held:  # like u itself, as Crank-Nicolson has it
            values = self.values(edges)
            return np.asarray((values[1:] + values[:-1]) / 2)
        return self.values(edges[:-1] + step / 2)

    def rises(self, start: float, step: float, count: int) -> Array:
        """By how much it rises within each of `count` steps."""
        if self.takes_midpoints and self.is_held:
            return np.diff(self.values(start + step * np.arange(count + 1)))
        halves = self.of_steps(start, step / 2, 2 * count)
        return 2 * (halves[1::2] - halves[::2])

    def between(self, start: float, stop: float) -> Callable[[Array], Array]:
        """The rate as a function that is cheap to evaluate at many times in this span."""
        if not self.is_costly:  # times counted back from `stop` may round onto a pole at `start`
            return lambda times: self.values(np.maximum(times, start + 1e-16 * (stop - start)))
        edges = gauss.cut(np.array([start, stop]), self.marks)
        values = self.values(gauss.nodes_in(edges[:-1], edges[1:])[0])
        pieces = Pieces(edges, gauss.TO_LEGENDRE @ values[..., None])
        return lambda times: pieces(times)[..., 0]

    def ages(self, start: float, stop: float) -> Array:
        """How long before `stop` each mark in this span is, in rising order."""
        return stop - gauss.cut(np.array([start, stop]), self.marks)[-2:0:-1]

    def level_in(self, start: float, stop: float) -> float | None:
        """Its value, if it has just one between these times."""
        edges = gauss.cut(np.array([start, stop]), self.marks)
        kept = np.diff(edges) > 1e-14 * max(abs(start), abs(stop))
        values = self.values(gauss.nodes_in(edges[:-1][kept], edges[1:][kept])[0])
        return float(values.flat[0]) if values.size and (values == values.flat[0]).all() else None


def constant_rate(value: float, schedule: Schedule) -> Rate:
    size = abs(value) * (schedule.end - schedule.start)
    return Rate(lambda times: np.full(times.shape, value), np.empty(0), size, takes_midpoints=True)


def formula_rate(formula: Expression, key: str, schedule: Schedule, midpoints: bool) -> Rate:
    """`midpoints` says whether a smooth rate is to be taken in the middle of each step."""
    if not formula.variables and math.isfinite(formula.value):
        return constant_rate(formula.value, schedule)
    function = Function(key, ("t",), str(formula), formula)
    marks = landmarks(formula, schedule.start, schedule.end)
    found = timing.find_timing(
        lambda times: function.unchecked(t=times),
        schedule,
        marks,
        timing.FORMULA,
        switches=switches(formula),
    )
    return Rate(
        lambda times: function(t=times),
        found.edges,
        float(found.pieces.sizes[0]),
        midpoints and found.is_smooth,
        warning=unresolved(key, found, 1e-4),
    )


def table_rate(table: Quantity) -> Rate:
    """Of data that are linear between their breakpoints, and 0 outside them."""
    marks = table.breakpoints(-math.inf, math.inf)
    inside = marks[:-1] + np.outer([0.21, 0.79], np.diff(marks))
    size = np.diff(marks) @ np.abs(table.at(t=inside)).mean(axis=0)
    return Rate(lambda times: table.at(t=times), marks, float(size))


def callable_rate(function: Function, schedule: Schedule) -> Rate:
    """A callable is asked again at each step, since it may read state that has changed."""

    def values(times: Array) -> Array:
        return function(t=times)

    def quickly(time: float) -> float:
        try:
            assert function.call is not None
            return float(function.call(t=time))
        except Exception:  # a survey looks ahead, so this is left for the step that meets it
            return math.nan

    if not function.is_repeatable:
        return Rate(values, np.empty(0), 0.0, is_costly=True)
    steps = round((schedule.end - schedule.start) / schedule.step)
    found = timing.find_timing(
        timing.one_at_a_time(quickly),
        schedule,
        timing.compared_times(quickly, schedule),
        timing.CALLABLE,
        min(max(_LEAST_PIECES, steps), _MOST_PIECES),
    )
    warning = unresolved(function.key, found, 1e-4) or unseen(function.key, found)
    return Rate(values, needed_marks(found), float(found.pieces.sizes[0]), False, True, warning)


def well_rate(quantity: Quantity, schedule: Schedule) -> Rate:
    """The rate of a well, which always releases its mean over a step."""
    if (given := quantity.function) is None:
        return table_rate(quantity)
    if given.formula is not None:
        return formula_rate(given.formula, given.key, schedule, False)
    rate = callable_rate(given, schedule)
    formula = given.expression() if given.is_repeatable else None
    if formula is None:
        return rate
    # The trace only says where to look; the values stay the callable's own.
    seen = formula_rate(formula, given.key, schedule, False)
    marks, size = np.union1d(rate.marks, seen.marks), max(rate.size, seen.size)
    return replace(rate, marks=marks, size=size, warning=seen.warning if size else "")


def needed_marks(found: Timing) -> Array:
    """The survey's edges, less those between two pieces that hold the same constant."""
    coefficients = found.pieces.coefficients
    levels, scale = coefficients[:, 0], 1e-13 * np.abs(coefficients[:, 0])
    is_flat = (np.abs(coefficients[:, 1:]).max(axis=1) <= scale).all(axis=1)
    is_same = (np.abs(np.diff(levels, axis=0)) <= scale[1:]).all(axis=1)
    return np.asarray(found.edges[1:-1][~(is_flat[1:] & is_flat[:-1] & is_same)])


def unresolved(key: str, found: Timing, allowed: float) -> str:
    """The warning for a source that varies too wildly to be integrated, if it does."""
    if found.doubt <= allowed:
        return ""
    return (
        f"{key}: its course in time could not be resolved, as near t = {found.doubtful_time:g}, "
        f"so about {100 * found.doubt:.2g} % of the mass that it releases is in doubt; keep it "
        "finite, give it as a table or a formula, or use more steps"
    )


def unseen(key: str, found: Timing) -> str:
    """The warning for a callable that was zero wherever the survey looked, if it was."""
    if found.pieces.sizes.any():
        return ""
    return (
        f"{key}: the callable gave 0 wherever parfrac looked ahead, so a pulse shorter than "
        f"{np.diff(found.edges).max() / 8:.2g} could not be resolved; if it has one, give it as "
        "a formula or a table"
    )
