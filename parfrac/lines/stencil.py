"""What all the lines of an axis share: the flux through each face, for coefficients of 1.

A line of n unknowns has n + 1 faces here. Face f lies between the unknowns f - 1 and f.
"""

import math
from collections import defaultdict
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from parfrac.arrays import Array
from parfrac.caching import Recent
from parfrac.geometry.ends import End
from parfrac.geometry.points import Indices
from parfrac.lines import kernels, uneven
from parfrac.lines.weights import STENCILS
from parfrac.problem.axis import Axis

# A convolution's targets run this far past the ends, which is more than any band reaches.
HALO = 4
_FLUXES_KEPT = 4


class Sides(NamedTuple):
    """How much of a coefficient goes to the left derivative, and how much to the right one."""

    left: float
    right: float


class Convolution(NamedTuple):
    """F[t, j] = kernel[n + HALO + t - j], from the unknown j to the face after the unknown t.

    On uneven nodes it is kernel[HALO + t, j].
    """

    kernel: Array
    # For an unknown at an end, what is added to its column of F, from t = -HALO on.
    walls: dict[int, Array]

    def entries(self, targets: Indices, sources: Indices) -> Array:
        """At indices that broadcast."""
        if self.kernel.ndim == 2:
            values: Array = self.kernel[targets + HALO, sources]
        else:
            values = self.kernel[(targets + len(self.kernel) // 2) - sources]
        for source, column in self.walls.items():
            if (sources == source).any():
                values += column[targets + HALO] * (sources == source)
        return values


class LineStencil:
    """The grid, the order and the ends of an axis. Its coefficients are not looked at."""

    def __init__(self, axis: Axis, lines_differ: bool = True) -> None:
        self.axis, self.size, self.lines_differ = axis, len(axis.points), lines_differ
        # Lines that are solved one by one gain from having no tail at order 2.
        self.is_local = axis.order == 2 and (lines_differ or bool(axis.cluster))
        self.is_flux = axis.form == "flux"
        self.held, self.scale = axis.held, axis.spacing ** (1 - axis.order)
        self.shares = axis.widths / axis.spacing
        # The kernel for uneven nodes holds the tempered operator's first derivative itself.
        self.drift = 0.0 if axis.cluster else kernels.tempered_drift(axis) * self.scale
        self._fluxes: Recent[Convolution] = Recent(_FLUXES_KEPT)

    @cached_property
    def crossed(self) -> Array:
        """1 at each face, but 0 at an end with half a cell."""
        crossed = np.ones(self.size + 1)
        crossed[[0, -1]] = [not end.has_half_cell for end in self.axis.ends]
        return crossed

    @cached_property
    def gaps(self) -> Array:
        """The width of the cell that each face lies in, over that of the narrowest."""
        gaps = np.pad(self.axis.gaps / self.axis.spacing, 1, "edge")
        return gaps[self.axis.unknowns.start :][: self.size + 1]

    def flux(self, sides: Sides) -> Convolution:
        """The derivative of order a - 1, in units of a cell, at faces inside and past the ends."""
        return self._fluxes.get(sides, partial(self._new_flux, sides))

    def outlet_weights(self, sides: Sides, side: int) -> Array:
        """How one derivative leaves by an outlet: shares of the faces just inside and outside."""
        return np.array((0.5, 0.5) if bool(sides.left) == bool(side) else (0.0, 1.0))

    def with_neighbours(self, coefficient: Array) -> dict[int, Array]:
        """What each face's flux takes of the faces 1 before it, 0 and 1 after it."""
        if not (self.is_flux and STENCILS[self.axis.stencil].accuracy == 4):
            return {0: coefficient}
        # Faces q whose differences are exact to h^4 hold q - h^2 q''/24, and so must d q.
        first, last = (-2, 1) if self.axis.is_periodic else (0, -1)
        rises = np.diff(coefficient, 1, 0, coefficient[[first]], coefficient[[last]]) / 24
        return {-1: rises[:-1], 0: coefficient, 1: -rises[1:]}

    def sent(self, sides: Sides, faces: Indices, sources: Indices) -> Array:
        """The derivative of order a - 1, in units of a cell; indexed [face, source]."""
        flux, ends = self.flux(sides), (0, self.size)
        sent = flux.entries(faces[:, None] - 1, sources)
        for side, end in enumerate(self.axis.ends):
            for row in np.flatnonzero(faces == ends[side]) if end.has_half_cell else ():
                sent[row] = self._leaving(sides, side, sources) if end.is_outlet else 0
        return sent

    @cached_property
    def damping(self) -> float:
        """The coefficient at order 2 that damps the shortest wave as much, in units of a cell."""
        at = kernels.cell_tempering(self.axis) + np.array([0, 1j * math.pi])
        still, shortest = STENCILS[self.axis.stencil].symbol(self.axis.order, at).real
        return float(still - shortest) / 4

    @cached_property
    def left_kernel(self) -> Array:
        """At `size + HALO + i - j`, what the unknown j sends through the face after i."""
        return kernels.left_kernel(self.axis, self.size + HALO)

    def _new_flux(self, sides: Sides) -> Convolution:
        if self.axis.cluster:
            table = np.zeros((self.size + 2 * HALO - 1, self.size))
            for mirrored, view in enumerate((table, table[::-1, ::-1])):
                if share := sides[mirrored] * (1 - 2 * mirrored):
                    line = uneven.Line(self.axis, bool(mirrored))
                    view[HALO - line.start :][: len(line.gaps)] += share * line.table
            return Convolution(table, {})
        kernel, walls, (low, high) = self.left_kernel, dict[int, Array](), self.axis.ends
        if sides.left:
            walls = {j: sides.left * column for j, column in self._left_walls(low, high).items()}
        if sides.right:  # mirrored, the left derivative's faces are the right one's
            for j, column in self._left_walls(high, low).items():
                at = self.size - 1 - j
                walls[at] = walls.get(at, 0) - sides.right * column[::-1]
        return Convolution(sides.left * kernel - sides.right * kernel[::-1], walls)

    def _left_walls(self, low: End, high: End) -> dict[int, Array]:
        """What the left derivative's kernel lacks at ends of these kinds."""
        axis, size, kernel = self.axis, self.size, self.left_kernel
        walls: dict[int, Array] = defaultdict(lambda: np.zeros(size + 2 * HALO - 1))
        if low.is_wall:
            walls[0][HALO:] += kernels.wall_correction(axis, kernel[size + HALO : -1])
        if low.is_continued:
            # Summed from the far end, so that a tempered tail does not end in round-off.
            beyond = kernels.tempered_drift(axis) - kernel.sum()
            beyond *= abs(beyond) > 1e-14 * np.abs(kernel).sum()
            walls[0] += beyond + np.cumsum(kernel[::-1])[::-1][size + 1 :]
        if high.is_continued:
            # The stencil looks a node or two ahead. Past an outflow end it sees the mirror image,
            # which gives the zero gradient to second order.
            walls[size - 1 - high.is_outlet] += np.cumsum(kernel)[: size + 2 * HALO - 1]
        return walls

    def _leaving(self, sides: Sides, side: int, sources: Indices) -> Array:
        """The flux through an outlet."""
        targets = np.array([[self.size - 2], [self.size - 1]] if side else [[0], [-1]])
        alone = zip((Sides(1.0, 0.0), Sides(0.0, 1.0)), sides, strict=True)
        return np.asarray(
            sum(
                share * (self.outlet_weights(one, side) @ self.flux(one).entries(targets, sources))
                for one, share in alone
                if share
            )
        )
