"""Which problems have a steady state that can be solved for: linear ones that do not change."""

import contextlib
import graphlib
from collections.abc import Sequence

import numpy as np

from parfrac.errors import InputError, ParfracError
from parfrac.formulas.separation import affine_parts
from parfrac.formulas.tree import ZERO, Expression, product, variable
from parfrac.problem.equation import FROM_EXACT, Problem
from parfrac.problem.lowering import lower
from parfrac.problem.user_functions import Function

# A callable that cannot be traced is compared with itself at these times.
_TIMES = (1e-9, 0.37, 1.9, 41.3, 977.0, 1.3e5, 1.7e9)


def cannot_settle(
    what: str, remedy: str = "give a time, and run until nothing changes"
) -> InputError:
    return InputError(f'"steady" does not cover {what}; {remedy}', "end")


def refuse_unless_steady(problem: Problem) -> None:
    """Refuse by name what changes in time, or is not linear."""
    for part in problem.parts.values():
        if part.memory:
            raise cannot_settle("a memory", "an open box settles to the same state without it")
        if lower(part, 0, 1).problem.varies:
            raise cannot_settle("a porosity, or coefficients that vary from line to line")
        if part.source == FROM_EXACT and problem.species and problem.reactions:
            raise cannot_settle(f'"{FROM_EXACT}" for species that react', "write the source out")
        given = [part.exact if part.source == FROM_EXACT else part.given_source]
        given += [*(well.rate for well in part.point_sources), *(face.level for face in part.faces)]
        for term in filter(None, (*given, *problem.reactions.values())):
            if term.is_data and "t" in term.depends_on:
                raise cannot_settle("a table in time", "give a number in its place")
            if term.function and _changes(term.function, problem):
                raise cannot_settle(
                    f"{term.function.key}, which changes in time", "take t out of it"
                )
    in_order(problem)


def own_and_rest(name: str, reaction: Function) -> tuple[Expression, Expression]:
    """A field's reaction as a rate times that field, and what does not depend on it."""
    formula = reaction.expression()
    if formula is None:
        raise cannot_settle(f"{reaction.text}, which cannot be seen to be linear", "give a formula")
    parts = affine_parts(formula, name)
    if parts is None:
        raise cannot_settle(f"a reaction that is not linear in {name}")
    return parts


def own_decay(problem: Problem, name: str) -> Function | None:
    """The part of a species' reaction that is a rate times itself, as a reaction in u."""
    if (given := problem.reactions.get(name)) is None:
        return None
    formula = product([own_and_rest(name, given)[0], variable("u")])
    return Function(given.key, ("u", *problem.names, "t"), given.text, formula)


def feeding(problem: Problem, name: str) -> Function:
    """A species' reaction less `own_decay`, as a function of the species and the coordinates."""
    given = problem.reactions.get(name)
    formula = own_and_rest(name, given)[1] if given else ZERO
    return Function("reaction", (*problem.parts, *problem.names), str(given), formula)


def in_order(problem: Problem) -> Sequence[str]:
    """The fields, each after those that feed it."""
    feeders: dict[str, set[str]] = {name: set() for name in problem.parts}
    for name, reaction in problem.reactions.items():
        own, rest = own_and_rest(name, reaction)
        if others := own.variables & {*feeders}:
            raise cannot_settle(f"a rate of {name} that depends on {', '.join(sorted(others))}")
        feeders[name] = {*feeders} & rest.variables
    try:
        return list(graphlib.TopologicalSorter(feeders).static_order())
    except graphlib.CycleError as error:
        names = " and ".join(sorted(set(error.args[1])))
        raise cannot_settle(f"species that feed one another, as {names} do") from None


def _changes(function: Function, problem: Problem) -> bool:
    if "t" not in function.variables:
        return False
    if not function.is_repeatable:
        return True
    if (formula := function.expression()) is not None:
        return "t" in formula.variables
    sample = problem.sample_points()
    with contextlib.suppress(ParfracError):
        points = ({**sample, "t": time} for time in _TIMES)
        first, *later = (function(**{key: at[key] for key in function.variables}) for at in points)
        return not all(np.array_equal(first, values) for values in later)
    return True
