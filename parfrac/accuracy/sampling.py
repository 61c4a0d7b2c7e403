"""Reading a distributed field at a few places, with the same small result on every rank."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parfrac.accuracy.final_fields import FinalField
from parfrac.arrays import Array, Box
from parfrac.geometry.points import Indices, Stencils, lagrange_stencils
from parfrac.output.measures import Probes
from parfrac.parallel.distributed import Field
from parfrac.parallel.team import Team
from parfrac.problem.axis import Axis

# Interpolation through this many nodes errs less than any stencil does.
WIDTH = 6
# The share of a lattice's nodes that are spread evenly, whatever the field is like.
_EVEN_SHARE = 0.25
# An irrational offset, so that no node is chosen or left out by a tie that round-off decides.
_PHASE = (3 - math.sqrt(5)) / 2


class Lattice(NamedTuple):
    """Some positions along each axis, and the length that each stands for."""

    positions: list[Array]
    lengths: list[Array]

    @property
    def shape(self) -> list[int]:
        return [len(at) for at in self.positions]

    def norm(self, reading: Array) -> float:
        """In L1, of a vector that starts with a value for each node."""
        values = np.abs(reading[: math.prod(self.shape)]).reshape(self.shape)
        for lengths in reversed(self.lengths):
            values = values @ lengths
        return float(values)


def spread_over(marginal: Array, count: int) -> tuple[Indices, Array]:
    """About `count` indices, most where `marginal` is large or bent, and how many each is for."""
    size = len(marginal)
    if size <= count:
        return np.arange(size), np.ones(size)
    bends = np.sqrt(np.abs(np.diff(marginal, 2, prepend=0, append=0)))
    density = np.full(size, _EVEN_SHARE / size)
    for interest in (marginal, bends):
        density += (1 - _EVEN_SHARE) / 2 * interest / (interest.sum() or 1)
    chances = np.zeros(size)
    for _ in range(4):  # what an index that is certain cannot use goes to the others
        rest = chances < 1
        wanted = count - np.count_nonzero(~rest)
        chances[rest] = np.minimum(1, wanted * density[rest] / density[rest].sum())
    chosen = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + _PHASE), prepend=0))
    return chosen, 1 / chances[chosen]


def picking(indices: Indices) -> Stencils:
    """Stencils that read these unknowns as they are."""
    return Stencils(indices[:, None], np.ones((len(indices), 1)))


def interpolating(axes: Sequence[Axis], positions: Sequence[Array]) -> list[Stencils]:
    return [lagrange_stencils(axis, at, WIDTH) for axis, at in zip(axes, positions, strict=True)]


def on_lattice(team: Team, field: Field, stencils: Sequence[Stencils]) -> Array:
    """The field at every combination of the axes' positions, indexed [x, y, z]."""
    result = np.zeros([len(each.indices) for each in stencils])
    if field.values.size:
        held = [_own(each, span) for each, span in zip(stencils, field.box, strict=True)]
        rows = [np.flatnonzero(each.weights.any(axis=1)) for each in held]
        values = field.values.T
        # The axis that shrinks most goes first, so that little is ever copied.
        shape = field.values.shape
        for axis in sorted(range(len(held)), key=lambda a: (len(rows[a]) / shape[a], -a)):
            touching = Stencils(held[axis].indices[rows[axis]], held[axis].weights[rows[axis]])
            values = _combined(values, values.ndim - 1 - axis, touching)
        result[np.ix_(*rows)] = values.T
    return team.sum(result)


def at_points(team: Team, field: Field, stencils: Sequence[Stencils]) -> Array:
    """The field at the points whose coordinates are the first positions, the second, and so on."""
    result = np.zeros(len(stencils[0].indices))
    if field.values.size and len(result):
        result += _at_points(field.values, field.box, stencils)
    return team.sum(result)


def read_probes(final: FinalField, positions: Sequence[Sequence[float]]) -> Array:
    """The field at some points, interpolated as the diagnostics do it."""
    with final.solver.team.together():
        probes = Probes.at(final.problem, positions)
    return final.solver.team.sum(probes.read(final.u))


def _at_points(values: Array, box: Box, stencils: Sequence[Stencils]) -> Array:
    held = [_own(each, span) for each, span in zip(stencils, box, strict=True)]
    around = tuple(
        np.expand_dims(each.indices, [1 + other for other in range(len(box)) if other != axis])
        for axis, each in enumerate(held)
    )
    near = values[around]
    for each in reversed(held):
        near = np.einsum("p...k,pk->p...", near, each.weights)
    return near


def _own(stencils: Stencils, span: slice) -> Stencils:
    """The part of the stencils that reads a span, with indices from its start."""
    indices = np.clip(stencils.indices, span.start, span.stop - 1)
    return Stencils(indices - span.start, stencils.weights * (indices == stencils.indices))


def _combined(values: Array, dimension: int, stencils: Stencils) -> Array:
    indices, weights = stencils
    taps = int(np.count_nonzero(weights, axis=1).max(initial=1))
    used = np.argsort(weights == 0, axis=1, kind="stable")[:, :taps]
    indices, weights = np.take_along_axis(indices, used, 1), np.take_along_axis(weights, used, 1)
    if np.array_equal(indices.T, [np.arange(values.shape[dimension])]) and (weights == 1).all():
        return values
    shape = (-1, *[1] * (values.ndim - 1 - dimension))
    result: Array = values.take(indices[:, 0], dimension) * weights[:, 0].reshape(shape)
    for tap in range(1, taps):
        result += values.take(indices[:, tap], dimension) * weights[:, tap].reshape(shape)
    return result
