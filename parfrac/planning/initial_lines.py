"""The grid lines through the peak of the initial field, which show how sharp it is."""

import math

import numpy as np

from parfrac.arrays import Array, Box, pieces, size_of, whole_box
from parfrac.geometry.points import unit_masses
from parfrac.inputs.quantity import Quantity
from parfrac.problem.equation import Problem

_COARSE_POINTS = 48
# One rank reads the data, so more than this would hold up a large run.
_MOST_VALUES_READ = 1 << 25


def lines_through_peak(problem: Problem, start: float = 0.0) -> list[Array] | None:
    """From a coarse search and a climb along each axis; None if there is no field to look at."""
    given = problem.first_field
    if given is None or (given.is_data and math.prod(problem.shape) > _MOST_VALUES_READ):
        return None
    if given.point:
        return unit_masses(problem.axes, given.point)
    if given.is_data:
        return _lines_of_data(problem, given)
    coarse = coarse_grid(problem)
    sizes = np.abs(given.sample(problem.axes, coarse, start))
    at = np.unravel_index(sizes.argmax(), sizes.shape)
    peak = [int(index) * span.step for index, span in zip(at, coarse, strict=True)]
    lines = []
    for axis, size in enumerate(problem.unknowns):
        lines.append(given.sample(problem.axes, _line_box(peak, axis, size), start).ravel())
        peak[axis] = int(np.abs(lines[-1]).argmax())
    return lines


def _lines_of_data(problem: Problem, given: Quantity) -> list[Array]:
    def read(box: Box) -> Array:
        return given.sample(problem.axes, box, 0.0)

    def peak_of(piece: Box) -> tuple[float, list[int]]:
        sizes = np.abs(read(piece))
        at = np.unravel_index(sizes.argmax(), sizes.shape)
        return sizes[at], [span.start + int(index) for span, index in zip(piece, at, strict=True)]

    whole = whole_box(problem.unknowns)
    _, peak = max(map(peak_of, pieces(whole, min(1 << 21, size_of(whole) // 8 + 4096))))
    return [read(_line_box(peak, *axis)).ravel() for axis in enumerate(problem.unknowns)]


def coarse_grid(problem: Problem) -> Box:
    """Evenly spaced unknowns, a few dozen on each axis, and never all of them."""
    return tuple(slice(0, size, max(2, -(-size // _COARSE_POINTS))) for size in problem.unknowns)


def _line_box(through: list[int], axis: int, size: int) -> Box:
    return tuple(slice(0, size) if i == axis else slice(at, at + 1) for i, at in enumerate(through))
