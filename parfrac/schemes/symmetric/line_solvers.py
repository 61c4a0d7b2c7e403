"""The ways to solve a stage on lines that may each have their own matrix."""

from collections.abc import Callable, Hashable
from typing import NamedTuple, Protocol

import numpy as np

from parfrac.arrays import AXIS_NAMES, Array, pieces, whole_box
from parfrac.errors import TooStiff
from parfrac.lines.varying import iteration
from parfrac.medium.lines import Lines, in_line_order
from parfrac.schemes.symmetric.rule import BUNDLE_POINTS, StageRule
from parfrac.schemes.symmetric.stored_inverses import Matrices

_MOST_HALVINGS = 40


class Task(NamedTuple):
    """One stage on one piece of lines."""

    axis: int
    rule: StageRule
    lines: Lines
    shape: tuple[int, ...]  # in line order
    name: Hashable  # the same for two stages that would have the same matrices
    stored: Matrices


class LineSolver(Protocol):
    def apply(self, index: int, values: Array, out: Array) -> None:
        """From u to u' along an axis. Both are indexed [x, y, z]."""


def _stored(task: Task) -> LineSolver | None:
    return task.stored.maps(task.axis, task.name, task.lines, task.shape, task.rule.matrices)


class _Iterated:
    """It takes any lines, and keeps nothing."""

    def __init__(self, task: Task) -> None:
        self._rule, self._lines = task.rule, task.lines

    def apply(self, index: int, values: Array, out: Array) -> None:
        values, out = in_line_order(values, index), in_line_order(out, index)
        for part in pieces(whole_box(values.shape[::-1]), BUNDLE_POINTS, uncut=[2]):
            lines, at = self._lines.part(part[1], part[0]), part[::-1]
            try:
                self._rule.iterate(lines, values[at], out[at])
            except iteration.NotConverged as failure:
                raise self._explained(failure, index, lines, values[at]) from None

    def _explained(
        self, failure: iteration.NotConverged, index: int, lines: Lines, values: Array
    ) -> TooStiff:
        """With the longest halving of the step for which these lines do converge."""
        rule, remedy = self._rule, "rescale the problem"
        for halvings in range(1, _MOST_HALVINGS):
            shorter = type(rule)(rule.stencil, rule.span, rule.step / 2**halvings)
            try:
                shorter.iterate(lines, values, np.empty(values.shape))
            except iteration.NotConverged:
                continue
            remedy = f"use a step of {shorter.step / 2:.3g} or less, or give a tolerance"
            break
        return TooStiff(
            f"the iteration on the lines along {AXIS_NAMES[index]} does not "
            f"converge: its residual stays at {failure.args[0]:.1g}. A step of {rule.step:g} is "
            f"too long for coefficients that are so large and so rough; {remedy}"
        )


# In the order of preference. Each returns None for a task that it does not take.
LINE_SOLVERS: list[Callable[[Task], LineSolver | None]] = [_stored, _Iterated]
