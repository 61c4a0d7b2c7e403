"""What value and inflow ends add to the field: a source b(x) g(t, y, z), for an end of x."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from parfrac.arrays import Array, Box, whole_box
from parfrac.formulas.tree import Expression
from parfrac.parallel.pencils import LineMap
from parfrac.problem.axis import Axis
from parfrac.problem.equation import Problem
from parfrac.problem.faces import Face
from parfrac.problem.user_functions import Function
from parfrac.sources.nonseparable import NonseparableSource
from parfrac.sources.rates import Rate
from parfrac.sources.timing import Schedule


class InletTerm(NamedTuple):
    """A face, its b, and its g as a sum of rates times a vector for each axis, if it is that."""

    face: Face
    column: Array
    products: Sequence[tuple[Rate, Sequence[Array]]] | None


def with_column(problem: Problem, feed: InletTerm, level: Function) -> Function:
    """b times a function of the other coordinates."""
    name, points = problem.names[feed.face.axis], problem.axes[feed.face.axis].points

    def call(**where: Any) -> Array:
        return np.asarray(
            feed.column[np.searchsorted(points, where[name])] * level.unchecked(**where)
        )

    return Function(level.key, level.variables, level.text, None, call)


class NonseparableLevel(NonseparableSource):
    """The part of g in which time and space do not come apart. It is evaluated on the face only."""

    def __init__(
        self, function: Function, problem: Problem, schedule: Schedule, feed: InletTerm
    ) -> None:
        super().__init__(function, problem, schedule)
        self.feed = feed

    @cached_property
    def fixed_factors(self) -> list[Expression] | None:
        return None

    @property
    def size(self) -> float:
        return 0.0

    def share(self, start: float, step: float, midpoints: bool) -> "FaceSource":
        """b g, as its mean over a step."""
        face, unknowns = self.feed.face, self._problem.unknowns
        where = self._problem.coordinates(face.part_of(whole_box(unknowns), unknowns))
        moments = self.moments(start, step, midpoints and face.end.is_held)
        plane = sum(share * self.function(**where, t=time) for time, share in moments)
        return FaceSource(face.axis, self.feed.column, np.transpose(plane))


@dataclass(frozen=True)
class FaceSource:
    """A vector along one axis times a plane, which is indexed [x, y, z] and one node thick."""

    axis: int
    column: Array
    plane: Array

    def swept(self, matrices: Mapping[int, LineMap], factor: float) -> "FaceSource":
        plane = self.plane
        for axis in {*range(plane.ndim)} - {self.axis}:
            plane = applied(matrices[axis], plane.swapaxes(0, axis)).swapaxes(0, axis)
        column = factor * applied(matrices[self.axis], self.column)
        return FaceSource(self.axis, column, np.asfortranarray(plane))

    def mass(self, axes: Sequence[Axis], free: bool) -> float:
        widths = [axis.free_widths if free else axis.widths for axis in axes]
        weights = [*widths]
        weights[self.axis] = widths[self.axis][None] @ self.column
        return float((reduce(np.multiply.outer, weights) * self.plane).sum())

    def add_to(self, out: Array, piece: Box, scratch: Array) -> None:
        column = self.column[piece[self.axis]].reshape(-1, *[1] * (len(piece) - 1 - self.axis))
        plane = self.plane[(*piece[: self.axis], slice(None), *piece[self.axis + 1 :])]
        out += np.multiply(column, plane, out=scratch)


def applied(matrix: LineMap, values: Array) -> Array:
    """The matrix times values, along their first axis."""
    out = np.empty(values.shape)
    matrix.apply(np.ascontiguousarray(values).reshape(len(out), -1), out.reshape(len(out), -1))
    return out
