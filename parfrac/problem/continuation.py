"""The user's functions, beyond the box that they were written for."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from parfrac.arrays import Array
from parfrac.formulas.tree import combine, number, product, substitute, total, variable
from parfrac.problem.equation import Problem
from parfrac.problem.user_functions import Function

Bounds: TypeAlias = Mapping[str, tuple[float, float]]


def continued(given: Function, held_to: Bounds, zero_outside: Bounds) -> Function:
    """The function of coordinates that are held to some bounds, and 0 outside others.

    On one of the latter it is halved, since half of that node's volume lies outside.
    """
    held_to = {name: bounds for name, bounds in held_to.items() if name in given.variables}
    zero_outside = {name: zero_outside[name] for name in held_to if name in zero_outside}
    if (formula := given.formula) is None:
        return replace(given, call=partial(_called, given, held_to, zero_outside))
    for name, (low, high) in held_to.items():
        held = combine("min", combine("max", variable(name), number(low)), number(high))
        formula = substitute(formula, name, held)
    inside = [
        total([combine(sign + equal, variable(name), number(bound)) for equal in ("", "=")])
        for name, bounds in zero_outside.items()
        for sign, bound in zip("><", bounds, strict=True)
    ]
    return replace(given, formula=product([formula, *inside, number(0.5 ** len(inside))]))


def _called(given: Function, held_to: Bounds, zero_outside: Bounds, /, **at: Any) -> Array:
    values = given.unchecked(**at | {k: np.clip(at[k], *b) for k, b in held_to.items()})
    for name, (low, high) in zero_outside.items():
        values = values * np.heaviside(at[name] - low, 0.5) * np.heaviside(high - at[name], 0.5)
    return values


def with_continued_reactions(problem: Problem, held_to: Bounds) -> Problem:
    """Those of species, which belong to no field's own problem."""
    if not problem.species:
        return problem
    reactions = {name: continued(each, held_to, {}) for name, each in problem.reactions.items()}
    species = {n: {**keys, "reaction": reactions.get(n)} for n, keys in problem.species.items()}
    return replace(problem, species=species)


def at_the_start(problem: Problem, start: float) -> Function | None:
    """The exact solution as an initial field."""
    if (exact := problem.exact) is None:
        return None
    if exact.formula is not None:
        formula = substitute(exact.formula, "t", number(start))
        return Function("initial", problem.names, exact.text, formula)
    return Function("initial", problem.names, exact.text, None, partial(exact.unchecked, t=start))
