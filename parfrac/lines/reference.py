"""The recurrence in NumPy: the plain form of c/varying.h, and what runs if that was not built.

Row i reads  lower u_(i-1) + diagonal u_i + upper u_(i+1) + p . A_(i-1) + g . B_(i+1) = f_i.
Going up the line, each unknown and the lower states are written in terms of what lies above:

    u_i = y_i - h_i . (u_(i+1), B_(i+1)),    A_i = X_i (u_i, B_i) + w_i

Coming back down gives u. X has a row for each lower state, so a line costs O(n lower upper).
"""

import numpy as np

from parfrac.arrays import Array
from parfrac.lines.entries import AFTER, BEFORE, DIAGONAL, FAR, LOWER, NO_WALL, UPPER, Entries
from parfrac.lines.states import DECAY, FEED, WALL_FEED


class Rows:
    """The rows of some lines' matrices; with a `face`, only what crosses that face of each."""

    def __init__(self, entries: Entries, face: int | None = None) -> None:
        self._entries, self._states, self.size = entries, entries.states, entries.size
        self._walls = None if entries.walls < 0 else entries.arrays[entries.walls]
        listed = [entry for entry in entries.listed if face in (None, entry.face)]
        self._far = [entry for entry in listed if entry.column == FAR]
        self._lines = np.broadcast_shapes((1, 1), *(array.shape[1:] for array in entries.arrays))
        self.columns = np.zeros((FAR, self.size, *self._lines))
        for array, offset, wall, _, column, first, stop, weights in listed:
            if column != FAR:
                term = (
                    weights[:, None, None] * entries.arrays[array][first + offset : stop + offset]
                )
                if self._walls is not None and wall != NO_WALL:
                    term = term * self._walls[first + wall : stop + wall]
                self.columns[column, first:stop] += term
        self.columns[LOWER, 0] = self.columns[UPPER, -1] = 0
        if self._walls is not None:
            self.columns[LOWER] *= 1 - self._walls[:-1]
            self.columns[UPPER] *= 1 - self._walls[1:]

    def outputs(self, row: int, is_upper: bool) -> Array:
        """p or g, indexed [state, slow, fast]."""
        own, kind = self._own(is_upper), self._states.kinds[row]
        outputs = np.zeros((own.stop - own.start, *self._lines))
        for entry in self._far if len(outputs) else ():
            given = self._entries.arrays[entry.array][row + entry.offset]
            outputs += entry.weights[kind, own, None, None] * given
        return outputs if self._walls is None else outputs * (1 - self._walls[row + is_upper])

    def transition(self, row: int, is_upper: bool) -> tuple[Array, Array]:
        """The decays and the feeds. A wall cuts the states off, and starts them anew."""
        tables = self._states.tables[self._states.kinds[row], :, self._own(is_upper), None, None]
        if self._walls is None:
            return tables[DECAY], tables[FEED]
        is_open = 1 - self._walls[row + is_upper]
        beyond = self._walls[min(max(row + 2 if is_upper else row - 1, 0), self.size)]
        return tables[DECAY] * is_open, (tables[FEED] + tables[WALL_FEED] * beyond) * is_open

    def times(self, u: Array) -> Array:
        """The matrices times u."""
        out = self.columns[DIAGONAL] * u
        out[1:] += self.columns[LOWER, 1:] * u[:-1]
        out[:-1] += self.columns[UPPER, :-1] * u[1:]
        for is_upper, count in ((False, self._states.lower), (True, self._states.upper)):
            rows = range(self.size - 2, -1, -1) if is_upper else range(1, self.size)
            states = np.zeros((count, *out.shape[1:]))
            for row in rows if count else ():
                out[row] += (self.outputs(row, is_upper) * states).sum(axis=0)
                decays, feeds = self.transition(row, is_upper)
                states = decays * states + feeds * u[row - rows.step]
        return np.asarray(out)

    def _own(self, is_upper: bool) -> slice:
        lower = self._states.lower
        return slice(lower, lower + self._states.upper) if is_upper else slice(0, lower)


def stage(entries: Entries, u: Array) -> tuple[Array, Array, Array]:
    """u', the mean m, and a doubt for each line that is not below 1 if a pivot was bad.

    With r^2 = BEFORE / AFTER:  (AFTER (1 + r) + the matrix) m = AFTER (1 + r) r u
    """
    rows = Rows(entries)
    ratio, water = ratio_and_water(rows)
    rows.columns[DIAGONAL] += water
    with np.errstate(all="ignore"):
        mean, doubt = _solve(rows, entries, water * ratio * u)
        return mean + ratio * (mean - u), mean, doubt


def ratio_and_water(rows: Rows) -> tuple[Array, Array]:
    """r, and AFTER (1 + r)."""
    ratio = np.sqrt(rows.columns[BEFORE] / rows.columns[AFTER])
    return ratio, rows.columns[AFTER] * (1 + ratio)


def _solve(rows: Rows, entries: Entries, right: Array) -> tuple[Array, Array]:
    lower, upper, lines = entries.states.lower, entries.states.upper, rows.columns.shape[2:]
    carried, h = np.zeros((lower, 1 + upper, *lines)), np.zeros((rows.size + 1, 1 + upper, *lines))
    known, u = np.zeros((lower, *right.shape[1:])), np.zeros((rows.size + 1, *right.shape[1:]))
    doubt, (upper_decays, upper_feeds) = np.zeros(lines), rows.transition(0, True)
    for i in range(rows.size):
        outputs, (decays, feeds) = rows.outputs(i, False), rows.transition(i, False)
        coupling = rows.columns[LOWER, i] + (outputs * carried[:, 0]).sum(axis=0)
        gains = decays * carried[:, 0] + feeds
        rest = right[i] - (outputs * known).sum(axis=0) - coupling * u[i - 1]
        known = decays * known + gains * u[i - 1]
        # From the terms of (u_(i-1), B_(i-1)) to those of (u_i, B_i).
        carried[:, 0] = (carried[:, 1:] * upper_feeds).sum(axis=1)
        carried[:, 1:] *= upper_decays
        reach = np.einsum("k...,kl...->l...", outputs, carried) - coupling * h[i - 1]
        carried *= decays[:, None]
        carried -= gains[:, None] * h[i - 1]
        pivot = rows.columns[DIAGONAL, i] + reach[0]
        upper_decays, upper_feeds = rows.transition(i, True)
        h[i, 0] = (rows.columns[UPPER, i] + (reach[1:] * upper_feeds).sum(axis=0)) / pivot
        h[i, 1:] = (rows.outputs(i, True) + reach[1:] * upper_decays) / pivot
        u[i] = rest / pivot
        doubt += (1e-5 * h[i, 0]) ** 2 + (1e-12 * rows.columns[DIAGONAL, i] / pivot) ** 2
    states = np.zeros((upper, *right.shape[1:]))
    for i in range(rows.size - 2, -1, -1):
        u[i] -= h[i, 0] * u[i + 1] + (h[i, 1:] * states).sum(axis=0)
        decays, feeds = rows.transition(i, True)
        states = decays * states + feeds * u[i + 1]
    return u[:-1], doubt
