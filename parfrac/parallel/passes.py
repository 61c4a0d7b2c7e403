"""The passes over memory that make up a sweep, and the cache-sized pieces that they take."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from parfrac.arrays import Box, pieces, shape_of, within
from parfrac.overrides import OVERRIDES
from parfrac.parallel.decomposition import Decomposition

# A piece has this many values or lines a thread, whichever is more.
_PIECE_POINTS = 1 << 17
_PIECE_LINES = 256
# Up to this many values, a plane stays in cache from its x product to its y product.
_PLANE_POINTS = 1 << 19


def piece_points(line_length: int) -> int:
    """The most values in a piece, for each thread."""
    if OVERRIDES.has_tiny_pieces:
        return max(40, line_length)
    return max(_PIECE_POINTS, _PIECE_LINES * line_length)


class Piece(NamedTuple):
    """A part of a rank's box."""

    box: Box
    local: Box  # as an index into the rank's own values
    shape: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Pass:
    """One pass over a rank's box in one layout, with a product along each of `axes`."""

    layout: int
    axes: tuple[int, ...]
    box: Box
    shape: tuple[int, ...]
    size: int
    pieces: list[Piece]


Itinerary: TypeAlias = tuple[Pass, ...]


def make_pass(
    plan: Decomposition, rank: int, threads: int, layout: int, axes: tuple[int, ...]
) -> Pass:
    """A rank's pass, in pieces that hold whole lines along `axes`."""
    box = plan.box(rank, layout)
    points = piece_points(max((plan.shape[axis] for axis in axes), default=0)) * threads
    # Lines along z join into one matrix only if x is not cut.
    uncut = sorted({*axes, 0}) if axes != (1,) else axes
    parts = [Piece(p, within(p, box), shape_of(p)) for p in pieces(box, points, uncut)]
    return Pass(layout, axes, box, shape_of(box), math.prod(shape_of(box)), parts)


def shortest_itinerary(
    plan: Decomposition, start: int, axes: Sequence[int], end: int | None
) -> list[tuple[int, tuple[int, ...]]]:
    """The layout and the axes of each pass, upward or downward, whichever transposes less."""
    stops, itineraries = sorted(set(plan.layouts)), []
    plane_fits = math.prod(plan.shape[:2]) <= (
        _PLANE_POINTS if OVERRIDES.plane_points is None else OVERRIDES.plane_points
    )
    for order in (sorted(axes), sorted(axes, reverse=True)):
        itinerary: list[tuple[int, tuple[int, ...]]] = [(start, ())]
        hops = 0
        for axis in [*order, None]:
            goal = plan.layouts[axis] if axis is not None else end
            while goal is not None and (here := itinerary[-1][0]) != goal:
                itinerary.append((stops[stops.index(here) + (1 if goal > here else -1)], ()))
                hops += 1
            if axis is not None:
                layout, taken = itinerary[-1]
                if taken and not (plane_fits and {*taken, axis} == {0, 1}):
                    itinerary.append((layout, (axis,)))
                else:
                    itinerary[-1] = (layout, tuple(sorted([*taken, axis])))
        itineraries.append((hops, itinerary))
    return min(itineraries, key=lambda entry: entry[0])[1]
