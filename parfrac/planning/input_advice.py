"""What is doubtful about a problem's input files, in a run over some span of time."""

import math
from collections.abc import Iterator

from parfrac.problem.equation import Problem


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


def memory_warnings(problem: Problem) -> Iterator[str]:
    """For one field, with its memory."""
    if problem.memory and problem.initial and problem.initial.saved_at:
        yield (
            "initial: a snapshot holds no immobile zones, so they start empty; to keep what was "
            "in them, resume that run with a later end"
        )
