"""The Douglas stages, and the two-step schemes that correct their splitting error.

Since S A = S - I, no product with A is needed: with S for Sx Sy Sz, and T for the sum of the
products that leave one axis out (Sy Sz + Sx Sz + Sx Sy), S (Ax + Ay + Az) = 3 S - T.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from parfrac.arrays import Array
from parfrac.lines.weights import Complex
from parfrac.medium.ends import EndMeter
from parfrac.parallel.distributed import Addend, Field, Scaled
from parfrac.schemes.base import Scheme
from parfrac.schemes.context import StepContext
from parfrac.schemes.state import RunState
from parfrac.sources.corners import Earlier
from parfrac.sources.forcing import Forcing


class _Staged(Scheme):
    """What the Douglas schemes share: a solve for each axis, and the last stages."""

    forcing: Forcing

    def __init__(self, context: StepContext) -> None:
        super().__init__(context)
        self.solves = context.solves()
        self.forcing = context.forcing(self.solves)

    @classmethod
    def work_fields(cls, dimension: int) -> int:
        return 2

    def advance(self, state: RunState, start: float) -> None:
        added = self.forcing.addends(start, 0, state.budget)
        with self.measured(state, added) as reading:
            self._take(state, [*added, *reading])

    def outflow(self, meter: EndMeter, after: Array, *before: Array) -> Array:
        half, (u, *earlier) = self.context.step / 2, before
        leaving = meter.shares(after - u, half) + 2 * meter.first_order(u)
        for previous in earlier:  # the correction C (u - p)
            leaving -= meter.shares(u - previous, half) - meter.first_order(u - previous)
        return half * leaving

    @abstractmethod
    def _take(self, state: RunState, added: Sequence[Addend]) -> None:
        """The step, with these addends."""

    def _finish(self, bracket: Field, solved: Field, plus: Sequence[Addend]) -> None:
        """bracket <- S v - T w + plus, given bracket = Sx v - w and solved = Sx w."""
        sweep, last = self.pencils.sweep, len(self.solves) - 1
        if last == 2:
            self.pencils.move(solved, self.pencils.decomposition.layouts[1])
            sweep(bracket, {1: self.solves[1]}, [Scaled(solved, -1)])
            sweep(solved, {1: self.solves[1]}, end=0)
        sweep(bracket, {last: self.solves[last]}, [Scaled(solved, -1), *plus], end=0)


class Douglas(_Staged):
    """The paper's D-ADI, (2.25-26) and (2.34-36):

        u <- u + S (2 (Ax + Ay + Az) u + step f) = u + S (6 u) - T (2 u) + step S f

    In one and two dimensions this is `factored`; in three it differs by 2 S Ax Ay Az u.
    """

    name = "douglas"
    always_stable = (1, 2)

    def __init__(self, context: StepContext) -> None:
        super().__init__(context)
        self._twice_x = {0: self.solves[0].affine(2)}
        self.forcing.add_corner_correction(self.solves, Earlier(0, 1))

    def _take(self, state: RunState, added: Sequence[Addend]) -> None:
        u, (bracket, solved), dimension = state.u, state.work, len(self.solves)
        plus = [Scaled(u), *added]
        self.pencils.sweep(u, self._twice_x, out=solved)
        if dimension == 1:
            self.pencils.combine(bracket, Scaled(solved), Scaled(u, -2), *plus)
        else:
            self.pencils.combine(bracket, Scaled(solved, dimension), Scaled(u, -2))
            self._finish(bracket, solved, plus)
        state.fields["u"], state.work[0] = bracket, u

    @staticmethod
    def amplification(halves: Sequence[Complex]) -> Array:
        return np.asarray(np.abs(1 + 2 * sum(halves) / math.prod(1 - a for a in halves)))


class DouglasII(_Staged):
    """The paper's D-ADI-II, (3.1) and (3.7). With p the level before u, and d the dimension,

        u <- u + S (2 (Ax + Ay + Az) u + C (u - p) + step f),   C = S^-1 - (I - Ax - Ay - Az)
           = (w - u) + S ((d - 1) w + 2 u) - T w + step S f,    w = 3 u - p

    At the start p is u, which makes the first step a Douglas step.
    """

    name = "douglas-ii"
    dimensions = (2, 3)
    time_levels = 2

    def _take(self, state: RunState, added: Sequence[Addend]) -> None:
        (u, w), (bracket, solved), along_x = state.fields.values(), state.work, {0: self.solves[0]}
        plus = [Scaled(w), Scaled(u, -1), *added]
        self.pencils.combine(w, Scaled(w, -1), Scaled(u, 3))
        self.pencils.combine(bracket, Scaled(w, len(self.solves) - 1), Scaled(u, 2))
        self.pencils.sweep(bracket, along_x, [Scaled(w, -1)])
        self.pencils.sweep(w, along_x, out=solved)
        self._finish(bracket, solved, plus)
        state.fields, state.work[0] = {"u": bracket, "previous": u}, w

    @staticmethod
    def amplification(halves: Sequence[Complex]) -> Array:
        implicit, both = math.prod(1 - a for a in halves), sum(halves)
        correction = 1 - (1 - both) / implicit
        half_trace = (1 + 2 * both / implicit + correction) / 2
        root = np.sqrt(half_trace**2 - correction)
        return np.asarray(np.maximum(np.abs(half_trace + root), np.abs(half_trace - root)))


class FractionalStepII(DouglasII):
    """The paper's FS-II, (3.4) with (3.6): u <- 2 S u - u + S (C (3 u - p) + step f).

    Writing out S C = I + (d - 1) S - T gives, term for term, the step of `douglas-ii`.
    """

    name = "fractional-step-ii"
