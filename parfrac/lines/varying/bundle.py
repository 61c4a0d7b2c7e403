"""A bundle of lines, each with its own matrix: three bands, and shared GEMMs that are scaled.

Arrays are indexed [place, line]. A coefficient's places are the faces in the flux form, and the
unknowns in the pointwise form.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from parfrac.arrays import Array
from parfrac.lines.assembly import assemble
from parfrac.lines.stencil import LineStencil, Sides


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

    def multiply(self, values: Array, out: Array, fluxes: Array) -> None:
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
        self.multiply(values, out, np.empty((len(values) + 1, values.shape[1]), values.dtype))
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
    _, local, fractional = assemble(stencil, dispersion, velocity, factor, diagonal.shape[1])
    bands, held = Bands(local[-1], local[0], local[1]), stencil.held
    bands.lower[held] = bands.diagonal[held] = bands.upper[held] = 0
    bands.diagonal[...] += diagonal * stencil.shares
    tails = [Tail(sides, d, stencil.matrix(sides)) for sides, d in fractional.items()]
    return Bundle(stencil, bands, tails, walls if tails else None)
