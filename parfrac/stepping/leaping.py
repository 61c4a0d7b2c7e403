"""Many steps of `factored` at once, for a linear problem whose sources are products.

With M the step's matrix, n steps give M^n u + the sum over j of g_j M^(n-1-j) F f. The first term
is one sweep with powers of the matrices. In the second, M^j F f is a product of one vector for
each axis, so the sum is a `Series`. A probe's weights are followed backward in the same way.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from parfrac.arrays import Array
from parfrac.lines import matrix_functions
from parfrac.lines.products import LineProduct, affine
from parfrac.lines.solvers import LineOperator
from parfrac.medium.ends import EndMeter
from parfrac.schemes.factored import Factored
from parfrac.schemes.product_form import scaled
from parfrac.schemes.state import RunState
from parfrac.separable.powers import Iterates, power_by_squaring
from parfrac.separable.series import Joined, Series
from parfrac.separable.trajectory import History
from parfrac.stepping.leap_outflow import LeapOutflow, Losses


class _Reader(NamedTuple):
    """A weighting after each number of steps, and its inner products with each source's share."""

    series: Series
    responses: list[Array]


class _AxisPower(NamedTuple):
    """The work on one matrix, which serves all the axes that are `alike`."""

    power: LineProduct
    log_scale: float
    alike: list[int]
    followed: list[Iterates]  # the sources' vectors and the weightings', one axis after another
    losses: Array | None


class Leap:
    """All that is needed to take `count` steps at once, and to read `weightings` after each."""

    def __init__(
        self,
        scheme: Factored,
        count: int,
        weightings: Sequence[Sequence[Array]],
        pause: Callable[[], None],
    ) -> None:
        """The set-up may be long. It calls `pause` often, which may raise."""
        self.scheme, self._count, context = scheme, count, scheme.context
        axes, self._z = context.problem.axes, scheme.terms.decay * context.step
        if scheme.terms.decays_and_leaks:
            weightings = [*weightings, [axis.free_widths for axis in axes]]
        # The powers are of the exact matrices, whatever the steps take.
        shares, meter = scheme.forcing.swept, context.meter and EndMeter(axes, context.pencils)

        def powered(index: int, line: LineOperator) -> _AxisPower:
            dense = line.dense
            assert dense is not None
            alike = [i for i, axis in enumerate(axes) if axis.signature == axes[index].signature]
            size = len(line.axis.points)
            forward, backward = (
                np.reshape([vectors[i] for i in alike for vectors in products], (-1, size))
                for products in (shares, weightings)
            )
            solve = matrix_functions.resolvent(line.axis, context.step)
            losses = None
            if meter:
                losses = Losses(meter.rows[index], solve, context.step, count, bool(self._z))
            (matrix, log_scale), *followed = power_by_squaring(
                affine(solve, 2, -1),
                count,
                forward,
                backward,
                losses.follow if losses else lambda _: None,
                pause,
            )
            power = dense.prepared(matrix_functions.keep_mass(line.axis, matrix))
            return _AxisPower(
                power, log_scale, alike, followed, losses.blocks() if losses else None
            )

        def series(direction: int, products: int) -> list[Series]:
            histories = (_history(by_axis, direction, n, self._z) for n in range(products))
            return [Series(history, context.compress) for history in histories]

        by_axis = context.for_each_axis(powered)
        exponent = self._z * count + sum(axis.log_scale for axis in by_axis.values())
        self._powers = scaled({index: axis.power for index, axis in by_axis.items()}, exponent)
        self._sources = series(0, len(shares))
        self._readers = [
            _Reader(reader, [reader.against_product(share) for share in shares])
            for reader in series(1, len(weightings))
        ]
        self._outflow = None
        if meter:
            blocks = [axis.losses for axis in by_axis.values() if axis.losses is not None]
            histories = [_history(by_axis, 0, n, self._z) for n in range(len(shares))]
            self._outflow = LeapOutflow(scheme, meter, blocks, histories)

    def take(self, state: RunState, start: float) -> Array:
        """Leap, and return this rank's part of the weightings, indexed [step, weighting]."""
        scheme, count, pencils = self.scheme, self._count, self.scheme.pencils
        strengths = scheme.forcing.strengths(start, count, state.budget)
        readings = np.zeros((count, len(self._readers)))
        for column, (series, responses) in enumerate(self._readers):
            readings[:, column] = series.against_field(pencils, state.u)[1:]
            for response, strength in zip(responses, strengths, strict=True):
                if pencils.team.is_root:
                    readings[:, column] += np.convolve(strength, response)[:count]
        if scheme.terms.decays_and_leaks:
            scheme.note_mass(state)
            readings, masses = readings[:, :-1], readings[:, -1]
            scheme.count_decay(state, float(masses.sum()), float(masses[-1]))
        parts = [
            series.summed(strength[::-1])
            for series, strength in zip(self._sources, strengths, strict=True)
            if strength.any()
        ]
        end = pencils.opposite(state.u.layout)
        with self._outflow.measured(state, strengths) if self._outflow else nullcontext():
            pencils.sweep(state.u, self._powers, [Joined(parts)] if parts else [], end=end)
        return readings


def _history(by_axis: Mapping[int, _AxisPower], direction: int, product: int, z: float) -> History:
    """One product's vectors, gathered from the axes; each step also multiplies it by exp(z)."""
    factors, log_sizes = [], []
    for index, axis in by_axis.items():
        units, sizes = axis.followed[direction]
        column = axis.alike.index(index) * sizes.shape[1] // len(axis.alike) + product
        factors.append(units[:, column])
        log_sizes.append(sizes[:, column])
    return History(factors, np.sum(log_sizes, axis=0) + z * np.arange(len(sizes)))
