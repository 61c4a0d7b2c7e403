"""Several fields side by side, a cache-sized piece at a time, for work that is pointwise."""

from collections.abc import Iterator, Sequence

import numpy as np

from parfrac.arrays import IN_CACHE, Array, Box, pieces
from parfrac.medium.pores import pore_mass_of_piece
from parfrac.parallel.distributed import Field
from parfrac.problem.equation import Problem

_LEAST_POINTS = 1 << 11


def piecewise(fields: Sequence[Field]) -> Iterator[tuple[Box, list[Array], Array]]:
    """For each piece: its box, a view of each field there, and scratch with room for them all.

    The fields have one layout. Views are indexed with x last, and the scratch by the field first.
    """
    points = max(IN_CACHE // len(fields), _LEAST_POINTS)
    scratch = np.empty(points * len(fields), fields[0].buffer.dtype)
    for piece in pieces(fields[0].box, points):
        views = [field.part(piece).T for field in fields]
        yield piece, views, scratch[: views[0].size * len(views)].reshape(-1, *views[0].shape)


def combine_linearly(
    matrix: Array, given: Sequence[Field], out: Sequence[Field], problem: Problem | None = None
) -> Array:
    """out = matrix given, at each node; `out` may be among `given`.

    It returns this rank's part of each given field's mass, or zeros without a problem.
    """
    matrix, masses = matrix.astype(given[0].buffer.dtype), np.zeros(len(given))
    for piece, views, stack in piecewise(given):
        for row, view in zip(stack, views, strict=True):
            row[...] = view
        if problem:
            masses += [pore_mass_of_piece(problem, values, piece) for values in stack]
        flat, views = stack.reshape(len(stack), -1), [field.part(piece).T for field in out]
        for view, values in zip(views, matrix @ flat, strict=True):
            view[...] = values.reshape(view.shape)
    return masses
