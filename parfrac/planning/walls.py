"""Flow into a reflecting end, where it brings enough within the run to pile up there."""

from collections.abc import Iterator, Sequence

import numpy as np

from parfrac.arrays import Array
from parfrac.planning.initial_lines import coarse_grid
from parfrac.planning.settings import Settings
from parfrac.problem.axis import Axis
from parfrac.problem.equation import Problem
from parfrac.schemes.steady import Steady

# As a share of the peak, and of the axis' length.
_NOTICEABLE = 0.01


def wall_warnings(
    problem: Problem, settings: Settings, lines: Sequence[Array] | None
) -> Iterator[str]:
    """`lines` go through the peak of the initial field."""
    for index, (name, axis) in enumerate(zip(problem.names, problem.axes, strict=True)):
        for side, end in enumerate(() if axis.varies else axis.ends):
            if not end.is_wall or axis.inward_velocity(side) >= 0:
                continue
            wall, places = (
                axis.range[side],
                _places(problem, index, settings.start + settings.step / 2, lines),
            )
            gap = min((abs(place - wall) for place in places), default=0.0)
            if settings.scheme is Steady or _reach(axis, settings.duration) > gap:
                yield (
                    f"the flow runs into the reflecting end at {name} = {wall:g}, where what it "
                    'carries piles up; if it should leave there, use "outflow"'
                )


def _reach(axis: Axis, time: float) -> float:
    """How far the front of a plume gets; 0 if the flow hardly moves it."""
    left, right, velocity = (float(np.abs(c).max()) for c in axis.coefficients)
    if velocity * time < _NOTICEABLE * np.ptp(axis.range):
        return 0.0
    return float(velocity * time + 2 * ((left + right) * time) ** (1 / axis.order))


def _places(
    problem: Problem, index: int, time: float, lines: Sequence[Array] | None
) -> list[float]:
    """Where along an axis there is mass, or mass is put in. What is not known is everywhere."""
    axis, coarse = problem.axes[index], coarse_grid(problem)

    def where_large(points: Array, sizes: Array) -> list[float]:
        return list(points[sizes >= _NOTICEABLE * sizes.max()][[0, -1]])

    places = [well.position[index] for well in problem.point_sources]
    for face in (face for face in problem.faces if not face.is_zero):
        places += [axis.range[face.side]] if face.axis == index else axis.range
    if lines and lines[index].any():
        places += where_large(axis.points, np.abs(lines[index]))
    if (source := problem.given_source) and not source.is_data:
        sizes = np.abs(source.sample(problem.axes, coarse, time))
        along = np.moveaxis(sizes, index, 0).reshape(sizes.shape[index], -1).max(axis=1)
        places += where_large(axis.points[coarse[index]], along)
    elif problem.source or (problem.initial and not lines):
        places += axis.range
    return places
