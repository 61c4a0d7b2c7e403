"""An axis' operator L as the schemes see it, whichever way its lines are solved."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from parfrac.arrays import Array
from parfrac.errors import InputError
from parfrac.lines import long_lines, matrix_functions, products
from parfrac.lines.dense import line_matrix
from parfrac.lines.products import LineProduct
from parfrac.overrides import OVERRIDES
from parfrac.problem.axis import MAX_DENSE_CELLS, Axis

_SHARED_FROM = 1000
# For a single line up to this length, a compressed product's calls cost more than it saves.
_LONGEST_LONE_DENSE = 512
# Times, as multiply-adds in a GEMM. Dense matrices: a set-up over n^3, and an entry that meets a
# single line. Long lines: a set-up, more for each point if coefficients vary, a solve, a point.
_INVERSION, _LONE_ENTRY = 2, 8
_LONG_SET_UP, _VARYING_SET_UP, _LONG_SOLVE, _LONG_POINT = 3e9, 4e5, 2e7, 3e3


class Demand(NamedTuple):
    """What a run asks of an axis."""

    lines: int
    steps: int
    compress: bool  # if not, small values must keep their digits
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
        stepping = steps * products.typical_entries(size, True) * max(demand.lines, _LONE_ENTRY)
        if demand.may_skip:
            stepping = min(stepping, 1.5 * steps.bit_length() * size**3)
        return _INVERSION * size**3 + stepping if axis.cells <= longest_dense() else math.inf

    @classmethod
    def suited_to(cls, axis: Axis, demand: Demand) -> "DenseOperator":
        pays = demand.lines > 1 or len(axis.points) > _LONGEST_LONE_DENSE
        return cls(axis, demand.compress and pays)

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
        size = len(axis.points)
        set_up = _LONG_SET_UP + (0 if axis.is_uniform else _VARYING_SET_UP * size)
        return set_up + demand.steps * (_LONG_SOLVE + _LONG_POINT * size * demand.lines)

    @classmethod
    def suited_to(cls, axis: Axis, demand: Demand) -> "LongOperator":
        return cls(axis, demand.steps)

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


def longest_dense() -> int:
    """The most cells of an axis whose matrix is formed in full."""
    return OVERRIDES.longest_dense or MAX_DENSE_CELLS


# A new kind for lines that share their matrix is one more entry here.
KINDS: list[type[LineOperator]] = [DenseOperator, LongOperator]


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
