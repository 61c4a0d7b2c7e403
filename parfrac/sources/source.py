"""A problem's sources and wells, taken apart into what is cheap to apply. Nothing is distributed.

A rate times a product of one vector for each axis needs only 1D products. A rate times a fixed
field needs that field swept once. Whatever is left is evaluated and swept at every step.
"""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from parfrac.arrays import Array
from parfrac.errors import ParfracError
from parfrac.formulas.tree import MINUS_ONE, ZERO, Expression, product, substitute
from parfrac.inputs.quantity import Quantity
from parfrac.lines.convolutions import end_column
from parfrac.medium.budget import mass_of_product
from parfrac.problem.equation import FROM_EXACT, Problem
from parfrac.problem.faces import Face
from parfrac.problem.user_functions import Function
from parfrac.sources import rates
from parfrac.sources.inlets import InletTerm, NonseparableLevel, with_column
from parfrac.sources.manufactured import derive_source
from parfrac.sources.nonseparable import NonseparableSource
from parfrac.sources.rates import Rate
from parfrac.sources.separated import Separated, as_one_field, lattice, matches, take_apart
from parfrac.sources.timing import Schedule
from parfrac.sources.wells import wells_as_products

_TIMES_CHECKED = 8


class ProductRelease(NamedTuple):
    """A rate times one vector for each axis."""

    rate: Rate
    vectors: Sequence[Array]


class FieldRelease(NamedTuple):
    """A rate times a field: data, or a function's values at one time."""

    rate: Rate
    shape: Quantity
    time: float = 0.0
    is_guessed: bool = False  # from samples of a callable, so each step must confirm it


class SourceOptions(NamedTuple):
    """What a run's scheme asks of its sources."""

    midpoints: bool  # a smooth source is taken at the half step, as in the paper
    exact: bool  # the scheme integrates over a step exactly, given terms that separate
    plain: bool = False  # nothing is traced or taken apart


@dataclass(frozen=True)
class _Traced:
    """A callable that is being treated as the formula that it computed when it was traced."""

    function: Function
    formula: Expression
    separated: Separated


class Source:
    """All that is added to the field, as `products`, `fields` and `nonseparable`."""

    def __init__(self, problem: Problem, schedule: Schedule, options: SourceOptions) -> None:
        self.problem, self.schedule, self.options = problem, schedule, options
        self.products: list[ProductRelease] = []
        self.fields: list[FieldRelease] = []
        self.nonseparable: list[NonseparableSource] = []
        self.feeds: list[InletTerm] = []  # of the ends that let something in; their terms are above
        self._traced: list[_Traced] = []
        self.unit_rate = rates.constant_rate(1.0, schedule)
        self.products += (ProductRelease(*each) for each in wells_as_products(problem, schedule))
        self.well_count = len(self.products)  # they come first, and their rates are of mass
        if (given := problem.given_source) and given.function:
            self.add(given.function)
        elif given and (products := given.products(problem.axes, schedule.start)):
            self.products += [ProductRelease(self.unit_rate, vectors) for vectors in products]
        elif given:
            self.fields.append(FieldRelease(self.unit_rate, given))
        elif problem.source == FROM_EXACT:
            for weight, vectors in derive_source(problem, schedule.start, schedule.end):
                self.products.append(ProductRelease(self._weight(weight, "exact"), vectors))
            if problem.reaction:
                self.add(_less_reaction(problem))
        for face in problem.faces:
            if not (face.is_zero or problem.varies):  # that scheme feeds the ends itself
                self._add_face(face)

    def __bool__(self) -> bool:
        return bool(self.products or self.fields or self.nonseparable)

    @property
    def is_separable(self) -> bool:
        return not self.fields and not self.nonseparable

    @property
    def size(self) -> float:
        """Roughly the mass that it releases in the run, as far as that is cheap to tell."""
        axes = self.problem.axes
        sizes = [
            rate.size * mass_of_product(axes, list(map(np.abs, vectors)))
            for rate, vectors in self.products
            if not rate.is_held
        ]
        volume = math.prod(axis.range[1] - axis.range[0] for axis in axes)
        for rate, shape, time, _ in self.fields:
            if (function := shape.function) and not rate.is_held:
                values = function.unchecked(
                    **self.problem.coordinates(lattice(self.problem)), t=time
                )
                sizes.append(rate.size * volume * float(np.nan_to_num(np.abs(values).mean())))
        return sum(sizes) + sum(remainder.size for remainder in self.nonseparable)

    @property
    def warnings(self) -> list[str]:
        told = [r.rate.warning for r in self.products] + [r.rate.warning for r in self.fields]
        told += [
            f'{r.function.key}: its pattern moves in time, which "exponential" follows to first '
            'order only beside that end; use "factored", or a sum of f(t) times fixed patterns'
            for r in self.nonseparable
            if self.options.exact and isinstance(r, NonseparableLevel) and r.feed.face.end.is_held
        ]
        return list(dict.fromkeys(filter(None, told + [r.warning for r in self.nonseparable])))

    def add(self, given: Function) -> None:
        """Add a function of the coordinates and t."""
        formula = None if self.options.plain or not given.is_repeatable else given.expression()
        for way in () if formula is None else (take_apart, as_one_field):
            assert formula is not None
            if (separated := way(formula, self.problem)) and self._add_terms(given, separated):
                if given.formula is None:
                    self._traced.append(_Traced(given, formula, separated))
                return
        remainder = NonseparableSource(given, self.problem, self.schedule)
        guess = self.options.exact and not self.options.plain and remainder.as_one_shape()
        if guess:
            self.fields.append(FieldRelease(guess[0], given, guess[1], is_guessed=True))
        else:
            self.nonseparable.append(remainder)

    def still_holds(self, time: float) -> bool:
        """Whether each traced callable still computes its formula; it may read changing state."""
        return all(
            traced.function.expression() == traced.formula
            and matches(traced.separated, traced.function, self.problem, [time])
            for traced in self._traced
        )

    @property
    def needs_checking(self) -> bool:
        return bool(self._traced)

    def _add_terms(self, given: Function, separated: Separated) -> bool:
        """Add the terms, unless they differ from the function as written."""
        key, names = given.key, self.problem.names
        products = [ProductRelease(self._weight(w, key), v) for w, v in separated.products]
        fields = [
            FieldRelease(self._weight(weight, key), Function(key, names, given.text, factor))
            for factor, weight in separated.coupled.items()
        ]
        start, end, _ = self.schedule
        new_rates = [r.rate for r in products] + [r.rate for r in fields]
        edges = np.unique(np.concatenate([[start, end], *(rate.marks for rate in new_rates)]))
        middles = (edges[1:] + edges[:-1]) / 2
        times = [*middles[:: -(-len(middles) // _TIMES_CHECKED)], *np.linspace(start, end, 9)[1::2]]
        try:
            if not matches(separated, given, self.problem, map(float, times)):
                return False
        except ParfracError:  # it is left for the step that meets it
            return False
        self.products += products
        self.fields += fields
        if separated.moving != ZERO:
            moving = Function(key, given.variables, given.text, separated.moving)
            self.nonseparable.append(NonseparableSource(moving, self.problem, self.schedule))
        return True

    def _add_face(self, face: Face) -> None:
        """Its level is taken apart as a source is, and each term is multiplied by its column."""
        problem, level, is_held = self.problem, face.level, face.end.is_held
        column = end_column(problem.axes[face.axis], face.side)
        if not column.any():
            return
        own = copy(self)
        own.products, own.fields, own.nonseparable = [], [], []
        own.options = self.options._replace(midpoints=self.options.midpoints and is_held)
        if level.function and not face.is_uniform:
            own.add(level.function)
        else:
            formula = level.formula
            rate = (
                own._weight(formula, face.key) if formula else rates.well_rate(level, self.schedule)
            )
            own.products.append(ProductRelease(rate, list(map(np.ones, problem.unknowns))))
        products = [
            (replace(rate, held_end=face.held_end), vectors) for rate, vectors in own.products
        ]
        self.feeds.append(feed := InletTerm(face, column, products if own.is_separable else None))
        for rate, vectors in products:
            fed = [v * column if axis == face.axis else v for axis, v in enumerate(vectors)]
            self.products.append(ProductRelease(rate, fed))
        for field in own.fields:
            assert field.shape.function is not None
            rate, shape = (
                replace(field.rate, held_end=face.held_end),
                with_column(problem, feed, field.shape.function),
            )
            self.fields.append(field._replace(rate=rate, shape=shape))
        self.nonseparable += [
            NonseparableLevel(r.function, problem, self.schedule, feed) for r in own.nonseparable
        ]

    def _weight(self, formula: Expression, key: str) -> Rate:
        return rates.formula_rate(formula, key, self.schedule, self.options.midpoints)


def _less_reaction(problem: Problem) -> Function:
    """Minus the reaction of the exact solution, which a manufactured source has to make up for."""
    exact, reaction = problem.exact, problem.reaction
    assert exact is not None and reaction is not None
    text = "the reaction of the exact solution"
    if exact.formula is not None and reaction.formula is not None:
        formula = product([MINUS_ONE, substitute(reaction.formula, "u", exact.formula)])
        return Function("source", exact.variables, text, formula)
    return Function(
        "source", exact.variables, text, None, lambda **where: -reaction(u=exact(**where), **where)
    )
