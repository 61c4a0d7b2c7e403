"""A fractional flux as recurrences along the line, whose states hold the far unknowns.

Row i of a matrix takes the unknowns i - 1 to i + 1 one by one. It takes all those below through
the lower states A, and all those above through the upper states B:

    A_i = decay A_(i-1) + feed u_(i-1),   B_i = decay B_(i+1) + feed u_(i+1)
    the flux at a face of row i = near . (u_(i-1), u_i, u_(i+1)) + far . (A_(i-1), B_(i+1))
"""

from typing import NamedTuple

import numpy as np

from parfrac.arrays import Array
from parfrac.geometry.ends import End
from parfrac.lines import exponentials, kernels, uneven
from parfrac.lines.exponentials import Accuracy
from parfrac.lines.stencil import HALO, LineStencil, Sides

DECAY, FEED, WALL_FEED = range(3)
LEFT, RIGHT = Sides(1.0, 0.0), Sides(0.0, 1.0)


class Group(NamedTuple):
    """Some states of one derivative, which all run the same way."""

    tables: Array  # indexed [kind of row, table, state]
    far: Array  # indexed [face, kind of row, state]

    def mirrored(self) -> "Group":
        """The right derivative's, from the left one's on the reversed line."""
        return Group(self.tables[::-1], -self.far[::-1, ::-1])


class Flux(NamedTuple):
    """One derivative's flux at the lower and the upper face of each row."""

    near: Array  # indexed [face, band, row]
    far: Array  # indexed [face, kind of row, state]
    # What `near` gains from the unknown 0 or 1 back, if an inner wall is just before that.
    after_wall: Array  # indexed [unknowns back, face, row]


class States:
    """For those derivatives of an axis that are `used`. Rows of one kind have equal tables."""

    def __init__(
        self, stencil: LineStencil, used: Sides, accuracy: Accuracy, has_inner_walls: bool
    ) -> None:
        axis, size = stencil.axis, stencil.size
        self._stencil, every = stencil, np.arange(size)
        is_each_alone = axis.is_periodic or axis.cluster or size < 6
        self._rows = every if is_each_alone else every[[0, 1, 2, -2, -1]]
        self.kinds = (np.searchsorted(self._rows, every, "right") - 1).astype(np.int32)
        self._wall = np.zeros(2)
        nothing = (self._group(np.empty(0), np.empty(0), np.empty((2, 1, 0))),) * 2
        left = right = nothing
        if not axis.cluster:
            self._fit(any(used), accuracy, has_inner_walls)
            left = self._groups(*axis.ends) if used.left else nothing
            right = self._groups(*axis.ends[::-1]) if used.right else nothing
        elif any(used):
            lines = uneven.Line(axis, False), uneven.Line(axis, True)
            modes = exponentials.fit_between_nodes(axis, lines[0].nodes[-1], accuracy)
            left, right = (
                (self._between_nodes(line, modes), nothing[1]) if share else nothing
                for line, share in zip(lines, used, strict=True)
            )
        corners = self._corners() if axis.is_periodic else nothing
        groups = [corners[0], left[0], right[1].mirrored()]
        groups += [corners[1], left[1], right[0].mirrored()]
        counts = [group.tables.shape[-1] for group in groups]
        self.lower, self.upper = sum(counts[:3]), sum(counts[3:])
        self.tables = np.ascontiguousarray(np.concatenate([g.tables for g in groups], axis=-1))
        far = np.concatenate([group.far for group in groups], axis=-1)
        is_right = np.repeat([False, False, True] * 2, counts)
        of_left, of_right = far * ~is_right, far * is_right
        if axis.is_periodic:
            of_right[..., [0, self.lower]] = -of_left[::-1, ::-1][..., [self.lower, 0]]
        self.fluxes: dict[Sides, Flux] = {}
        if used.left:
            self.fluxes[LEFT] = Flux(self._near(LEFT), of_left, self._after(axis.ends[1]))
        if used.right:
            after_wall = -self._after(axis.ends[0])[:, ::-1, ::-1]
            self.fluxes[RIGHT] = Flux(self._near(RIGHT), of_right, after_wall)

    def _fit(self, has_tail: bool, accuracy: Accuracy, has_inner_walls: bool) -> None:
        axis, size = self._stencil.axis, self._stencil.size
        self._kernel = kernel = self._stencil.left_kernel[size + HALO - 1 :]  # u_f to face f on
        tails = [kernel[2 : size + (not axis.is_periodic)]]
        if has_tail and axis.order < 2 and (has_inner_walls or axis.has_wall):
            self._wall = kernels.wall_correction(axis, kernel[1:-1])
            tails.append(self._wall[1 : len(tails[0]) + 1])
        self._decays, self._weights = exponentials.fit(
            axis, tails if has_tail else [np.empty(0)], np.abs(kernel).max(), accuracy
        )

    def _between_nodes(self, line: uneven.Line, modes: uneven.Modes) -> Group:
        """The lower states on uneven nodes.

        One more, which decays at once, makes up what the modes lack where a hat touches the cell.
        An unknown on the first node has a state to itself, which never decays.
        """
        table, after = line.table, self._rows + line.start
        before = (after - 1).clip(0)
        decays, means, feeds = line.factors(modes.rates)
        feeds, outputs = feeds / modes.rates, means * modes.weights * modes.rates
        far = np.array([outputs[before], outputs[after] * decays[before]])
        touching = table[before, (self._rows - 2).clip(0)]
        touching -= (outputs[before] * feeds[(before - 1).clip(0)]).sum(axis=1)
        far = np.dstack([far, [touching, 0 * touching]])
        decays, feeds = (
            np.column_stack([each[before], np.full(len(after), last)])
            for each, last in ((decays, 0.0), (feeds, 1.0))
        )
        if not line.start:
            is_second = self._rows[:, None] == 1
            decays = np.column_stack([decays, np.ones(len(after))])
            feeds = np.hstack([feeds * ~is_second, is_second])
            far = np.dstack([far, table[[before, after], 0]])
        _close(far, line.high)
        return Group(np.stack([decays, feeds, 0 * feeds], axis=1), far)

    def _near(self, sides: Sides) -> Array:
        stencil, size = self._stencil, self._stencil.size
        sources = np.arange(size) + np.array([[-1], [0], [1]])
        is_inside, sources = (sources >= 0) & (sources < size), sources.clip(0, size - 1)
        near = stencil.flux(sides).entries(np.arange(size) + np.array([[[-1]], [[0]]]), sources)
        for side in (0, 1):
            near[side, :, -side] = stencil.sent(sides, np.array([side * size]), sources[:, -side])
        return np.asarray(near * is_inside)

    def _after(self, far_end: End) -> Array:
        first, second = self._wall[:2]
        gains = np.array([[0, first], [first, second]])[..., None].repeat(self._stencil.size, -1)
        _close(gains.swapaxes(0, 1).swapaxes(1, 2), far_end)
        return gains

    def _groups(self, low: End, high: End) -> tuple[Group, Group]:
        """The left derivative's lower and upper states, between ends of these kinds."""
        if low.is_periodic:
            return self._wrapped()
        decays, weights, rows = self._decays, self._weights[0], self._rows
        wall_feeds = self._weights[-1] * (len(self._weights) > 1)
        first = weights + wall_feeds * low.is_wall
        if low.is_continued and len(decays):
            # The end's node stands for all beyond it. A state that never decays makes up for the
            # weights beyond those that were fitted, so that a constant has no flux.
            first = weights / (1 - decays)
            whole = kernels.tempered_drift(self._stencil.axis) - self._kernel[:2].sum()
            first, decays = np.append(first, whole - first.sum()), np.append(decays, 1)
            weights, wall_feeds = np.append(weights, 0), np.append(wall_feeds, 0)
        feeds = np.where(rows[:, None] == 1, first, weights)
        lower = self._group(decays, feeds, np.array([[np.ones_like(decays)], [decays]]))
        lower.tables[:, WALL_FEED] = wall_feeds
        _close(lower.far, high)
        return lower, self._group(np.empty(0), np.empty(0), np.empty((2, 1, 0)))

    def _wrapped(self) -> tuple[Group, Group]:
        """On a ring, the unknowns above a row reach it round the ends."""
        size, rows = self._stencil.size, self._rows[:, None]
        decays, weights = self._decays, self._weights[0]
        ones, feeds = np.ones_like(decays), weights * decays ** np.maximum(size - 2 - rows, 0)
        return (
            self._group(decays, weights, np.array([[ones], [decays]])),
            self._group(ones, feeds, np.array([decays ** (rows - 1.0), decays**rows])),
        )

    def _corners(self) -> tuple[Group, Group]:
        """On a ring, the first state each way carries an end's unknown to the other end's row."""
        size, rows, weights = self._stencil.size, self._rows[:, None], self._weights[0]
        far = np.zeros((2, 2, size, 1))
        far[0, 1, -1] = self._kernel[0] - weights @ self._decays ** (size - 2)
        far[1, 0, 0] = self._kernel[1] - weights @ (1 / self._decays)
        return (
            self._group(np.ones(1), 1.0 * (rows == 1), far[0]),
            self._group(np.ones(1), 1.0 * (rows == size - 2), far[1]),
        )

    def _group(self, decays: Array, feeds: Array, far: Array) -> Group:
        tables = np.zeros((len(self._rows), 3, len(decays)))
        tables[:, DECAY], tables[:, FEED] = decays, feeds
        return Group(tables, np.broadcast_to(far, (2, len(self._rows), len(decays))).copy())


def _close(by_face: Array, end: End) -> None:
    """Give the last row's upper face the flux that leaves by an end of this kind."""
    if end.has_half_cell:
        by_face[1, -1] = by_face[:, -1].mean(axis=0) * end.is_outlet
