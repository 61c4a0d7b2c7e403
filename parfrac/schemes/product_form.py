"""Schemes whose step is one matrix along each axis: u <- Mx My Mz u + step Fx Fy Fz f.

A reaction k u with constant k only scales the step; any other is split off, half a step before
and half a step after (Strang).
"""

import math
from abc import abstractmethod
from collections.abc import Callable

from parfrac.arrays import Array
from parfrac.operators import functions
from parfrac.operators.products import LineProduct, typical_entries
from parfrac.parallel.decomposition import Decomposition
from parfrac.problem.axis import Axis
from parfrac.problem.equation import Problem
from parfrac.schemes.base import Scheme, Setting
from parfrac.schemes.reaction import Reaction

# Multiply-adds in a GEMM that take as long as the calls of one step, and as one matrix entry
# does when it meets a single line.
_COST_A_STEP = 2e6
_COST_AN_ENTRY = 8


def may_skip(problem: Problem) -> bool:
    return not problem.is_forced and problem.linear_rate is not None


def pays_to_skip(problem: Problem, plan: Decomposition, count: int, compress: bool) -> bool:
    """Whether matrix powers cost less than `count` steps; by counting, so that runs repeat."""
    a_step = _COST_A_STEP + sum(
        typical_entries(size, compress) * max(plan.share() / size, _COST_AN_ENTRY)
        for size in plan.shape
    )
    sizes = {axis.signature: len(axis.points) for axis in problem.axes}
    powering = (count.bit_length() + count.bit_count() - 2) * sum(n**3 for n in sizes.values())
    return powering < (count - 1) * a_step


class ProductForm(Scheme):
    takes_reaction = True
    always_stable = (1, 2, 3)

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        rate = setting.problem.linear_rate
        self.rate = rate or 0.0
        self.reaction = Reaction(setting.problem, self.pencils) if rate is None else None
        self._may_skip = may_skip(setting.problem)
        self._dense: dict[int, Callable[[], Array]] = {}
        self._steps: dict[int, LineProduct] = {}
        self._powers: dict[int, dict[int, LineProduct]] = {}

    def use(self, steps: dict[int, LineProduct], dense: dict[int, Callable[[], Array]]) -> None:
        """Step with `steps`; `dense` gives the same matrices uncompressed, to take powers of."""
        self._steps = self._grown(steps, 1)
        self._dense = dense if self._may_skip else {}

    @abstractmethod
    def for_stepping(self, axis: Axis, matrix: Array) -> LineProduct:
        """A power of the step's matrix, ready to apply."""

    def advance(self, index: int) -> None:
        step = self.setting.step
        if self.reaction:
            self.reaction.advance(self.u, index * step, step / 2)
        end = self.pencils.opposite(self.u.layout)
        self.pencils.sweep(self.u, self._steps, self.forcing.addends(index, end), end=end)
        if self.reaction:
            self.reaction.advance(self.u, (index + 0.5) * step, step / 2)
            self.reaction.check(step)

    def try_out(self) -> None:
        if self.reaction:
            self.reaction.try_out(self.u, self.setting.step / 4)
        super().try_out()

    def skip(self, count: int) -> bool:
        if not self._may_skip or count < 2:
            return False
        if count not in self._powers:
            if not pays_to_skip(
                self.setting.problem, self.pencils.decomposition, count, self.setting.compress
            ):
                return False
            if len(self._powers) > 2:
                del self._powers[next(iter(self._powers))]
            with self.pencils.team.together():
                powers = self.setting.for_each_axis(
                    lambda i, axis: self.for_stepping(
                        axis, functions.power(axis, self._dense[i](), count)
                    )
                )
                self._powers[count] = self._grown(powers, count)
        self.pencils.sweep(self.u, self._powers[count], end=self.pencils.opposite(self.u.layout))
        return True

    def _grown(self, matrices: dict[int, LineProduct], count: int) -> dict[int, LineProduct]:
        if not self.rate:
            return matrices
        exponent = self.rate * self.setting.step * count
        return matrices | {
            0: matrices[0].affine(math.exp(exponent) if exponent < 700 else math.inf)
        }
