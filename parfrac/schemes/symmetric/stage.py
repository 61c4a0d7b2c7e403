"""The stages of a symmetric step, each a rule on this rank's lines along one axis."""

from collections.abc import Hashable

import numpy as np

from parfrac.arrays import Array, Box
from parfrac.medium.lines import Lines, in_line_order
from parfrac.schemes.symmetric.line_solvers import LINE_SOLVERS, LineSolver, Task
from parfrac.schemes.symmetric.medium import Medium, corner
from parfrac.schemes.symmetric.rule import Span, StageRule
from parfrac.schemes.symmetric.stored_inverses import Matrices


class Stage:
    """Each piece of its lines gets the first line solver that takes it."""

    def __init__(
        self, medium: Medium, index: int, span: Span, step: float, stored: Matrices
    ) -> None:
        self._medium, self.index, self._stored = medium, index, stored
        self.rule = StageRule(medium.stencils[index], span, step)
        # Without a drain, the two halves of a step have the same matrices.
        self._name: Hashable = index, span if medium.drains else span.length(step)
        self._solvers: dict[tuple[int, ...], LineSolver] = {}

    def lines(self, piece: Box) -> Lines:
        return self._medium.lines[self.index][corner(piece)]

    def apply(self, piece: Box, values: Array, out: Array) -> None:
        """From u to u', with nothing flowing in."""
        if (key := corner(piece)) not in self._solvers:
            task = Task(
                self.index,
                self.rule,
                self.lines(piece),
                in_line_order(values, self.index).shape,
                self._name,
                self._stored,
            )
            self._solvers[key] = next(filter(None, (offer(task) for offer in LINE_SOLVERS)))
        self._solvers[key].apply(self.index, values, out)


class _WithoutDrain(StageRule):
    """Each node keeps its water, so the stage is plain Crank-Nicolson at any length."""

    def roots(self, lines: Lines) -> tuple[Array, Array]:
        return (np.sqrt(lines.porosity),) * 2


class Resolvent(Stage):
    """(I - time L)^-1 along one axis, which is the mean of a stage and of doing nothing."""

    def __init__(self, medium: Medium, index: int, time: float, stored: Matrices) -> None:
        super().__init__(medium, index, Span(True, True), 2 * time, stored)
        self.rule = _WithoutDrain(self.rule.stencil, self.rule.span, self.rule.step)
        self._name = index, time

    def solve(self, piece: Box, values: Array, out: Array) -> None:
        self.apply(piece, values, out)
        out += values
        out /= 2


def stages_of(medium: Medium, step: float) -> list[Stage]:
    """Those of one step, in their order."""
    pencils = medium.pencils
    share = pencils.decomposition.share(pencils.team.rank)
    stored = Matrices(share, pencils.dtype, not medium.problem.varies_in_time)
    spans = [(i, Span(True, whole)) for i, whole in enumerate(medium.commutes)][::-1]
    spans += [(i, Span(False, True)) for i, whole in enumerate(medium.commutes) if not whole]
    return [Stage(medium, index, span, step, stored) for index, span in spans]
