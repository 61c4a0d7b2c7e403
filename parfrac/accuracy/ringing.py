"""Stiff modes that long Crank-Nicolson steps flip in sign, where the equation would damp them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parfrac.accuracy.final_fields import FinalField
from parfrac.accuracy.summary import FieldSummary
from parfrac.accuracy.transects import (
    Transects,
    coordinates_at,
    lines_through,
    values_at,
)
from parfrac.arrays import Array
from parfrac.errors import ParfracError
from parfrac.geometry.points import Indices, unit_masses
from parfrac.lines.convolutions import convolutions_of
from parfrac.planning.settings import Settings
from parfrac.problem.equation import FROM_EXACT, Problem
from parfrac.stepping.adaptive import copy_state
from parfrac.stepping.stepper import Stepper

# As a share of the field's peak.
_CLEAR = 0.02
# The fields of a rank are copied only while they hold no more values than this.
_MOST_COPIED = 1 << 22


class Ringing(NamedTuple):
    """Its share of the field's peak, and the unknown at which it is largest."""

    share: float
    at: list[int]


def shorter_steps(settings: Settings) -> str:
    """What a user must give to get shorter steps, in a message's words."""
    return "a smaller tolerance" if settings.tolerance else "more steps"


def find_ringing(
    name: str, final: FinalField, survey: FieldSummary, transects: Transects
) -> Ringing | None:
    """It is looked for where the field is sharply bent. All ranks must call it together."""
    solver = final.solver
    if not solver.plan.route.scheme.rings or final.problem.source == FROM_EXACT:
        return None
    if not (suspects := _bends(final.problem, transects, _CLEAR * survey.peak)):
        return None
    suspects += [*transects.wells, list(survey.low.at)]
    picked = [np.unique(each) for each in zip(*suspects, strict=True)]
    step = solver.settings.step
    if solver.settings.tolerance:
        step = solver.progress()["controller"]["last_length"]
    if solver.problem.is_system or final.problem.faces or solver.plan.route.medium:
        sizes = _flips(name, final, picked, step)
    else:
        sizes = _imbalances(final, picked, step, survey.peak)
    shares = np.nan_to_num(sizes / survey.peak)
    worst = np.unravel_index(shares.argmax(), shares.shape)
    at = [int(indices[i]) for indices, i in zip(picked, worst, strict=True)]
    return Ringing(float(shares.max()), at) if shares.max() > _CLEAR else None


def _bends(problem: Problem, transects: Transects, least: float) -> list[list[int]]:
    """For each axis, the unknown with the sharpest bend along it, if that passes `least`."""
    found = []
    for index, (axis, values) in enumerate(zip(problem.axes, transects.lines, strict=True)):
        zeros = [tuple(int(end.is_absorbing) for end in axis.ends)]
        bends = np.abs(np.diff(np.pad(values, zeros + [(0, 0)] * (values.ndim - 1)), 2, axis=0)) / 2
        bends[axis.shown_widths[1 - axis.unknowns.start :][: len(bends)] == 0] = 0
        if bends.size and bends.max() > least:
            found.append(transects.largest(index, bends, 1 - axis.unknowns.start))
    return found


def _flips(name: str, final: FinalField, picked: Sequence[Indices], step: float) -> Array:
    """How far some nodes go to and fro, if a copy of the fields takes the last step twice more.

    This needs no knowledge of the equation, but memory for the copy.
    """
    solver, levels = final.solver, [values_at(final, picked)]
    if solver.team.max(sum(f.values.size for f in solver.state.fields.values())) > _MOST_COPIED:
        return np.zeros_like(levels[0])
    try:
        stepper = Stepper(solver.plan, solver.pencils)
        state = stepper.new_state()
        copy_state(solver.pencils, solver.state, state, 1)
        for _ in range(2):
            stepper.step(state, solver.time - step, step)
            solver.team.agree()
            levels.append(values_at(final._replace(u=state.fields[name]), picked))
    except ParfracError:
        return np.zeros_like(levels[0])
    there, back = np.diff(levels, axis=0)
    return np.asarray(np.minimum(np.abs(there), np.abs(back)) / 2 * (there * back < 0))


def _imbalances(final: FinalField, picked: Sequence[Indices], step: float, peak: float) -> Array:
    """How far some nodes are from a balance that the equation would restore well within a step.

    A sharp peak that a source holds up is in balance, and so is a singular end.
    """
    problem = next(iter(final.solver.plan.fields.values())).terms.problem
    time = final.solver.time - 1e-6 * step  # before a source that stops at the end has stopped
    u, lines = values_at(final, picked), lines_through(final, picked)

    def work() -> Array:
        rates, diagonals = np.zeros(u.shape), []
        for index, (axis, at) in enumerate(zip(problem.axes, picked, strict=True)):
            columns, rows = np.arange(len(axis.points)), np.zeros((len(at), len(axis.points)))
            for part in convolutions_of(axis):
                rows += part.entries(at[:, None], columns)
            rates += np.moveaxis(np.tensordot(rows, lines[index], 1), 0, index)
            diagonals.append(np.abs(rows).sum(axis=1) / 2)
        try:
            rates = np.abs(rates + _added(problem, picked, u, time))
        except ParfracError:
            return np.zeros(u.shape)
        speeds = sum(np.ix_(*diagonals))  # at which each node follows its neighbours
        return np.asarray(rates / speeds * ((speeds * step > 4) & (rates * step > peak / 2)))

    return final.solver.team.on_root(work)


def _added(problem: Problem, picked: Sequence[Indices], u: Array, time: float) -> Array:
    """The sources and the reaction on a few nodes."""
    added, where = np.zeros(u.shape), coordinates_at(problem, picked)
    if (source := problem.given_source) and source.is_data:
        for at in np.ndindex(u.shape):
            box = tuple(slice(each[i], each[i] + 1) for each, i in zip(picked, at, strict=True))
            added[at] = source.sample(problem.axes, box, time).item()
    elif source:
        added += source.at(**where, t=time).T
    if problem.reaction:
        added += problem.reaction(u=u.T, **where, t=time).T
    for well in problem.point_sources:
        densities = zip(unit_masses(problem.axes, well.position), picked, strict=True)
        rate = well.rate.at(t=time)
        added += rate * math.prod(np.ix_(*(density[at] for density, at in densities)))
    return added
