"""A bundle of lines, each with its own matrix: three bands, and shared GEMMs that are scaled.

Arrays are indexed [place, line]. A coefficient's places are the faces in the flux form, and the
unknowns in the pointwise form.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from parfrac.arrays import Array
from parfrac.operators.varying.stencil import LineStencil, Pair, Sides


class Bands(NamedTuple):
    """What each row takes of the unknown before it, of its own, and of the next."""

    lower: Array
    diagonal: Array
    upper: Array


class Tail(NamedTuple):
    """A fractional derivative's part of the matrices."""

    sides: Sides
    coefficient: Array
    matrix: Array


@dataclass(frozen=True)
class Bundle:
    """The matrices. Those of a periodic axis have their corners at the ends of the outer bands."""

    stencil: LineStencil
    bands: Bands | None
    tails: list[Tail]
    walls: Array | None = None  # 1 at each face that is one

    def times(self, values: Array, out: Array, fluxes: Array) -> None:
        """Put the matrices times `values` in `out`. `fluxes` is scratch, with a row a face."""
        scratch, is_first = fluxes[:-1], True
        for tail in self.tails:
            if self.walls is None:
                np.matmul(tail.matrix, values, out=fluxes)
            else:
                self._between_walls(tail, values, fluxes)
            if self.stencil.is_flux:
                fluxes *= tail.coefficient
            rises = np.subtract(fluxes[1:], fluxes[:-1], out=out if is_first else None)
            if not self.stencil.is_flux:
                rises *= tail.coefficient
            if not is_first:
                out += rises
            out[self.stencil.held], is_first = 0, False
        if self.bands:
            lower, diagonal, upper = self.bands
            np.multiply(diagonal, values, out=out if is_first else scratch)
            if not is_first:
                out += scratch
            out[1:] += np.multiply(lower[1:], values[:-1], out=scratch[1:])
            out[:-1] += np.multiply(upper[:-1], values[1:], out=scratch[1:])
            if self.stencil.axis.is_periodic:
                out[0] += lower[0] * values[-1]
                out[-1] += upper[-1] * values[0]

    def product(self, values: Array) -> Array:
        """The matrices times `values`."""
        out = np.empty_like(values)
        self.times(values, out, np.empty((len(values) + 1, values.shape[1]), values.dtype))
        return out

    def mapped(self, change: Callable[[Array], Array]) -> "Bundle":
        """With a change to each array that has a column for each line."""
        bands = self.bands and Bands(*map(change, self.bands))
        tails = [tail._replace(coefficient=change(tail.coefficient)) for tail in self.tails]
        walls = None if self.walls is None else change(self.walls)
        return replace(self, bands=bands, tails=tails, walls=walls)

    def dense(self) -> Array:
        """The matrices in full, indexed [line, row, column]."""
        assert self.bands is not None
        size, count = self.bands.diagonal.shape
        repeated = self if count == 1 else self.mapped(lambda given: given.repeat(size, axis=1))
        columns = repeated.product(np.tile(np.eye(size), count))
        return columns.reshape(size, count, size).swapaxes(0, 1)

    def _between_walls(self, tail: Tail, values: Array, fluxes: Array) -> None:
        """Each stretch between two walls is a line by itself, with reflecting ends."""
        assert self.walls is not None
        is_open, crossed = self.walls == 0, self.stencil.crossed(through_outlets=True)
        after_wall = self.stencil.after_wall.astype(values.dtype, copy=False)
        first, last = ~is_open[:-1] & is_open[1:], is_open[:-1] & ~is_open[1:]
        at_nodes = np.where(is_open[:-1] | is_open[1:], np.cumsum(first, axis=0), -1)
        at_faces = np.concatenate([np.where(is_open[:1], 0, -1), at_nodes])
        fluxes[...] = 0
        for number in range(at_nodes.max() + 1):
            own = values * (at_nodes == number)
            sent = tail.matrix @ own
            if tail.sides.left:
                sent += tail.sides.left * crossed * (after_wall @ (own * first))
            if tail.sides.right:
                sent -= tail.sides.right * crossed * (after_wall @ (own * last)[::-1])[::-1]
            fluxes += sent * (at_faces == number)


def make_bundle(
    stencil: LineStencil,
    dispersion: Mapping[Sides, Array],
    velocity: Array | None,
    walls: Array | None,
    diagonal: Array,
    factor: float,
) -> Bundle:
    """diagonal + factor L, with each row times its unknown's share of a cell."""
    factor /= stencil.axis.spacing
    bands = Bands(np.zeros(diagonal.shape), diagonal * stencil.shares, np.zeros(diagonal.shape))
    tails = [
        Tail(sides, coefficient * (factor * stencil.scale), stencil.matrix(sides))
        for sides, coefficient in dispersion.items()
        if not stencil.is_local
    ]
    for coefficient, pair in _local_fluxes(stencil, dispersion, velocity):
        _add_flux(stencil, bands, coefficient, Pair(factor * pair.below, factor * pair.above))
    if velocity is not None or stencil.drift:
        _open_ends(stencil, bands, velocity, _net_velocity(stencil, dispersion, velocity), factor)
    if velocity is not None and stencil.axis.stencil != "grunwald":
        for face, lean in _leans(stencil, dispersion, velocity):
            before, after = slice(face.start - 1, face.stop - 1), face
            for rows, band in ((before, bands.upper), (after, bands.lower)):
                band[rows] += factor * lean
                bands.diagonal[rows] -= factor * lean
    held = stencil.held
    bands.lower[held] = bands.upper[held] = 0
    bands.diagonal[held] = (diagonal[held] * stencil.shares[held]) if held else 0
    return Bundle(stencil, bands, tails, walls if tails else None)


def _add_flux(stencil: LineStencil, bands: Bands, coefficient: Array, pair: Pair) -> None:
    """Add to each row the flux at its upper face, less that at its lower one."""
    lower, diagonal, upper = bands
    below, above = (weights.astype(lower.dtype) for weights in pair)
    if stencil.is_flux:
        below, above = coefficient * below, coefficient * above
        lower -= below[:-1]
        diagonal += below[1:]
        diagonal -= above[:-1]
        upper += above[1:]
    else:
        lower -= coefficient * below[:-1]
        diagonal += coefficient * (below[1:] - above[:-1])
        upper += coefficient * above[1:]


def _net_velocity(
    stencil: LineStencil, dispersion: Mapping[Sides, Array], velocity: Array | None
) -> Array | None:
    """With the first-derivative term of the tempered operators folded in."""
    for sides, coefficient in dispersion.items() if stencil.drift else ():
        drift = coefficient * (stencil.drift * (sides.left - sides.right))
        velocity = drift if velocity is None else velocity + drift
    return velocity


def _local_fluxes(
    stencil: LineStencil, dispersion: Mapping[Sides, Array], velocity: Array | None
) -> Iterator[tuple[Array, Pair]]:
    """Advection, and dispersion at order 2."""
    for sides, coefficient in dispersion.items() if stencil.is_local else ():
        yield coefficient, stencil.pair(-stencil.scale * sum(sides), stencil.scale * sum(sides))
    net = _net_velocity(stencil, dispersion, velocity)
    if net is not None and stencil.axis.stencil == "grunwald":
        yield np.maximum(net, 0), stencil.pair(-1, 0)
        yield np.minimum(net, 0), stencil.pair(0, -1)
    elif net is not None:
        yield net, stencil.pair(-0.5, -0.5)


def _open_ends(
    stencil: LineStencil, bands: Bands, velocity: Array | None, net: Array | None, factor: float
) -> None:
    """Water that leaves by an inflow end, or crosses an outflow end, carries the end's value."""
    for side, end in enumerate(stencil.axis.ends):
        inward = 1 - 2 * side
        if end.is_outlet and net is not None:
            bands.diagonal[-side] += factor * inward * net[-side]
        elif end.is_inflow and velocity is not None:
            bands.diagonal[-side] += factor * np.minimum(inward * velocity[-side], 0)


def _leans(
    stencil: LineStencil, dispersion: Mapping[Sides, Array], velocity: Array
) -> Iterator[tuple[slice, Array]]:
    """Some faces, and the dispersion that they need for central advection not to feed on itself.

    That is the face before a wall that the flow piles up at, as in `parts`; and in the pointwise
    form any face where the flow slows down, which acts as a negative dispersion of h^2 v' / 4.
    Where the grid resolves the field, there is dispersion enough and nothing is added.
    """
    size = stencil.size
    if size == 1:
        return
    if not stencil.is_flux and (lean := (velocity[:-1] - velocity[1:]) / 4).max() > 0:
        for sides, coefficient in dispersion.items():
            least = np.minimum(coefficient[:-1], coefficient[1:])
            lean = lean - least * (stencil.scale * sum(sides) * stencil.damping / 2)
        yield slice(1, size), np.maximum(lean, 0)
    for side, end in enumerate(stencil.axis.ends):
        if end.is_wall:
            wall, inward, face = side * (size - 1), 1 - 2 * side, size - 1 if side else 1
            net = _net_velocity(stencil, dispersion, velocity)
            assert net is not None
            flow = -inward * net[face - (side and not stencil.is_flux)]
            given = -flow / 2  # by the wall's node to the next
            for sides, coefficient in dispersion.items():
                near, far = (
                    coefficient[min(f, len(coefficient) - 1)] * stencil.scale
                    for f in (face, face + inward)
                )
                if stencil.is_local:
                    given = given + near * sum(sides)
                else:
                    sent = stencil.matrix(sides)[:, wall]
                    given = given + inward * (far * sent[face + inward] - near * sent[face])
            yield slice(face, face + 1), np.maximum(np.minimum(-given, flow / 2), 0)
