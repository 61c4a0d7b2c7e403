"""A lack of a steady state that shows before the run. The run itself finds the other cases."""

import math

import numpy as np

from parfrac.arrays import whole_box
from parfrac.errors import InputError
from parfrac.problem.equation import FROM_EXACT, Problem
from parfrac.reactions.steady_terms import own_and_rest
from parfrac.separable.generator import Generator
from parfrac.separable.settling import fills_up, settle

# Up to these sizes the answer takes a moment.
_MOST_CELLS, _MOST_NODES = 256, 1 << 20


def refuse_if_never_steady(problem: Problem, time: float) -> None:
    """For a problem of one field that is linear and does not change."""
    is_lasting = problem.reaction is None and problem.withdrawal is None
    power = escape_power(problem) if is_lasting else None
    if power is not None and power <= 0 and (problem.load or _gains(problem, time)):
        raise InputError(
            "there is no steady state: between open ends, without decay or a flow, what has left "
            "keeps coming back, and u grows for ever; give an end time, or add a decay",
            "end",
        )
    if problem.varies:
        return
    rate = own_and_rest("u", problem.reaction)[0] if problem.reaction else None
    if not rate and all(axis.conserves_mass for axis in problem.axes) and _gains(problem, time):
        raise fills_up()
    if max(axis.cells for axis in problem.axes) <= _MOST_CELLS and not (rate and rate.variables):
        settle(Generator(problem.axes, rate.value if rate else 0.0))


def escape_power(problem: Problem) -> float | None:
    """p, if the chance to come back from a distance r goes as r^-p. It is sure if p <= 0.

    None unless spreading past open ends is the only way out.
    """
    orders = []
    for axis in (axis for axis in problem.axes if axis.transports):
        ends = zip(axis.ends, axis.hidden, strict=True)
        if any(end.leaks and not hidden for end, hidden in ends):
            return None
        if any(axis.hidden):
            if axis.velocity != 0:
                return None
            orders.append(2.0 if axis.tempering else axis.order)
    return min(orders) * (sum(1 / order for order in orders) - 1) if orders else None


def _gains(problem: Problem, time: float) -> bool:
    """Whether it is certain that something is put in, and nothing taken out."""
    if math.prod(problem.unknowns) > _MOST_NODES or problem.source == FROM_EXACT:
        return False
    box = whole_box(problem.unknowns)
    supplies = [source.sample(problem.axes, box, time)] if (source := problem.given_source) else []
    supplies += [well.rate.at(t=time) for well in problem.point_sources]
    supplies += [
        (problem.varies or problem.axes[face.axis].entry_rate(face.side))
        * face.values(problem.coordinates(face.part_of(box, problem.unknowns)), time)
        for face in problem.faces
    ]
    return any(map(np.any, supplies)) and all(np.min(supply) >= 0 for supply in supplies)
