"""All that can be said of a run without making it: no MPI, and no field."""

import math
from dataclasses import dataclass

from parfrac.errors import InputError
from parfrac.output.fieldfile import choose_writer
from parfrac.parallel.decomposition import MAX_SHARE, Decomposition, decompose
from parfrac.problem.equation import Problem
from parfrac.problem.functions import Function
from parfrac.schemes.source import Source
from parfrac.schemes.stability import TOLERANCE, Spectra
from parfrac.simulation import advice, peaks
from parfrac.simulation.footprint import Footprint
from parfrac.simulation.settings import Settings

# Beyond this even an estimate of the spectrum takes too long to give for information only.
_LONGEST_ESTIMATED = 4096


@dataclass(frozen=True)
class Forecast:
    plan: Decomposition
    memory: float
    disk: float
    radius: float | None  # of a step, with a linear reaction but without any other
    radius_is_exact: bool
    is_unstable: bool  # whether the scheme grows what the problem does not
    warnings: list[str]
    refusal: InputError | None


def forecast(problem: Problem, settings: Settings, ranks: int) -> Forecast:
    plan = decompose(problem.unknowns, ranks, settings.process_grid)
    choose_writer(settings.writer)
    footprint = Footprint(problem, settings, Source(problem, settings.step, settings.end))
    if isinstance(problem.source, Function):
        problem.source(**problem.coordinates(peaks.coarse_grid(problem)), t=settings.step / 2)
    advice.check_stencils(problem)
    lines, warnings = peaks.lines_without_field(problem), []
    if plan.share() > MAX_SHARE:
        warnings.append(
            f"a rank's share is too large for MPI; use {footprint.ranks_that_fit(math.inf)} ranks"
        )

    spectra, radius, refusal, is_unstable = None, None, None, False
    if max(problem.unknowns) <= _LONGEST_ESTIMATED:
        spectra = Spectra(problem.axes)
        reacting = math.exp(min(700, (problem.linear_rate or 0) * settings.step))
        radius = spectra.radius(settings.scheme, settings.step)
        is_unstable = radius > 1 + TOLERANCE >= spectra.true_growth(settings.step)
        radius *= reacting
    try:
        warnings += advice.doubts(problem, settings, lines, spectra)
    except InputError as error:
        refusal = error
    is_exact = bool(spectra and spectra.are_exact)
    return Forecast(
        plan,
        footprint.memory(plan),
        footprint.disk(),
        radius,
        is_exact,
        is_unstable,
        warnings,
        refusal,
    )
