"""What a split step needs where the inlets of two or three axes meet.

A split step holds products such as Ax Ay, which are small only if each A sees the values at its
ends. The faces' part of that is a source, and what it leaves out changes their values by
O(step^2). On an edge it would leave out O(step), and a constant would not stay one. So with
v = S (step / 2) b for each face, a step gains

    vx vy (e' - X e)  for the values e along an edge,   -2 vx vy vz (c' - X0 c)  for a corner's c

where a prime marks the end of the step. The scheme says what X is along the edge: X1 S + X0 I.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from parfrac.arrays import Array, whole_box
from parfrac.parallel.pencils import LineMap
from parfrac.sources.inlets import InletTerm, applied
from parfrac.sources.source import Source


class Earlier(NamedTuple):
    """X1 and X0, which weigh an edge's values at the start of a step, with S and without."""

    solved: float
    plain: float


class Edges:
    """`swept` has two products for each rate, one for the end of a step and one for its start."""

    def __init__(
        self, source: Source, solves: Mapping[int, LineMap], step: float, earlier: Earlier
    ) -> None:
        self._problem, self._step, self._earlier = source.problem, step, earlier
        self._solves = solves
        self._rates, self._evaluated = [], []
        self.swept: list[list[Array]] = []
        for feeds in _meetings(source.feeds):
            ends = {f.face.axis: applied(solves[f.face.axis], step / 2 * f.column) for f in feeds}
            if feeds[0].products is None:
                self._evaluated.append((feeds, ends))
            for rate, vectors in feeds[0].products or ():
                if there := math.prod(vectors[f.face.axis][-f.face.side] for f in feeds):
                    line = next((v for i, v in enumerate(vectors) if i not in ends), 1.0)
                    self._rates.append(rate)
                    self.swept += self._products(ends, there * line, there * line)

    def strengths(self, start: float, count: int) -> Array:
        """Of each of `swept`, in each of `count` steps."""
        rows = []
        for rate in self._rates:
            mean, rise = (
                rate.of_steps(start, self._step, count),
                rate.rises(start, self._step, count),
            )
            rows += [mean + rise / 2, mean - rise / 2]
        return np.reshape(rows, (len(self.swept), count))

    def products(self, start: float) -> list[Sequence[Array]]:
        """All that the step from `start` gains."""
        strengths = self.strengths(start, 1)[:, 0]
        products: list[Sequence[Array]] = [
            [s * v[0], *v[1:]] for s, v in zip(strengths, self.swept, strict=True)
        ]
        for feeds, ends in self._evaluated:
            box = whole_box(unknowns := self._problem.unknowns)
            for feed in feeds:
                box = feed.face.part_of(box, unknowns)
            early, late = (
                feeds[0]
                .face.values(self._problem.coordinates(box), start + part * self._step)
                .ravel()
                for part in (0.25, 0.75)
            )
            products += self._products(ends, (3 * late - early) / 2, (3 * early - late) / 2)
        return products

    def _products(
        self, ends: dict[int, Array], after: Array | float, before: Array | float
    ) -> list[list[Array]]:
        """For the values at the end of a step, and for those at its start."""
        dimension, (solved, plain) = len(self._problem.axes), self._earlier
        if len(ends) < dimension:
            (along,) = set(range(dimension)) - set(ends)
            lines = (
                after,
                -solved * applied(self._solves[along], np.asarray(before)) - plain * before,
            )
            return [
                [ends.get(axis, np.asarray(line)) for axis in range(dimension)] for line in lines
            ]
        sizes = (
            (after, -(solved + plain) * before)
            if dimension == 2
            else (-2 * after, 2 * plain * before)
        )
        return [[size * ends[0], *(ends[axis] for axis in range(1, dimension))] for size in sizes]


def _meetings(feeds: Sequence[InletTerm]) -> Iterator[tuple[InletTerm, ...]]:
    """The faces of each edge and each corner; the values there are those of the first."""
    for count in (2, 3):
        for some in itertools.combinations(feeds, count):
            if len({feed.face.axis for feed in some}) == count:
                yield some
