"""What is doubtful about a problem's input files, in a run over some span of time."""

import math
from collections.abc import Iterable, Iterator

from parfrac.inputs.quantity import Quantity
from parfrac.planning.settings import Settings
from parfrac.problem.axis import COEFFICIENTS
from parfrac.problem.coefficients import as_quantity
from parfrac.problem.equation import Problem
from parfrac.problem.memory import EARLIEST, PowerLaw
from parfrac.problem.varying import lone_argument


def input_warnings(problem: Problem, start: float, end: float) -> Iterator[str]:
    timed = [
        (f"point_sources.{i}.rate", s.rate, False) for i, s in enumerate(problem.point_sources)
    ]
    timed += [(face.key, face.level, True) for face in problem.faces]
    if load := problem.gridded.get("load"):
        timed += [("flow.concentration", rate, True) for _, rate in load.addends if rate]
    for key, quantity, is_level in timed:
        yield from (f"{key}: {doubt}" for doubt in quantity.doubts(start, end, is_level))
    saved = problem.initial.saved_at if problem.initial else None
    if saved is not None and not math.isclose(saved, start, rel_tol=1e-5):
        yield (
            f"initial: it was saved at t = {saved:g}, and this run starts at t = {start:g}; "
            f"to go on with that clock, set start = {saved:g}"
        )


def memory_warnings(problem: Problem, settings: Settings) -> Iterator[str]:
    """For one field, with its memory."""
    span = settings.memory_span or settings.duration
    first = min(float(settings.outputs_around(0)[1]) * settings.step, settings.probes_every or span)
    if isinstance(problem.memory, PowerLaw) and first < EARLIEST * span:
        yield (
            f"memory: in a run this long the power law holds from {EARLIEST * span:g} after the "
            f"start, and the first output is at {first:g}; get early times from a shorter run"
        )
    if not (problem.memory and problem.initial) or problem.memory.initial:
        return
    background = None if problem.initial.depends_on else problem.initial.formula
    if background and any(f.level.formula == background and not f.is_zero for f in problem.faces):
        yield (
            "memory: the zones start empty, so they will draw down this background; add "
            'initial = "equilibrium" to the memory, or initial = "empty" if that is meant'
        )
    if problem.initial.saved_at:
        yield (
            "initial: a snapshot holds no immobile zones, so they start empty; to keep what was "
            "in them, resume that run with a later end"
        )


def argument_warnings(problem: Problem, fields: Iterable[str]) -> Iterator[str]:
    """For a callable whose one argument is named for something that it is not given."""
    variables = (*problem.names, "t")
    for name, axis in zip(problem.names, problem.axes, strict=True):
        given: list[tuple[str, Quantity, str]]
        given = [(f"{name}.{key}", as_quantity(getattr(axis, key)), name) for key in COEFFICIENTS]
        faces = (face for face in problem.faces if problem.names[face.axis] == name)
        given += [(face.key, face.level, "t") for face in faces if face.is_uniform]
        for key, quantity, own in given:
            called = None if key in problem.gridded else lone_argument(quantity.function)
            if called == own or called not in (*variables, "u", *fields):
                continue
            both = ", ".join(each for each in variables if each in (own, called))
            remedy = f"for a function of {called}, write `lambda {both}: ...`, and for"
            if called not in variables:
                remedy = f"it cannot depend on {called}, and for"
            what = "the time" if own == "t" else "the axis' own coordinate"
            yield (
                f"{key}: a callable of one argument is given {what}, {own}, though it calls that "
                f"{called}; {remedy} one of {own}, call the argument {own}"
            )
