"""Whether a problem is linear and comes apart by axes, and its products if it does."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from parfrac.arrays import Array, whole_box
from parfrac.formulas.tree import ZERO, number, substitute
from parfrac.inputs.node_values import NodeValues
from parfrac.parallel.nodes import node_box
from parfrac.planning.settings import Settings
from parfrac.problem.axis import COEFFICIENTS, Axis
from parfrac.problem.equation import Problem
from parfrac.problem.points import unit_masses
from parfrac.problem.releases import PointMass
from parfrac.problem.retardation import lowered
from parfrac.problem.user_functions import Function
from parfrac.schemes.steady import Steady
from parfrac.terms.equation_terms import Terms
from parfrac.terms.separated import matches, take_apart
from parfrac.terms.source import ProductRelease, Treatment

# What this path is known to be right with. Anything else that a problem has goes to the solver.
_PROBLEM_KEYS = {"axes", "initial", "source", "reaction", "exact", "point_sources", "retardation"}
_AXIS_KEYS = {"range", "cells", "order", "d_left", "d_right", "riesz", "velocity"}
_AXIS_KEYS |= {"stencil", "boundary", "form", "tempering"}


@dataclass(frozen=True)
class Products:
    """A problem's terms, and its initial field as a sum of products of a vector for each axis."""

    terms: Terms
    initial: list[list[Array]]

    @property
    def axes(self) -> tuple[Axis, ...]:
        return self.terms.problem.axes

    @property
    def start(self) -> float:
        return self.terms.schedule.start

    @property
    def releases(self) -> Sequence[ProductRelease]:
        return self.terms.source.products


def products_of(problem: Problem, settings: Settings) -> Products | None:
    """None if the problem needs the solver."""
    if not _has_only(problem, _PROBLEM_KEYS) or not problem.is_repeatable:
        return None
    if settings.scheme is Steady or not all(map(_acts_alone, problem.axes, problem.names)):
        return None
    terms = Terms(lowered(problem), settings.schedule, Treatment(midpoints=False, exact=True))
    if terms.reaction or not terms.source.is_separable:
        return None
    initial = _initial(problem, settings.start)
    return None if initial is None else Products(terms, initial)


def _acts_alone(axis: Axis, name: str) -> bool:
    """Whether all its lines have one matrix at all times."""

    def is_own(given: object) -> bool:
        if isinstance(given, Function):
            return given.variables == (("x",) if given.formula is None else (name,))
        return isinstance(given, float | tuple)

    is_known = _has_only(axis, _AXIS_KEYS)
    return is_known and all(is_own(getattr(axis, key)) for key in COEFFICIENTS)


def _has_only(given: Problem | Axis, keys: set[str]) -> bool:
    """Whether all its other keys are as they are by default."""
    defaults = getattr(type(given).__init__, "__kwdefaults__", {})
    others = (field.name for field in fields(given) if field.name not in keys)
    return all(key in defaults and getattr(given, key) == defaults[key] for key in others)


def _initial(problem: Problem, start: float) -> list[list[Array]] | None:
    """The initial field as products of a vector for each axis; None if it does not come apart."""
    given, (first, *others) = problem.initial or problem.exact, problem.axes
    if given is None:
        return []
    if isinstance(given, PointMass):
        along_x, *along_others = unit_masses(problem.axes, given.position)
        return [[given.mass * along_x, *along_others]]
    if isinstance(given, NodeValues):
        if others:
            return None
        line = np.empty(problem.unknowns)
        box = node_box([first], whole_box(line.shape))
        given.read_into(line, box, [first.nodes], periodic=[first.is_periodic])
        return [[line]]
    moment = {"t": start} if "t" in given.variables else {}
    if not others:
        return [[given(x=first.points, **moment)]]
    formula = given.expression()
    parts = formula and take_apart(substitute(formula, "t", number(start)), problem)
    if not parts or parts.coupled or parts.moving != ZERO:
        return None
    plain: Function = replace(given, call=lambda t, **at: given.unchecked(**at, **moment))
    if not matches(parts, plain, problem, [start]):
        return None
    return [[weight.evaluate({}) * along_x, *rest] for weight, (along_x, *rest) in parts.products]
