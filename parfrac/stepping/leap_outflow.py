"""What leaves by each end during a leap.

For the first field, the leap is cut into blocks of steps. Along each axis, what a block takes is
one vector for each end, and what is still there is a third. The axes' losses in a block are taken
to run side by side, so the sum over the ends is exact however long the block is.
"""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from parfrac.arrays import Array
from parfrac.medium.ends import EndMeter
from parfrac.schemes.factored import Factored
from parfrac.schemes.state import RunState
from parfrac.separable.generator import ScaledMatrix, bounded_exp, mean_survival
from parfrac.separable.series import Blocks
from parfrac.separable.trajectory import History

# After so many blocks, their length doubles.
_ALIKE = 8


class Losses:
    """One axis' vectors for each block, which it finds from the squares of the step's matrix."""

    def __init__(self, rows: Array, solve: Array, step: float, count: int, singly: bool) -> None:
        """`rows` are those of an `EndMeter`. With `singly`, each step is a block."""
        self._rows = np.vstack([rows[0], step * rows[1:] @ solve])
        self._left, self._singly, self._blocks = count, singly, list[Array]()

    def follow(self, square: ScaledMatrix) -> None:
        is_last = self._singly or self._left <= 2 * _ALIKE
        count, scale = (
            self._left if is_last else _ALIKE + self._left % 2,
            bounded_exp(square.log_scale),
        )
        for _ in range(count):
            self._blocks.append(self._rows)
            self._rows = self._rows @ square.matrix * scale
        self._left = (self._left - count) // 2
        if self._left:
            self._rows[1:] += self._rows[1:] @ square.matrix * scale

    def blocks(self) -> Array:
        """Indexed [block, vector, unknown]."""
        return np.array(self._blocks)


class LeapOutflow:
    """`histories` are those of the sources' shares, under the step."""

    def __init__(
        self,
        scheme: Factored,
        meter: EndMeter,
        losses: Sequence[Array],
        histories: Sequence[History],
    ) -> None:
        self._scheme, self._meter, self._blocks = scheme, meter, Blocks(losses)
        self._sources = [
            (meter.of_products(factors).T * np.exp(log_sizes)).T for factors, log_sizes in histories
        ]

    @contextlib.contextmanager
    def measured(self, state: RunState, strengths: Array) -> Iterator[None]:
        """Around the leap's sweep. `strengths` is indexed [source, step]."""
        scheme, meter, budget = self._scheme, self._meter, state.budget
        z = scheme.terms.decay * scheme.context.step
        blocks = self._blocks.against_field(scheme.pencils, state.u)
        survived = np.tensordot(np.exp(z * np.arange(len(blocks))), blocks, 1)
        yield
        after, last, share = (meter.zeros() for _ in range(3))
        for moments, strength in zip(self._sources, strengths, strict=True):
            if scheme.pencils.team.is_root:
                after += np.tensordot(np.cumsum(strength)[::-1], moments, 1)
                last += np.tensordot(strength[::-1], moments, 1)
                share += strength.sum() * moments[0]
        lost = mean_survival(z) * meter.shares(survived, -1.0)
        gain = meter.moments(state.u).flat[0] - blocks.flat[0]
        scheme.count_steps(meter, budget, after - last, after, share, gain + lost.sum())
        budget.enter(lost)
