"""A few whole grid lines: through a field's extremes, through its wells, and where it is large."""

from collections.abc import Sequence

import numpy as np

from parfrac.accuracy.final_fields import FinalField
from parfrac.accuracy.sampling import on_lattice, picking, spread_over
from parfrac.accuracy.summary import FieldSummary
from parfrac.arrays import Array
from parfrac.geometry.points import Indices
from parfrac.problem.equation import Problem

# Lines along each other axis, in one, two and three dimensions; and those through wells.
_LINES, _WELLS = (1, 32, 6), 4


class Transects:
    """`lines[axis]` has that axis first; on the others it lies at their `crossings`."""

    def __init__(self, final: FinalField, survey: FieldSummary) -> None:
        problem = final.problem
        self.wells = [
            [
                int(np.abs(a.points - at).argmin())
                for a, at in zip(problem.axes, well.position, strict=True)
            ]
            for well in problem.point_sources[:_WELLS]
        ]
        places = zip(survey.low.at, survey.high.at, *self.wells, strict=True)
        self.crossings: list[Indices] = [
            np.unique([*spread_over(marginal, _LINES[len(problem.axes) - 1])[0], *at])
            for marginal, at in zip(survey.marginals, places, strict=True)
        ]
        self.lines = lines_through(final, self.crossings)

    def largest(self, axis: int, sizes: Array, offset: int) -> list[int]:
        """The unknown at which `sizes` peak. They lie like `lines[axis]`, from an offset on."""
        along, *across = np.unravel_index(sizes.argmax(), sizes.shape)
        others = [*self.crossings[:axis], *self.crossings[axis + 1 :]]
        at = [int(indices[i]) for indices, i in zip(others, across, strict=True)]
        return [*at[:axis], int(along) + offset, *at[axis:]]


def lines_through(final: FinalField, crossings: Sequence[Indices]) -> list[Array]:
    """For each axis, the whole lines along it, with that axis first."""
    return [
        np.moveaxis(
            values_at(final, [*crossings[:axis], np.arange(size), *crossings[axis + 1 :]]), axis, 0
        )
        for axis, size in enumerate(final.problem.unknowns)
    ]


def values_at(final: FinalField, picked: Sequence[Indices]) -> Array:
    """The field at every combination of some unknowns of each axis."""
    return on_lattice(final.solver.team, final.u, list(map(picking, picked)))


def coordinates_at(problem: Problem, picked: Sequence[Indices]) -> dict[str, Array]:
    """Open grids with x last, as a function takes them."""
    points = [axis.points[at] for axis, at in zip(problem.axes, picked, strict=True)]
    return dict(zip(problem.names[::-1], np.ix_(*points[::-1]), strict=True))


def place(problem: Problem, at: Sequence[int]) -> str:
    """An unknown's coordinates, in words."""
    named = zip(problem.names, problem.axes, at, strict=True)
    return ", ".join(f"{name} = {axis.points[index]:.6g}" for name, axis, index in named)
