"""The whole linear part of a problem, G = Lx + Ly + Lz + k, and its exponentials.

The axes commute, so exp(t G) is exp(t k) times one matrix along each axis.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
import scipy  # its submodules load on first use, which keeps refusals quick

from parfrac.arrays import Array, pieces, whole_box
from parfrac.lines import matrix_functions
from parfrac.lines.dense import line_matrix
from parfrac.lines.products import NEGLIGIBLE
from parfrac.problem.axis import Axis

Value = TypeVar("Value")

# A matrix is rescaled once its entries leave this range, so that its square cannot underflow.
_LARGEST = 1e50
_AT_ONCE = 1 << 34  # multiply-adds


class ScaledMatrix(NamedTuple):
    """exp(log_scale) times a matrix: growth may make up for a loss that floats could not hold."""

    matrix: Array
    log_scale: float = 0.0

    def multiply(
        self, other: "ScaledMatrix", pause: Callable[[], None] = lambda: None
    ) -> "ScaledMatrix":
        """`pause` is called every second or so, and may raise."""
        matrix = np.empty_like(self.matrix, order="C")
        for rows in pieces(whole_box(matrix.shape[:1]), max(64, _AT_ONCE // matrix.size)):
            pause()
            with np.errstate(all="ignore"):
                np.matmul(self.matrix[rows], other.matrix, out=matrix[rows])
        size, log_scale = np.abs(matrix).max(), self.log_scale + other.log_scale
        if 1 / _LARGEST < size < _LARGEST or not 0 < size < math.inf:
            return ScaledMatrix(matrix, log_scale)
        return ScaledMatrix(matrix / size, log_scale + math.log(size))

    def power(self, exponent: int) -> "ScaledMatrix":
        result = self
        for bit in f"{exponent:b}"[1:]:
            result = result.multiply(result)
            if bit == "1":
                result = result.multiply(self)
        return result


@dataclass(frozen=True)
class Generator:
    """The axes, the constant k, and what is added to k along some of the axes."""

    axes: tuple[Axis, ...]
    decay: float = 0.0
    axis_rates: Mapping[int, Array] = field(default_factory=dict)

    def for_each_axis(self, build: Callable[[int], Value]) -> list[Value]:
        """`build(index)` for each axis, called once for axes that are alike."""
        built: dict[Hashable, Value] = {}
        keys = [i if i in self.axis_rates else axis.signature for i, axis in enumerate(self.axes)]
        for index, key in enumerate(keys):
            if key not in built:
                built[key] = build(index)
        return [built[key] for key in keys]

    @cached_property
    def norm(self) -> float:
        """A bound on the fastest rate at which anything changes."""
        sizes = self.for_each_axis(lambda index: np.abs(self._matrix(index)).sum(axis=1).max())
        return float(sum(sizes) + abs(self.decay))

    def exponential(self, index: int, time: float) -> ScaledMatrix:
        """An axis' factor of exp(time G), without the constant k."""
        parts = 2 ** math.ceil(math.log2(max(1, self.decay * time / math.log(_LARGEST))))
        axis, part = self.axes[index], time / parts
        if index not in self.axis_rates:
            return ScaledMatrix(matrix_functions.exponential(axis, part)).power(parts)
        with np.errstate(all="ignore"):
            matrix = scipy.linalg.expm(part * self._matrix(index))
        if matrix_functions.keeps_sign(axis):
            np.maximum(matrix, 0, out=matrix)
        return ScaledMatrix(matrix).power(parts)

    def squares(self, time: float) -> Iterator[list[ScaledMatrix]]:
        """Each axis' exponential for `time`, then for twice that, four times that, and so on."""
        square = self.for_each_axis(lambda index: self.exponential(index, time))
        while True:
            yield square
            square = self.for_each_axis(lambda index: self._squared(index, square[index]))  # noqa: B023

    def free_squares(self, time: float) -> Iterator[list[ScaledMatrix]]:
        """The same with 0 for held nodes, which would stay when all else has died away."""
        for square in self.squares(time):
            for axis, part in zip(self.axes, square, strict=True):
                part.matrix[axis.held, axis.held] = 0
            yield square

    def _squared(self, index: int, square: ScaledMatrix) -> ScaledMatrix:
        matrix, log_scale = square.multiply(square)
        matrix[np.abs(matrix) < NEGLIGIBLE] = 0
        if index not in self.axis_rates:
            matrix = matrix_functions.keep_mass(self.axes[index], matrix)
        return ScaledMatrix(matrix, log_scale)

    def _matrix(self, index: int) -> Array:
        matrix = line_matrix(self.axes[index])
        if index in self.axis_rates:
            matrix[np.diag_indices(len(matrix))] += self.axis_rates[index]
        return matrix


def bounded_exp(exponent: float) -> float:
    """exp, but infinite where `math.exp` would be near raising an overflow."""
    return math.exp(exponent) if exponent < 700 else math.inf


def mean_decay(z: float) -> float:
    """(e^z - 1) / z: what is left, on average, of what is released during a step."""
    return math.inf if z >= 700 else math.expm1(z) / z if z else 1.0


def mean_survival(z: float) -> float:
    """z / (1 - e^-z): the steady loss in a step that equals a loss of 1 at its start."""
    return 0.0 if z < -700 else z / -math.expm1(-z) if z else 1.0
