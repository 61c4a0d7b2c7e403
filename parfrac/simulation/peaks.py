"""The grid lines through the peak of the initial field, which show how sharp it is."""

import numpy as np

from parfrac.arrays import Array, Box, overlap, size_of
from parfrac.parallel.field import Field
from parfrac.parallel.pencils import Pencils
from parfrac.problem.equation import Problem
from parfrac.problem.functions import Function
from parfrac.problem.points import unit_masses
from parfrac.problem.releases import PointMass

_COARSE_POINTS = 48


def lines_of_field(pencils: Pencils, field: Field) -> list[Array]:
    best: tuple[float, list[int]] = (-1.0, [])
    for piece in pencils.pieces(field):
        sizes = np.abs(field.part(piece).T)
        at = np.unravel_index(sizes.argmax(), sizes.shape)
        best = max(
            best,
            (float(sizes[at]), [s.start + int(i) for s, i in zip(piece, at[::-1], strict=True)]),
        )
    _, peak = max(pencils.team.everyones(best))
    lines = []
    for axis, size in enumerate(pencils.decomposition.shape):
        line, held = np.zeros(size), overlap(_line_box(peak, axis, size), field.box)
        if size_of(held):
            line[held[axis]] = field.part(held).ravel()
        lines.append(pencils.team.sum(line))
    return lines


def lines_without_field(problem: Problem) -> list[Array] | None:
    """From a coarse search and a climb along each axis; None for a field in a file."""
    given = problem.initial or problem.exact
    if isinstance(given, PointMass):
        return unit_masses(problem.axes, given.position)
    if not isinstance(given, Function):
        return None
    moment = {"t": 0.0} if "t" in given.variables else {}
    coarse = coarse_grid(problem)
    sizes = np.abs(given(**problem.coordinates(coarse), **moment).T)
    at = np.unravel_index(sizes.argmax(), sizes.shape)
    peak = [int(index) * span.step for index, span in zip(at, coarse, strict=True)]
    lines = []
    for axis, size in enumerate(problem.unknowns):
        lines.append(given(**problem.coordinates(_line_box(peak, axis, size)), **moment).ravel())
        peak[axis] = int(np.abs(lines[-1]).argmax())
    return lines


def coarse_grid(problem: Problem) -> Box:
    return tuple(slice(0, size, -(-size // _COARSE_POINTS)) for size in problem.unknowns)


def _line_box(through: list[int], axis: int, size: int) -> Box:
    return tuple(slice(0, size) if i == axis else slice(at, at + 1) for i, at in enumerate(through))
