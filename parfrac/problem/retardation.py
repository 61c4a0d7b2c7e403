"""`R u_t = ...` as a plain problem, whose right side is divided by R."""

from dataclasses import replace
from typing import Any

from parfrac.problem.axis import COEFFICIENTS
from parfrac.problem.coefficients import scaled
from parfrac.problem.equation import FROM_EXACT, Problem


def lowered(problem: Problem, by: float | None = None) -> Problem:
    """A problem of one field, with `by` in place of its retardation, and then none.

    It has the same u. Its masses, which are integrals of u, are the budget's over `by`.
    """
    factor = 1 / (problem.retardation if by is None else by)
    if factor == problem.retardation == 1:
        return problem
    axes = [
        replace(axis, **{key: times(getattr(axis, key), factor) for key in COEFFICIENTS})
        for axis in problem.axes
    ]
    changed: dict[str, Any] = {
        "source": times(problem.source, factor),
        "reaction": times(problem.reaction, factor),
        "withdrawal": times(problem.withdrawal, factor),
        "load": times(problem.load, factor),
        "point_sources": [replace(s, rate=times(s.rate, factor)) for s in problem.point_sources],
    }
    return replace(problem, axes=tuple(axes), retardation=1.0, **changed)


def times(given: Any, factor: float) -> Any:
    """A coefficient, a source, a rate or a reaction, times a number."""
    # A source from the exact solution follows the other terms by itself.
    return given if given is None or given == FROM_EXACT else scaled(given, factor)
