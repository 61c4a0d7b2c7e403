"""What absorbing ends cost: the same run in wider and wider boxes, against the first."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from parfrac.accuracy.coarse_runs import silent
from parfrac.accuracy.convergence import Solution, gaps_between, solutions
from parfrac.accuracy.final_fields import by_column, final_fields
from parfrac.accuracy.sampling import read_probes
from parfrac.arrays import Array, Box
from parfrac.errors import InputError
from parfrac.parallel.team import Team
from parfrac.planning.settings import Settings
from parfrac.problem.equation import Problem
from parfrac.problem.opening import opened
from parfrac.problem.widening import absorbing_ends, extra_cells, widened
from parfrac.stepping.solver import set_up


class BoxLevel(NamedTuple):
    """A run in one box. Its changes are from the first box, inside that box, at the end time."""

    ranges: tuple[tuple[float, float], ...]
    cells: tuple[int, ...]
    field_change: float  # in L1, relative to this run's field; of several species, the largest
    probes: dict[str, float]
    probe_changes: dict[str, float]  # relative to this run's values; above 0 if the first were low


def box_study(problem: Problem, settings: Settings, team: Team, levels: int) -> Iterator[BoxLevel]:
    """From one level to the next, each axis with an absorbing end doubles in length."""
    if not np.any(absorbing_ends(problem)):
        raise InputError("no end is absorbing, so there is none to move; refine space", "refine")
    with team.together():  # a box that cannot be had is refused before any run
        problem = opened(problem, settings.start)
        widened(problem, extra_cells(problem, levels - 1))
    first: list[Solution] = []
    first_probes: dict[str, float] = {}
    for level in range(levels):
        extra = extra_cells(problem, level)
        with team.together():
            wider = widened(problem, extra, settings.start) if level else problem
        with set_up(wider, silent(settings), team) as solver:
            solver.run_to_the_end()
            solved, probes = solutions(solver), dict[str, float]()
            for name, final in final_fields(solver).items():
                values = read_probes(final, list(settings.probes.values())).tolist()
                probes |= by_column(problem, name, dict(zip(settings.probes, values, strict=True)))
        first, first_probes = first or solved, first_probes or probes
        offsets = [below for below, _ in extra]
        yield BoxLevel(
            tuple((*axis.nodes[axis.shown][[0, -1]].tolist(),) for axis in wider.axes),
            tuple(axis.shown_cells for axis in wider.axes),
            max(
                _change(team, narrow, gaps_between(team, narrow, wide, 1, offsets))
                for narrow, wide in zip(first, solved, strict=True)
            ),
            probes,
            {k: 1 - first_probes[k] / value if value else 0.0 for k, value in probes.items()},
        )


def _change(team: Team, first: Solution, gaps: Iterator[tuple[Box, Array]]) -> float:
    """The L1 norm of the gaps, relative to that of the wider box's field."""
    sums = np.zeros(2)
    for piece, gap in gaps:
        sizes = np.abs([gap, first.field.part(piece) - gap])
        for axis, span in reversed(list(zip(first.problem.axes, piece, strict=True))):
            sizes = sizes @ axis.shown_widths[span]
        sums += sizes
    change, size = team.sum(sums).tolist()
    return float(change / (size or 1.0))
