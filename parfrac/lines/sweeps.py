"""Lines that share their matrix, solved by one sweep up and one down with its stored factors.

Both sweeps have the form below. Each state is divided by its feed, which saves a product.

    out_i = scale_i in_i - neighbour_i out_(i-1) - outputs_i . s,    s <- decays_i s + out_(i-1)
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

import numpy as np

from parfrac.arrays import Array, LowRank
from parfrac.caching import Recent
from parfrac.lines import compiled, gemm
from parfrac.lines.convolutions import shared_system
from parfrac.lines.entries import AFTER, BEFORE, Entries, entries_of
from parfrac.lines.exponentials import TOLERANCE, Accuracy
from parfrac.lines.reference import Rows
from parfrac.lines.states import DECAY, FEED, States
from parfrac.overrides import OVERRIDES
from parfrac.problem.axis import Axis

# On stiffer lines, the sweeps would lose more in single precision than a product does.
_STIFFEST_IN_SINGLE = 4
# A feed below this share of the state's largest counts as that, in single and in double precision.
# On a ring that much of the peak reaches every node, and a reaction may amplify it.
_LEAST_FEEDS = 1e-18, 1e-150
_LONGEST_BALANCED = 1 << 14
_RECENT: Recent[tuple[Entries, float]] = Recent(3)


@dataclass(frozen=True)
class Sweeps:
    """scale S + shifts, for the inverse S of a matrix."""

    works_in_place: ClassVar[bool] = True

    forward: Array
    backward: Array  # in the order in which it runs
    shifts: Array
    suits_single: bool
    threads: int
    scale: float = 1.0
    _single: list[Array] = field(default_factory=list)

    def apply(self, lines: Array, out: Array, plus: LowRank | None = None) -> None:
        """out = (scale S + shifts) lines + left right, along the second to last axis."""
        tables = [self.forward, self.backward, self.shifts]
        if lines.itemsize == 4 and self.suits_single:
            self._single[:] = tables = self._single or [t.astype(np.float32) for t in tables]
        values, out = _in_line_order(lines), _in_line_order(out)
        left, right = None, None
        if plus is not None:
            left, right = (
                np.asarray(plus.left, tables[0].dtype)[:, None],
                _in_line_order(plus.right),
            )

        def by_loops(cut: Callable[[Array], Array]) -> None:
            compiled.loops().sweep(
                OVERRIDES.instruction_set,
                tables[0].itemsize,
                *(table.shape[1] // 2 - 1 for table in tables[:2]),
                *tables,
                self.scale,
                cut(values),
                cut(out),
                left,
                None if right is None else cut(right),
            )

        compiled.in_threads(by_loops, values.shape, self.threads)

    def affine(self, scale: float, shift: float = 0.0) -> "Sweeps":
        """scale times this, plus shift I."""
        return replace(
            self, shifts=scale * self.shifts + shift, scale=scale * self.scale, _single=[]
        )

    @property
    def entries(self) -> int:
        return self.forward.size + self.backward.size


def resolvent(
    axis: Axis, step: float, shift: float = 0.0, tolerance: float = TOLERANCE
) -> Sweeps | None:
    """(I - step (L + shift) / 2)^-1; None if the elimination meets a bad pivot."""
    entries, stiffness = _entries(axis, step, tolerance)
    states, shares, size = entries.states, axis.widths / axis.spacing, entries.size
    entries = replace(entries, arrays=[*entries.arrays], listed=[*entries.listed])
    diagonal, ones = 1 - step * shift / 2, np.ones((size, 1, 1))
    for column in (BEFORE, AFTER):
        entries.add(column, ones, diagonal / 2 * shares)
    lower, upper = states.lower, states.upper
    factors, doubt = np.empty((size, 3 + 2 * lower + upper)), np.empty((1, 1, 1))
    compiled.loops().solve(
        OVERRIDES.instruction_set,
        entries.for_loops(),
        *(ones, np.empty_like(ones), doubt, True, None, -1, -1, factors),
    )
    if not doubt.item() < 1:
        return None
    inverse, coupling = factors[:, :1], factors[:, 1:2]
    outputs, gains, feedback = np.split(factors[:, 2:], [lower, 2 * lower], axis=1)
    decays, feeds = (states.tables[states.kinds, table] for table in (DECAY, FEED))
    # A held node's value takes no part in the solve, and is only scaled.
    is_free = axis.free_widths > 0
    scales = inverse * (shares * is_free)[:, None]
    suits_single = stiffness <= _STIFFEST_IN_SINGLE and not (axis.is_periodic or axis.cluster)
    table = partial(_table, _LEAST_FEEDS[not suits_single])
    forward = table(scales, inverse * coupling, inverse * outputs, decays[:, :lower], gains)
    parts = (ones[:, 0], feedback[:, :1], feedback[:, 1:], decays[:, lower:], feeds[:, lower:])
    backward = table(*(part[::-1] for part in parts))
    if axis.conserves_mass and size <= _LONGEST_BALANCED:
        # The tables' round-off would add or take the same share of the mass at every step.
        masses = _transposed(forward, _transposed(backward, shares[::-1])[::-1])
        forward[:, 0] *= (shares / diagonal / masses).astype(float)
    return Sweeps(forward, backward, ~is_free / diagonal, suits_single, gemm.threads())


def end_fluxes(axis: Axis, step: float) -> Array:
    """As those of `convolutions`, with the weights that the sweeps for this step have."""
    entries, fluxes = _entries(axis, step, TOLERANCE)[0], np.zeros((2, len(axis.points)))
    states, last = entries.states, entries.size - 1
    for side in (side for side, end in enumerate(axis.ends) if end.leaks):
        row, rows = (axis.free.start, axis.free.stop - 1)[side], Rows(entries, side)
        for band, weight in enumerate(rows.columns[:BEFORE, row, 0, 0], row - 1):
            fluxes[side, min(max(band, 0), last)] += weight
        for is_upper, passed in ((False, range(row - 1, 0, -1)), (True, range(row + 1, last))):
            own = slice(states.lower, None) if is_upper else slice(states.lower)
            decays, feeds = (states.tables[states.kinds[passed], t, own] for t in (DECAY, FEED))
            feeds[1:] *= np.cumprod(decays[:-1], axis=0)
            sources = np.array(passed, dtype=int) + passed.step
            fluxes[side, sources] += feeds @ rows.outputs(row, is_upper)[:, 0, 0]
    return fluxes * (2 * axis.spacing / step)


def _entries(axis: Axis, step: float, tolerance: float) -> tuple[Entries, float]:
    """Those of -step L / 2, and the largest step d / h^a."""

    def build() -> tuple[Entries, float]:
        system, (left, right, _) = shared_system(axis), axis.coefficients
        stiffness = abs(step) * system.scale * float((left + right).max())
        states = States(system.stencil, system.used, Accuracy(tolerance, max(stiffness, 1)), False)
        return entries_of(system, states, -step / 2), stiffness

    return _RECENT.get((axis.signature, step, tolerance), build)


def _table(
    share: float, scales: Array, neighbours: Array, outputs: Array, decays: Array, feeds: Array
) -> Array:
    least = share * np.abs(feeds).max(axis=0) + 1e-200
    feeds = np.where(np.abs(feeds) < least, least, feeds)
    earlier = np.roll(feeds, 1, axis=0)
    return np.hstack([scales, neighbours, outputs * earlier, decays * earlier / feeds])


def _transposed(table: Array, weights: Array) -> Array:
    """What each input of a sweep adds to a weighted sum of its outputs, in extended precision."""
    wide = table.astype(np.longdouble)
    outputs, decays = np.hsplit(wide[:, 2:], 2)
    found, states, ahead = np.empty_like(wide[:, 0]), 0 * outputs[0], 0
    for row in range(len(table) - 1, -1, -1):
        found[row] = own = weights[row] + ahead
        ahead = states.sum() - wide[row, 1] * own
        states = decays[row] * states - outputs[row] * own
    return np.asarray(found * wide[:, 0])


def _in_line_order(lines: Array) -> Array:
    return lines[:, None] if lines.ndim == 2 else lines.swapaxes(0, 1)
