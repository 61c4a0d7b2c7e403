"""The values of a problem's fields at some times and places, by whichever way is open."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from parfrac.arrays import Array
from parfrac.errors import InputError
from parfrac.output.measures import Probes
from parfrac.parallel.machine import blas_libraries
from parfrac.parallel.team import Team
from parfrac.planning.plan import Plan, make_plan
from parfrac.planning.settings import MAX_STEPS, Settings
from parfrac.problem.equation import Problem
from parfrac.sampling.places import Places
from parfrac.sampling.products import products_of
from parfrac.sampling.separable import separable_values
from parfrac.schemes.steady import Steady
from parfrac.stepping.solver import following

# Of the solver, where the user has given neither steps nor a tolerance.
TOLERANCE = 1e-5
# From so many steps on, a straight line between two errs about as little as they do, and saves
# setting up a shorter step for each time.
_MANY_STEPS = 100
_SHARED_LINE = 1500
# The largest ratio of two times since the start that one run serves.
_WIDEST = 1e3


def up_to(settings: Settings, times: Array) -> Settings:
    """For a run without output to the last of some rising times, with steps no longer than now."""
    settings = replace(settings, output=None, times={}, probes={}, measures=False)
    settings = replace(settings, every=None, diagnostics_every=None, probes_every=None)
    if settings.scheme is Steady:
        return settings
    if times[0] < settings.start:
        raise InputError(
            f"t = {times[0]:g} is before the start, {settings.start:g}; remove it, or move start"
        )
    end = float(times[-1]) if times[-1] > settings.start else settings.time_at(1)
    steps = 1 if settings.tolerance else (end - settings.start) / settings.step * (1 - 1e-12)
    if steps > MAX_STEPS:
        raise InputError(f"t = {end:g} is {steps:.3g} steps from the start; check the times' unit")
    return replace(settings, end=end, steps=math.ceil(steps))


def review(problem: Problem, settings: Settings) -> list[str]:
    """The warnings that a run would give, or its refusal; of the steps only if it takes any."""
    if products_of(problem, settings):
        settings = replace(settings, steps=1, tolerance=TOLERANCE, scheme=Settings.scheme)
    warnings, refusal = make_plan(problem, settings, 1).review
    if refusal:
        raise refusal
    return warnings


def values_at(
    problem: Problem, settings: Settings, team: Team, times: Array, places: Places
) -> dict[str, Array]:
    """For each field an array [time, place], on all ranks. `settings` come from `up_to`."""

    def without_a_field() -> Array | None:
        places.check_inside(problem.axes)
        products = products_of(problem, settings)
        if products is None:
            return None
        # On small matrices, NumPy's and SciPy's threads only get in each other's way.
        with blas_libraries().limit(limits=1 if max(problem.unknowns) < _SHARED_LINE else None):
            return separable_values(products, times, places, settings.compress)

    if (values := team.on_root(without_a_field)) is not None:
        return dict.fromkeys(problem.by_field, values)
    groups = [_solved(problem, *group, team, places) for group in _by_scale(settings, times)]
    return {name: np.concatenate([group[name] for group in groups]) for name in problem.by_field}


def _by_scale(settings: Settings, times: Array) -> Iterator[tuple[Settings, Array]]:
    """Runs for the times, of which none is far longer than its first time needs.

    A power law's zones, and what a tolerance takes to be negligible, follow a run's length.
    """
    ages, first = times - settings.start, 0
    while settings.tolerance and ages[-1] > _WIDEST * (
        least := ages[first:][ages[first:] > 0].min(initial=np.inf)
    ):
        after = int(np.searchsorted(ages, _WIDEST * least, side="right"))
        yield up_to(settings, times[first:after]), times[first:after]
        first = after
    yield settings, times[first:]


def _solved(
    problem: Problem, settings: Settings, times: Array, team: Team, places: Places
) -> dict[str, Array]:
    """The solver stops at each of the times, or at the steps around each."""
    times = np.full(len(times), settings.end) if settings.scheme is Steady else times
    stops = list(map(settings.position_of, times.tolist()))
    wanted = np.array(stops, dtype=float)
    listed = {at: t for at, t in zip(stops, times.tolist(), strict=True) if 0 < at < settings.steps}
    if settings.steps >= _MANY_STEPS and not settings.scheme.integrates_exactly:
        stops, listed = sorted({way(at) for at in stops for way in (math.floor, math.ceil)}), {}
    with team.together():
        plan = make_plan(problem, replace(settings, times=listed), team.size)
        plan = _without_trial_run(plan)
        probes = [
            Probes(map(list, zip(*places.weights_in(part), strict=True)))
            for part in plan.problem.by_field.values()
        ]
    plan.footprint.refuse_if_too_large(team, plan.decomposition)
    with following(plan, team) as solver:
        rows = []
        for stop in stops:
            while solver.position < stop:
                solver.advance(stop, batch_up_to=stop)
            rows.append(list(map(Probes.read, probes, solver.fields.values())))
    known = np.array(stops, dtype=float)
    read = np.apply_along_axis(lambda curve: np.interp(wanted, known, curve), 0, team.sum(rows))
    return dict(zip(problem.by_field, read.swapaxes(0, 1), strict=True))


def _without_trial_run(plan: Plan) -> Plan:
    """A trial run holds the error of the last field, which may be all but empty by then.

    Where errors do not grow, those of the steps at most add up, so none is needed.
    """
    settings = plan.settings
    may_grow = any(part.terms.amplifies_noise for part in plan.fields.values())
    if not settings.tolerance or settings.step_tolerance or may_grow:
        return plan
    each = settings.tolerance * min(1, 10 * settings.tolerance ** (1 / settings.scheme.order))
    return replace(plan, settings=replace(settings, step_tolerance=each))
