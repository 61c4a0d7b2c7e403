"""What is given in time at the ends and at the wells, as its mean over a part of a step."""

from collections.abc import Iterator, Mapping

import numpy as np

from parfrac.arrays import Array, Box, overlap, size_of, within
from parfrac.inputs.quantity import Quantity
from parfrac.medium.lines import load_addends
from parfrac.problem.equation import Problem
from parfrac.problem.faces import Face
from parfrac.sources import rates
from parfrac.sources.nonseparable import NonseparableSource
from parfrac.sources.rates import Rate
from parfrac.sources.timing import Schedule


def _course(
    given: Quantity, problem: Problem, schedule: Schedule, midpoints: bool = False
) -> Rate | NonseparableSource:
    """How a level or a load goes in time: a rate if it is the same everywhere."""
    function = given.function
    if function and not given.depends_on <= {"t"}:
        return NonseparableSource(function, problem, schedule)
    if function and function.formula:
        return rates.formula_rate(function.formula, function.key, schedule, midpoints)
    return rates.well_rate(given, schedule)


def _mean(
    course: Rate | NonseparableSource, where: Mapping[str, Array], start: float, length: float
) -> Array:
    """Over a time, indexed [x, y, z]."""
    if isinstance(course, Rate):
        mean = course.of_steps(start, length)[0]
    else:
        moments = course.moments(start, length, False)
        mean = sum(share * course.function.at(**where, t=time) for time, share in moments)
    return np.array(mean, ndmin=len(where)).T


class Levels:
    """The levels of a problem's value and inflow ends, and the rates of its load."""

    def __init__(self, problem: Problem, schedule: Schedule) -> None:
        self._problem = problem
        self.inflows = [f for f in problem.faces if f.end.is_inflow and not f.is_zero]
        self.values = [f for f in problem.faces if f.end.is_held]
        self._courses: dict[str, Rate | NonseparableSource] = {
            face.key: _course(face.level, problem, schedule, face.end.is_held)
            for face in problem.faces
            if face.changes
        }
        self._loads = [
            _course(rate, problem, schedule) if rate else rates.constant_rate(1.0, schedule)
            for _, rate in load_addends(problem)
        ]

    @property
    def feeds_stages(self) -> bool:
        """Whether water brings mass in, which the stages take along."""
        return bool(self.inflows or self._loads)

    @property
    def holds_values(self) -> bool:
        """Whether any end is held at something other than 0."""
        return not all(face.is_zero for face in self.values)

    @property
    def warnings(self) -> list[str]:
        """For what could not be resolved in time."""
        courses = (*self._courses.values(), *self._loads)
        return [course.warning for course in courses if course.warning]

    def loads(self, box: Box, start: float, length: float) -> list[Array]:
        """The mean of what multiplies each shape of the load, on a box."""
        where = self._problem.coordinates(box) if self._loads else {}
        return [_mean(course, where, start, length) for course in self._loads]

    def mean(self, face: Face, box: Box, start: float, length: float) -> Array:
        """A face's mean level over a time, on its part of a box, indexed [x, y, z]."""
        where = self._problem.coordinates(face.part_of(box, self._problem.unknowns))
        if course := self._courses.get(face.key):
            return _mean(course, where, start, length)
        return np.array(face.values(where, start), ndmin=len(box)).T

    def held(self, box: Box, start: float, length: float) -> Iterator[tuple[Box, Array, Array]]:
        """For each value end in a box: where, and its values at the start and the end of a step.

        Unless the steps resolve them, they lie on a straight line through the means of the step's
        halves, so that no pulse is missed. Where two ends meet, the later has the say.
        """
        for face in self.values[::-1]:
            if size_of(mine := overlap(face.part_of(box, self._problem.unknowns), box)):
                yield within(mine, box), *self._at_both_ends(face, mine, start, length)

    def _at_both_ends(
        self, face: Face, box: Box, start: float, length: float
    ) -> tuple[Array, Array]:
        course = self._courses.get(face.key)
        if course.takes_midpoints if isinstance(course, Rate) else course and course.is_smooth:
            where = self._problem.coordinates(box)
            before, after = (
                np.array(face.values(where, t), ndmin=len(box)).T for t in (start, start + length)
            )
            return before, after
        early, late = (self.mean(face, box, start + k * length / 2, length / 2) for k in (0, 1))
        return early + (early - late) / 2, late + (late - early) / 2
