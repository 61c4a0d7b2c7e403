"""The matrix that all of an axis' lines share, as band matrices times convolutions: O(n) numbers.

A fractional part's convolution gives what crosses the faces between nodes, and its bands
difference that. In the flux form the coefficients scale it before; in the pointwise form, after.
"""

from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from parfrac.arrays import Array
from parfrac.errors import InputError
from parfrac.geometry.points import Indices
from parfrac.lines.assembly import LineSystem, assemble, by_sides
from parfrac.lines.stencil import HALO, Convolution, LineStencil, Sides
from parfrac.problem.axis import Axis, Coefficients

Side: TypeAlias = Literal["left", "right"]

_LARGEST_ENTRY = 1e100


@dataclass(frozen=True)
class BandedConvolution:
    """B F, where B[i, i + first + k] = bands[k, i] and F is a `Convolution`.

    The target t is the face after unknown t; in the local part, whose F is I, it is that unknown.
    """

    sides: tuple[Side, ...]  # where the far sources of a target lie; the local part has none
    first: int
    bands: Array
    kernel: Array
    # For an unknown at an end, what is added to its column of F, from t = -HALO on.
    walls: dict[int, Array] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return int(self.bands.shape[1])

    @property
    def norm(self) -> float:
        """About the largest sum of the sizes of a row's entries."""
        return float(np.abs(self.bands).sum(axis=0).max() * np.abs(self.kernel).max())

    def targets(self, rows: slice) -> slice:
        """The targets that some rows of B read."""
        return slice(rows.start + self.first, rows.stop + self.first + len(self.bands) - 1)

    def sent(self, targets: Indices, sources: Indices) -> Array:
        """Entries of F, at indices that broadcast."""
        return Convolution(self.kernel, self.walls).entries(targets, sources)

    def entries(self, rows: Indices, columns: Indices) -> Array:
        """Entries of B F, at indices that broadcast."""
        terms = (
            b[rows] * self.sent(rows + k, columns) for k, b in enumerate(self.bands, self.first)
        )
        return np.asarray(sum(terms))

    def block(self, rows: slice, columns: slice) -> Array:
        """A block of B F."""
        span = self.targets(rows)
        span = slice(span.start + HALO, span.stop + HALO)
        if self.kernel.ndim == 2:
            sent = self.kernel[span, columns]
        else:
            sent = sliding_window_view(self.kernel[1:], self.size)[span, ::-1][:, columns]
        for source, column in self.walls.items():
            if columns.start <= source < columns.stop:
                sent = sent.copy()
                sent[:, source - columns.start] += column[span]
        return self.banded(rows, sent)

    def banded(self, rows: slice, values: Array) -> Array:
        """Some rows of B, times a matrix with a row for each of their targets."""
        count = rows.stop - rows.start
        result = self.bands[0, rows, None] * values[:count]
        for k in range(1, len(self.bands)):
            result += self.bands[k, rows, None] * values[k : k + count]
        return result


def convolutions_of(axis: Axis, factor: float = 1.0) -> list[BandedConvolution]:
    """The parts of `factor` L."""
    return [_without_columns(part, axis.held) for part in _parts_with_columns(axis, factor)]


def end_column(axis: Axis, side: int) -> Array:
    """What a level of 1 at an end adds to u_t, on the unknowns."""
    size = len(axis.points)
    column, node = np.zeros(size), side * (size - 1)
    if axis.ends[side].is_inflow:
        column[node] = axis.entry_rate(side) / axis.widths[node]
        return column
    for part in _parts_with_columns(axis, 1.0):
        column += part.block(slice(0, size), slice(node, node + 1))[:, 0]
    return column


def end_fluxes(axis: Axis) -> Array:
    """What a value of 1 at each unknown sends out of the free nodes, by each of the two ends."""
    system, rows = shared_system(axis), (axis.free.start, axis.free.stop - 1)
    return np.array(
        [outward_flux(system, rows[k], k) * end.leaks for k, end in enumerate(axis.ends)]
    )


def outward_flux(system: LineSystem, row: int, side: int) -> Array:
    """What a value of 1 at each unknown of one line sends out through a face of a row."""
    stencil, axis = system.stencil, system.stencil.axis
    flux, every = np.zeros(stencil.size), np.arange(stencil.size)
    for coefficient, rows, offset, face, weights in system.terms:
        for k, weight in weights.items() if face == side and rows.start <= row < rows.stop else ():
            at = (row + k) % stencil.size if axis.is_periodic else row + k
            # Past a value end, a band reaches that end's node.
            if 0 <= at < stencil.size or axis.ends[at > 0].is_held:
                given = coefficient[row + offset].item() * weight[row - rows.start]
                flux[min(max(at, 0), stencil.size - 1)] -= given
    for sides, coefficient in system.tails.items():
        for shift, given in stencil.with_neighbours(coefficient[:, 0, 0]).items():
            sent = stencil.sent(sides, np.array([row + side + shift]), every)[0]
            flux += (1 - 2 * side) * system.scale * given[row + side * stencil.is_flux] * sent
    return flux * axis.spacing


def _parts_with_columns(axis: Axis, factor: float) -> list[BandedConvolution]:
    """The parts, in which held nodes receive nothing, but still send."""
    with np.errstate(all="ignore"):
        system = shared_system(axis)
        parts = [
            _fractional_part(system.stencil, sides, coefficient[:, 0, 0] * (factor * system.scale))
            for sides, coefficient in system.tails.items()
        ]
        parts.append(_local_part(system, factor))
        for part in parts:
            part.bands[:, axis.held] = 0
        parts = [_trimmed(part, axis.spacing / axis.widths) for part in parts if part.bands.any()]
    if not all(np.abs(part.bands).max() < _LARGEST_ENTRY for part in parts):
        raise InputError("the coefficients overflow on this grid and step; rescale the problem")
    return parts


def _without_columns(part: BandedConvolution, nodes: list[int]) -> BandedConvolution:
    targets = np.arange(-HALO, part.size + HALO - 1)
    plain = Convolution(part.kernel, {})
    cancelling = {node: -plain.entries(targets, np.array(node)) for node in nodes}
    return replace(part, walls=part.walls | cancelling)


def shared_system(axis: Axis) -> LineSystem:
    """Of the one line that stands for all those along an axis."""
    stencil = LineStencil(axis, lines_differ=False)

    def at_places(key: str) -> Array | None:
        values = getattr(axis.coefficients, key)
        if stencil.is_flux:
            low, high = (
                getattr(axis.at_end(side), key) if end.has_half_cell else values[[-side]]
                for side, end in enumerate(axis.ends)
            )
            faces = np.concatenate([values[-1:] if axis.is_periodic else low, values, high])
            values = faces[axis.unknowns.start : axis.unknowns.stop + 1]
        return values[:, None, None] if values.any() else None

    left, right, velocity = map(at_places, Coefficients._fields)
    # The two derivatives leave by an outlet in different ways.
    dispersion = by_sides(left, right, may_join=not any(end.is_outlet for end in axis.ends))
    return assemble(stencil, dispersion, velocity)


def _fractional_part(stencil: LineStencil, sides: Sides, coefficient: Array) -> BandedConvolution:
    """Its bands are for the faces after the unknowns i - 2 to i + 1."""
    crossed, bands = stencil.crossed, np.zeros((4, stencil.size))
    at_faces = coefficient if stencil.is_flux else np.ones_like(crossed)
    for shift, weights in stencil.with_neighbours(at_faces).items():
        flux = weights * crossed
        bands[2 + shift] += flux[1:]
        bands[1 + shift] -= flux[:-1]
    for side in (side for side, end in enumerate(stencil.axis.ends) if end.is_outlet):
        leaving = (2 * side - 1) * at_faces[-side] * stencil.outlet_weights(sides, side)
        bands[[2 - side, 1 + side], -side] += leaving
    if not stencil.is_flux:
        bands *= coefficient
    shares: dict[Side, float] = {"left": sides.left, "right": sides.right}
    return BandedConvolution(
        tuple(side for side in shares if shares[side]), -2, bands, *stencil.flux(sides)
    )


def _local_part(system: LineSystem, factor: float) -> BandedConvolution:
    """The advection. Past a value end, its bands reach that end's node."""
    axis, size = system.stencil.axis, system.stencil.size
    bands = np.zeros((7, size))
    for coefficient, rows, offset, _, weights in system.terms:
        given = factor * coefficient[rows.start + offset : rows.stop + offset, 0, 0]
        for k, weight in weights.items():
            bands[3 + k, rows] += weight * given
    offsets = np.arange(-size - HALO, size + HALO)
    identity = (offsets % size if axis.is_periodic else offsets) == 0
    targets = np.arange(-HALO, size + HALO - 1)
    beyond = {0: targets < 0, size - 1: targets >= size}
    walls = {node: beyond[node].astype(float) for node in axis.held}
    return BandedConvolution((), -3, bands, identity.astype(float), walls)


def _trimmed(part: BandedConvolution, row_factors: Array) -> BandedConvolution:
    """The part with its rows scaled, and without outer bands that are all 0."""
    used = np.flatnonzero(part.bands.any(axis=1))
    bands = part.bands[used[0] : used[-1] + 1] * row_factors
    return replace(part, first=part.first + int(used[0]), bands=bands)
