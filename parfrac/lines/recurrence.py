"""Lines that each have their own matrix, solved directly in O(n) whatever the step.

The elimination does not pivot. A line on which it meets a bad pivot is solved again densely.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from parfrac.arrays import Array, pieces, whole_box
from parfrac.lines import compiled, reference
from parfrac.lines.entries import Entries
from parfrac.lines.matrix_functions import STIFFEST, too_long_a_step
from parfrac.overrides import OVERRIDES
from parfrac.problem.axis import Axis

# NumPy takes lines of about this many values at a time, and dense matrices of this many entries.
VALUES_AT_ONCE, _ENTRIES_AT_ONCE = 1 << 17, 1 << 20
_LONGEST_DENSE = 4096


class Recurrence:
    """Arrays are indexed [place, slow, fast], and `out` is never `values`."""

    def __init__(self, axis: Axis, entries: Entries, keeps_water: bool, threads: int = 1) -> None:
        self.entries, self._keeps_water, self._threads = entries, keeps_water, threads
        rows = axis.free.start, axis.free.stop - 1
        # The rows whose outer faces are the ends; -1 where nothing leaves.
        self._end_rows = [
            row if end.is_exit else -1 for row, end in zip(rows, axis.ends, strict=True)
        ]

    def multiply(self, values: Array, out: Array) -> None:
        """By the matrices, without their water."""
        _multiply(self.entries, values, out, self._threads)

    def leaving(self, values: Array) -> Array:
        """What the low and the high end's faces add to those products."""
        return self._leaving(self.entries, values)

    def stage(self, values: Array, out: Array, fluxes: Array | None = None) -> None:
        """From u to u'. `fluxes` gets what leaves by the low and the high end, in cells."""
        doubts = np.empty((1, *values.shape[1:]))

        def by_loops(cut: Callable[[Array], Array]) -> None:
            compiled.loops().solve(
                OVERRIDES.instruction_set,
                self.entries.mapped(cut).for_loops(),
                *map(cut, (values, out, doubts)),
                self._keeps_water,
                None if fluxes is None else cut(fluxes),
                *self._end_rows,
            )

        if compiled.loops():
            compiled.in_threads(by_loops, values.shape, self._threads)
        for cut in () if compiled.loops() else _cuts(values.shape):
            entries = self.entries.mapped(cut)
            cut(out)[...], mean, cut(doubts)[...] = reference.stage(entries, cut(values))
            if fluxes is not None:
                cut(fluxes)[...] = self._leaving(entries, mean)
        if not (doubts < 1).all():
            self._solve_densely(np.nonzero(~(doubts[0] < 1)), values, out, fluxes)

    def matrices(self, slow: Array | np.ndarray, fast: Array | np.ndarray) -> Array:
        """For the listed lines, from u to u' and then to the two fluxes; [line, row, column]."""
        size, count = self.entries.size, len(slow)
        entries = self.entries.mapped(
            lambda given: given[:, slow % given.shape[1], fast % given.shape[2], None]
        )
        identity = np.broadcast_to(np.eye(size)[:, None], (size, count, size))
        _multiply(entries, identity, system := np.empty(identity.shape), 1)
        ratio, water = reference.ratio_and_water(reference.Rows(entries))
        system = (system + water * identity).swapaxes(0, 1)
        sizes = np.abs(system).sum(axis=2, keepdims=True)
        try:
            inverse = np.linalg.inv(system / sizes)
        except np.linalg.LinAlgError:
            raise too_long_a_step() from None
        if not np.abs(inverse).sum(axis=2).max() < STIFFEST:
            raise too_long_a_step()
        mean = inverse.swapaxes(0, 1) * ((water * ratio)[..., 0].T / sizes[..., 0])
        stepped = mean + ratio * (mean - identity)
        return np.concatenate([stepped, self._leaving(entries, mean)]).swapaxes(0, 1)

    def _leaving(self, entries: Entries, mean: Array) -> Array:
        fluxes = np.zeros((2, *mean.shape[1:]))
        for side, row in enumerate(self._end_rows):
            if row >= 0:
                # The loops take the far entries in pairs, so the other face's stay as zeros.
                listed = [e._replace(weights=e.weights * (e.face == side)) for e in entries.listed]
                face = replace(entries, listed=listed)
                _multiply(face, mean, rows := np.empty(mean.shape), 1)
                fluxes[side] = rows[row]
        return fluxes

    def _solve_densely(
        self, lines: tuple[np.ndarray, ...], values: Array, out: Array, fluxes: Array | None
    ) -> None:
        if (size := self.entries.size) > _LONGEST_DENSE:
            raise too_long_a_step()
        for (some,) in pieces(whole_box(lines[0].shape), _ENTRIES_AT_ONCE // size**2):
            slow, fast = (each[some] for each in lines)
            solved = np.einsum("lij,jl->il", self.matrices(slow, fast), values[:, slow, fast])
            out[:, slow, fast] = solved[:size]
            if fluxes is not None:
                fluxes[:, slow, fast] = solved[size:]


def _multiply(entries: Entries, values: Array, out: Array, threads: int) -> None:
    def by_loops(cut: Callable[[Array], Array]) -> None:
        system = entries.mapped(cut).for_loops()
        compiled.loops().multiply(OVERRIDES.instruction_set, system, cut(values), cut(out))

    if compiled.loops():
        compiled.in_threads(by_loops, values.shape, threads)
    for cut in () if compiled.loops() else _cuts(values.shape):
        cut(out)[...] = reference.Rows(entries.mapped(cut)).times(cut(values))


def _cuts(shape: tuple[int, ...]) -> Iterator[Callable[[Array], Array]]:
    """Functions that each give an array's part for a few of the lines."""
    for fast, slow, _ in pieces(whole_box(shape[::-1]), VALUES_AT_ONCE, uncut=[2]):

        def cut(values: Array, spans: tuple[slice, slice] = (slow, fast)) -> Array:
            kept = zip(spans, values.shape[1:], strict=True)
            return values[:, *(span if size > 1 else slice(1) for span, size in kept)]

        yield cut
