"""A power of a step's matrix, and what all the lower powers make of some vectors.

Both come from repeated squaring: M^(2^k) takes the first 2^k vectors of a history to the next
2^k in one GEMM. So a thousand steps cost ten products, and not a thousand small ones.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parfrac.arrays import Array
from parfrac.lines.products import NEGLIGIBLE
from parfrac.separable.generator import ScaledMatrix


class Iterates(NamedTuple):
    """Some vectors after each number of steps: exp(log_sizes) times a unit vector."""

    units: Array  # indexed [steps, vector, unknown]
    log_sizes: Array  # indexed [steps, vector]

    @classmethod
    def starting(cls, vectors: Array, steps: int) -> "Iterates":
        """With room for 0 to `steps` steps, and only the first filled in."""
        new = cls(np.empty((steps + 1, *vectors.shape)), np.zeros((steps + 1, len(vectors))))
        new.units[0] = vectors
        new._normalise(slice(0, 1))
        return new

    def double(self, known: int, matrix: Array, log_scale: float) -> None:
        """Fill in up to twice the `known` steps, given the matrix for that many."""
        count, size = max(0, min(known, len(self.units) - known)), len(matrix)
        new = slice(known, known + count)
        np.matmul(self.units[:count].reshape(-1, size), matrix.T, self.units[new].reshape(-1, size))
        self.log_sizes[new] = self.log_sizes[:count] + log_scale
        self._normalise(new)

    def _normalise(self, steps: slice) -> None:
        rows = self.units[steps]
        sizes = np.sqrt(np.einsum("spn,spn->sp", rows, rows)) + 1e-300
        rows /= sizes[..., None]
        self.log_sizes[steps] += np.log(sizes)


def power_by_squaring(
    matrix: Array,
    count: int,
    forward: Array,
    backward: Array,
    with_square: Callable[[ScaledMatrix], None] = lambda _: None,
    pause: Callable[[], None] = lambda: None,
) -> tuple[ScaledMatrix, Iterates, Iterates]:
    """M^count; the rows of `forward` under M^j for j < count; and of `backward` under its
    transpose, for j <= count. `with_square` sees M, M^2, M^4 and so on.
    """
    square, power = ScaledMatrix(matrix), None
    ahead, behind = Iterates.starting(forward, count - 1), Iterates.starting(backward, count)
    del matrix  # so that it goes with the first square
    for level in range(count.bit_length()):
        if level:
            square = square.multiply(square, pause)
        square.matrix[np.abs(square.matrix) < NEGLIGIBLE] = 0
        with_square(square)
        ahead.double(1 << level, square.matrix, square.log_scale)
        behind.double(1 << level, square.matrix.T, square.log_scale)
        if count >> level & 1:
            power = power.multiply(square, pause) if power else square
    assert power is not None
    return power, ahead, behind
