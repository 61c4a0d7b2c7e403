"""`parfrac check`."""

import argparse
import math
import warnings

from parfrac.cli.cases import read_case
from parfrac.errors import InputError, ParfracWarning
from parfrac.parallel import machine
from parfrac.parallel.decomposition import MAX_RANKS
from parfrac.parallel.launch import launch
from parfrac.problem.equation import Problem
from parfrac.schemes.stability import TOLERANCE
from parfrac.simulation.footprint import in_units
from parfrac.simulation.forecast import Forecast, forecast
from parfrac.simulation.settings import Settings


def execute(arguments: argparse.Namespace) -> int:
    case = read_case(arguments)
    problem, settings = case.problem, case.settings
    ranks = arguments.ranks
    if ranks is None:
        ranks = math.prod(settings.process_grid) if settings.process_grid else launch().tasks
    if not 1 <= ranks <= MAX_RANKS:
        raise InputError(f"{ranks} is outside the limits; give 1 to {MAX_RANKS}", "--ranks")
    found = forecast(problem, settings, ranks)
    if launch().task == 0:
        print(_description(problem, settings, found), flush=True)
        if ranks == 1 and found.memory > machine.free_memory():
            found.warnings.append(
                "that is more memory than is free here; plan for more nodes with --ranks"
            )
        for warning in found.warnings:
            warnings.warn(warning, ParfracWarning, stacklevel=1)
    if found.refusal:
        raise found.refusal
    return 0


def _description(problem: Problem, settings: Settings, found: Forecast) -> str:
    steps = f"{settings.steps} {settings.scheme.name} steps of {settings.step:g}"
    grid, snapshots = found.plan.process_grid, settings.count(settings.snapshot_stride)
    lines = [
        str(problem),
        f"time: {steps} to t = {settings.end:g}",
        f"stability: {_stability(problem, found)}",
        f"process grid: {grid[0]}x{grid[1]} on {found.plan.ranks} rank(s)",
        f"memory a rank: {in_units(found.memory)}",
        f"disk: {in_units(found.disk)} for {snapshots} snapshots and the checkpoints",
    ]
    return "\n".join(lines)


def _stability(problem: Problem, found: Forecast) -> str:
    if found.radius is None:
        told = "unstable" if found.refusal else "no instability is foreseen"
        return f"{told}; the lines are too long to give the amplification"
    verdict = (
        "unstable" if found.is_unstable else "growing" if found.radius > 1 + TOLERANCE else "stable"
    )
    about = "" if found.radius_is_exact else "about "
    told = f"{verdict}, amplification {about}{found.radius:.4f} a step"
    if problem.linear_rate is None:
        told += "; the reaction is not covered, and is watched during the run"
    return told
