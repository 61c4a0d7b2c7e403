"""The mass that the nodes miss of data with jumps, or narrower than a cell.

A coarser grid may miss the same, so comparing runs does not show it. Shifting the nodes by parts
of a cell does: the mass of smooth data stays as it is.
"""

import math
from collections.abc import Sequence

import numpy as np

from parfrac.arrays import Array
from parfrac.errors import ParfracError
from parfrac.inputs.quantity import Quantity
from parfrac.medium.budget import mass_of_product
from parfrac.problem.axis import Axis
from parfrac.problem.equation import Problem
from parfrac.problem.user_functions import Function
from parfrac.sources.rates import well_rate
from parfrac.sources.timing import Schedule

# In one, two and three dimensions: the nodes along an axis in the search for the data's peak,
# and in the window around that peak.
_SEARCHED, _WINDOW = (4096, 64, 24), (4096, 64, 16)
_SHIFTS = 13
# With these multiples, the shifts of the axes fill a cell evenly.
_SHIFT_MULTIPLES = (1, 5, 3)
# On fewer, the taper itself changes with the shift.
_FEWEST_CELLS = 5
_TIMES = 4
# Less than this may come from the window itself.
_LEAST = 1e-3


def sampling_error(problem: Problem, schedule: Schedule, is_steady: bool) -> float:
    """The mass that the grid adds or drops, as a share of all that it takes in."""
    initial = None if is_steady else problem.first_field
    try:
        missed, taken = np.add(
            _over_time(problem, initial, schedule.start + np.array([-0.5, 0.5])),
            _over_time(
                problem, problem.given_source, _edges_in_time(problem.given_source, schedule)
            ),
        )
        if missed:
            taken += sum(well_rate(well.rate, schedule).size for well in problem.point_sources)
        pairs = [(missed, taken)]
        for face in problem.faces:  # its level is no mass, so it is judged by itself
            if not face.is_uniform:
                pairs.append(_over_time(problem, face.level, _edges_in_time(face.level, schedule)))
    except ParfracError:  # a callable need not work between the nodes
        return 0.0
    share = max(missed / max(taken, 1e-3 * missed) if missed else 0.0 for missed, taken in pairs)
    return float(share) if share > _LEAST else 0.0


def _over_time(problem: Problem, given: Quantity | None, edges: Array) -> tuple[float, float]:
    """What the nodes miss of a datum, and what they hold of it."""
    if given and given.function and not given.function.is_pointwise:
        return _masses(
            problem, given.function, ((edges[1:] + edges[:-1]) / 2).tolist(), np.diff(edges)
        )
    products = given.products(problem.axes, edges[0]) if given and given.point else None
    return 0.0, sum(abs(mass_of_product(problem.axes, vectors)) for vectors in products or ())


def _edges_in_time(source: Quantity | None, schedule: Schedule) -> Array:
    """A few spans, one of which holds any short pulse that a formula shows."""
    edges = np.linspace(schedule.start, schedule.end, _TIMES + 1)
    if source and source.formula:
        marks = source.breakpoints(schedule.start, schedule.end)
        edges = np.union1d(edges, marks[: 2 * _TIMES])
    return edges


def _masses(
    problem: Problem, given: Function, times: Sequence[float], durations: Array
) -> tuple[float, float]:
    """What the nodes miss around the data's peak, and what they hold in all, summed over time."""
    axes, dimension = problem.axes, len(problem.axes)

    def sizes(positions: Sequence[Array], time: float) -> Array:
        grid = dict(zip(problem.names[::-1], np.ix_(*positions[::-1]), strict=True))
        values = given.unchecked(**grid, **({"t": time} if "t" in given.variables else {})).T
        return np.asarray(np.where(np.isfinite(values), values, 0))

    strides = [-(-len(axis.points) // _SEARCHED[dimension - 1]) for axis in axes]
    coarse = [
        axis.points[stride // 2 :: stride] for axis, stride in zip(axes, strides, strict=True)
    ]
    searched = [np.abs(sizes(coarse, time)) for time in times]
    volumes = (
        np.interp(at, a.nodes[:-1], _volumes(a, 0)) for at, a in zip(coarse, axes, strict=True)
    )
    weights = math.prod(np.ix_(*volumes))
    sums = [float((values * weights).sum()) for values in searched]
    best = int(np.argmax(sums * durations))
    time, cell = times[best], math.prod(axis.spacing for axis in axes)
    at = np.unravel_index(searched[best].argmax(), searched[best].shape)
    peak = [points[[index]] for points, index in zip(coarse, at, strict=True)]

    windows, tapers = list[slice](), []
    for index, axis in enumerate(axes):
        line = np.abs(sizes([*peak[:index], axis.nodes, *peak[index + 1 :]], time)).ravel()
        # The middle of a flat top, so that a window takes in both of its edges if it can.
        top = np.flatnonzero(line == line.max())
        middle, cells = int(top[len(top) // 2]), min(axis.cells, _WINDOW[dimension - 1])
        peak[index] = axis.nodes[[middle]]
        first = min(max(middle - cells // 2, 0), axis.cells - cells)
        windows.append(slice(first, first + cells))
        tapers.append(np.pi * np.arange(cells) / cells)

    def mass(shift: int) -> tuple[float, float]:
        parts = [
            multiple * shift % _SHIFTS / _SHIFTS * (axis.cells >= _FEWEST_CELLS)
            for multiple, axis in zip(_SHIFT_MULTIPLES, axes, strict=False)
        ]
        shifted = list(zip(windows, parts, axes, strict=False))
        values = sizes([a.nodes[w] + p * a.gaps[w] for w, p, a in shifted], time)
        values = values * math.prod(np.ix_(*(_volumes(a, p)[w] for w, p, a in shifted)))
        plain = float(np.abs(values).sum())
        for taper, part in reversed(list(zip(tapers, parts, strict=False))):
            values = values @ np.sin(taper + np.pi * part / len(taper)) ** 4
        return float(values), plain

    tapered, plain = np.array([mass(shift) for shift in range(_SHIFTS)]).T
    presence = cell * (durations @ sums / sums[best] if sums[best] else durations.sum())
    held = plain[0] if plain.mean() > 0.5 * sums[best] * math.prod(strides) else None
    whole = sums[best] * math.prod(strides) if held is None else held
    return float(presence * abs(tapered[0] - tapered.mean())), float(presence * whole)


def _volumes(axis: Axis, shift: float) -> Array:
    """Of points that lie this share of a cell after the nodes, in units of the narrowest cell."""
    gaps = np.pad(axis.gaps, 1, "edge") / axis.spacing
    return np.asarray((1 - shift) * gaps[:-2] + gaps[1:-1] + shift * gaps[2:]) / 2
