"""A lack of a steady state that shows before the run. The run itself finds the other cases."""

import math

import numpy as np

from parfrac.arrays import whole_box
from parfrac.problem.equation import FROM_EXACT, Problem
from parfrac.reactions.steady_terms import own_and_rest
from parfrac.separable.generator import Generator
from parfrac.separable.settling import fills_up, settle

# Up to these sizes the answer takes a moment.
_MOST_CELLS, _MOST_NODES = 256, 1 << 20


def refuse_if_never_steady(problem: Problem, time: float) -> None:
    """For a problem of one field that is linear and does not change."""
    if problem.varies:
        return
    rate = own_and_rest("u", problem.reaction)[0] if problem.reaction else None
    if not rate and all(axis.conserves_mass for axis in problem.axes) and _gains(problem, time):
        raise fills_up()
    if max(axis.cells for axis in problem.axes) <= _MOST_CELLS and not (rate and rate.variables):
        settle(Generator(problem.axes, rate.value if rate else 0.0))


def _gains(problem: Problem, time: float) -> bool:
    """Whether it is certain that something is put in, and nothing taken out."""
    if math.prod(problem.unknowns) > _MOST_NODES or problem.source == FROM_EXACT:
        return False
    box = whole_box(problem.unknowns)
    supplies = [source.sample(problem.axes, box, time)] if (source := problem.given_source) else []
    supplies += [well.rate.at(t=time) for well in problem.point_sources]
    supplies += [
        problem.axes[face.axis].inward_velocity(face.side)
        * face.values(problem.coordinates(face.part_of(box, problem.unknowns)), time)
        for face in problem.faces
    ]
    return any(map(np.any, supplies)) and all(np.min(supply) >= 0 for supply in supplies)
