"""An axis' operator L as the schemes see it, whichever way its lines are solved."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parfrac.arrays import Array
from parfrac.errors import InputError
from parfrac.lines import compiled, convolutions, long_lines, matrix_functions, products, sweeps
from parfrac.lines.dense import line_matrix
from parfrac.lines.products import LineProduct
from parfrac.lines.weights import STENCILS
from parfrac.overrides import OVERRIDES
from parfrac.problem.axis import MAX_DENSE_CELLS, Axis

_SHARED_FROM = 1000
# For a single line up to this length, a compressed product's calls cost more than it saves.
_LONGEST_LONE_DENSE = 512
# Times, as multiply-adds in a GEMM. Dense matrices: a set-up over n^3, and an entry that meets a
# single line. Long lines: a set-up, more for each point if coefficients vary, a solve, a point.
_INVERSION, _LONE_ENTRY = 2, 8
_LONG_SET_UP, _VARYING_SET_UP, _LONG_SOLVE, _LONG_POINT = 3e9, 4e5, 2e7, 3e3
# Sweeps: a set-up, more for each row and each pair of states; a value, more for each state, and
# what a lone line multiplies that by.
_SWEPT_SET_UP, _A_ROW, _A_PAIR = 1e8, 2e4, 10
_A_VALUE, _A_STATE, _A_LONE_LINE = 30, 2.2, 12
# Beyond so many states in all, their factors take far more memory than a uniform hierarchy does.
# A lone line reads them from memory at each step, and falls behind it much sooner.
_MOST_SWEPT, _MOST_SWEPT_ALONE = 1 << 24, 1 << 20


class Demand(NamedTuple):
    """What a run asks of an axis."""

    lines: int
    steps: int
    compress: bool  # if not, small values must keep their digits
    is_exact: bool  # nothing may be approximated
    needs_matrix: bool  # for an exponential
    may_skip: bool  # over steps, by powers


@dataclass(frozen=True)
class LineOperator(ABC):
    """What every kind of line operator can do."""

    axis: Axis

    @classmethod
    @abstractmethod
    def cost(cls, axis: Axis, demand: Demand) -> float:
        """In multiply-adds of a GEMM; infinite if it cannot meet the demand."""

    @classmethod
    @abstractmethod
    def suited_to(cls, axis: Axis, demand: Demand) -> "LineOperator":
        """An operator of this kind."""

    @property
    def is_shared(self) -> bool:
        """Whether its products are large enough to be built and held once on each node."""
        return len(self.axis.points) >= _SHARED_FROM or OVERRIDES.shares_all_matrices

    @property
    def dense(self) -> "DenseOperator | None":
        """The same as a matrix, for leaps; None if that would cost too much."""
        return None

    @property
    def keeps_tails(self) -> bool:
        """Whether values far below a line's peak keep their digits, as a growing reaction needs."""
        return True

    def end_fluxes(self, step: float) -> Array:
        """What each unknown sends out by the two ends, as the solves for this step have it."""
        return convolutions.end_fluxes(self.axis)

    def cost_of_a_value(self, lines: int) -> float:
        """In a solve of so many lines, as multiply-adds of a GEMM."""
        return _LONG_POINT

    @abstractmethod
    def resolvent(self, step: float, shift: float = 0.0) -> LineProduct:
        """S = (I - step (L + shift) / 2)^-1."""

    @abstractmethod
    def explicit(self, step: float) -> LineProduct:
        """I + step L / 2."""

    @property
    @abstractmethod
    def kept_entries(self) -> float:
        """About how many numbers a step's S and R hold together."""

    def scratch_entries(self, values: int) -> float:
        """About how many more a rank needs to apply them to so many values."""
        return 0

    @abstractmethod
    def working_entries(self, peak_matrices: float) -> float:
        """About how many it takes to set up a scheme that would need so many dense matrices."""


@dataclass(frozen=True)
class DenseOperator(LineOperator):
    """One dense matrix for all lines. Only this kind has exponentials and powers."""

    compress: bool

    @classmethod
    def cost(cls, axis: Axis, demand: Demand) -> float:
        size, steps = len(axis.points), demand.steps
        stepping = steps * products.typical_entries(size, demand.compress)
        stepping *= max(demand.lines, _LONE_ENTRY)
        if demand.may_skip:
            stepping = min(stepping, 1.5 * steps.bit_length() * size**3)
        return _INVERSION * size**3 + stepping if axis.cells <= longest_dense() else math.inf

    @classmethod
    def suited_to(cls, axis: Axis, demand: Demand) -> "DenseOperator":
        pays = demand.lines > 1 or len(axis.points) > _LONGEST_LONE_DENSE
        return cls(axis, demand.compress and pays)

    @property
    def dense(self) -> "DenseOperator":
        return self

    def cost_of_a_value(self, lines: int) -> float:
        size = len(self.axis.points)
        return products.typical_entries(size, self.compress) / size * max(1, _LONE_ENTRY / lines)

    def resolvent(self, step: float, shift: float = 0.0) -> LineProduct:
        return self.prepared(matrix_functions.resolvent(self.axis, step, shift))

    def explicit(self, step: float) -> LineProduct:
        return self.prepared(products.affine(line_matrix(self.axis, step / 2), 1, 1))

    @property
    def kept_entries(self) -> float:
        return 2 * products.typical_entries(len(self.axis.points), self.compress)

    def working_entries(self, peak_matrices: float) -> float:
        return peak_matrices * len(self.axis.points) ** 2

    def prepared(self, matrix: Array) -> LineProduct:
        """A function of L, ready to apply to many lines."""
        return matrix_functions.prepare(self.axis, matrix, self.compress)


@dataclass(frozen=True)
class LongOperator(LineOperator):
    """No matrix, and about n log n a line. Its round-off is a share of a line's largest value."""

    steps: int  # the more there are, the less round-off each may have

    @classmethod
    def cost(cls, axis: Axis, demand: Demand) -> float:
        if demand.needs_matrix or (not demand.compress and axis.cells <= longest_dense()):
            return math.inf
        if axis.cluster:  # its matrix is no convolution
            return math.inf
        size = len(axis.points)
        set_up = _LONG_SET_UP + (0 if axis.is_uniform else _VARYING_SET_UP * size)
        return set_up + demand.steps * (_LONG_SOLVE + _LONG_POINT * size * demand.lines)

    @classmethod
    def suited_to(cls, axis: Axis, demand: Demand) -> "LongOperator":
        return cls(axis, demand.steps)

    @property
    def keeps_tails(self) -> bool:
        return False

    def resolvent(self, step: float, shift: float = 0.0) -> LineProduct:
        return long_lines.resolvent(self.axis, step, shift, self.steps)

    def explicit(self, step: float) -> LineProduct:
        return long_lines.explicit(self.axis, step)

    @property
    def kept_entries(self) -> float:
        return long_lines.kept_entries(self.axis)

    def scratch_entries(self, values: int) -> float:
        return long_lines.scratch_entries(self.axis, values)

    def working_entries(self, peak_matrices: float) -> float:
        return self.kept_entries + 2 * self.scratch_entries(0)  # it is tried on two lines


@dataclass(frozen=True)
class SweptOperator(LineOperator):
    """The compiled recurrence, at O(n) a line. What it cannot do goes to the next best kind."""

    other: LineOperator
    demand: Demand

    @classmethod
    def cost(cls, axis: Axis, demand: Demand) -> float:
        is_covered = compiled.loops() and STENCILS[axis.stencil].shift == 1
        if demand.needs_matrix or not is_covered or (demand.is_exact and axis.order < 2):
            return math.inf
        if OVERRIDES.sweeps_always_pay:
            return 0
        size, states = len(axis.points), _states(axis)
        most = _MOST_SWEPT if demand.lines > 1 else _MOST_SWEPT_ALONE
        if size * states > most and demand.compress and axis.is_uniform and not axis.cluster:
            return math.inf
        set_up = _SWEPT_SET_UP + size * (_A_ROW + _A_PAIR * states**2)
        return set_up + demand.steps * size * demand.lines * _swept_value(axis, demand.lines)

    @classmethod
    def suited_to(cls, axis: Axis, demand: Demand) -> "SweptOperator":
        # A leap's powers cost as much as some dozens of dense steps would.
        few = demand._replace(steps=min(demand.steps, 100))
        other = min((DenseOperator, LongOperator), key=lambda kind: kind.cost(axis, few))
        return cls(axis, other.suited_to(axis, demand), demand)

    @property
    def is_shared(self) -> bool:
        return False

    @property
    def dense(self) -> DenseOperator | None:
        return self.other.dense

    def end_fluxes(self, step: float) -> Array:
        return sweeps.end_fluxes(self.axis, step)

    def cost_of_a_value(self, lines: int) -> float:
        return _swept_value(self.axis, lines)

    def resolvent(self, step: float, shift: float = 0.0) -> LineProduct:
        return sweeps.resolvent(self.axis, step, shift) or self.other.resolvent(step, shift)

    def explicit(self, step: float) -> LineProduct:
        return self.other.explicit(step)

    @property
    def kept_entries(self) -> float:
        return len(self.axis.points) * (2 * _states(self.axis) + 8)

    def working_entries(self, peak_matrices: float) -> float:
        return 4 * self.kept_entries


def _states(axis: Axis) -> float:
    """About how many the two sweeps carry together."""
    sides = sum(bool(values.any()) for values in axis.coefficients[:2]) * (axis.order < 2)
    each = 2 * math.log(float(np.ptp(axis.range)) / axis.spacing) + 1 + 4 * bool(axis.cluster)
    return sides * each * (1 + axis.is_periodic) + 2 * axis.is_periodic


def _swept_value(axis: Axis, lines: int) -> float:
    return (_A_VALUE + _A_STATE * _states(axis)) * (_A_LONE_LINE if lines < 8 else 1)


def longest_dense() -> int:
    """The most cells of an axis whose matrix is formed in full."""
    return OVERRIDES.longest_dense or MAX_DENSE_CELLS


# A new kind for lines that share their matrix is one more entry here.
KINDS: list[type[LineOperator]] = [DenseOperator, LongOperator, SweptOperator]


def choose_operator(axis: Axis, demand: Demand) -> LineOperator:
    """The kind that meets the demand soonest, by counts and never a timing."""
    cheapest = min(KINDS, key=lambda kind: kind.cost(axis, demand))
    if cheapest.cost(axis, demand) == math.inf:
        raise InputError(
            f'"exponential" forms whole matrices, so it takes at most {longest_dense()} '
            f'cells on an axis, not {axis.cells}; use "factored", or fewer cells',
            "scheme",
        )
    return cheapest.suited_to(axis, demand)
