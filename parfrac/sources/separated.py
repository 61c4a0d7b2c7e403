"""A source formula as a sum of terms that are cheap to apply, and the check that it still is
the same function."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from parfrac.arrays import Array, Box
from parfrac.errors import InputError
from parfrac.formulas.separation import separate
from parfrac.formulas.tree import ZERO, Expression, product, total
from parfrac.problem.equation import Problem
from parfrac.problem.user_functions import Function

# Each fixed field takes memory, so a source with more of them is evaluated afresh instead.
MAX_FIXED_FIELDS = 4
# Larger factors, as of exp(x - y) far from the origin, could hide an underflow in the others.
_LARGEST_FACTOR = 1e60
# Of the source's peak: what the terms may differ by from the source as written.
_ROUND_OFF = 1e-12
_SAMPLES_AN_AXIS = {1: 512, 2: 48, 3: 12}
_MOST_PEAKS_CHECKED = 4


@dataclass(frozen=True)
class Separated:
    """Weights in t times a vector for each axis, weights times fixed fields, and the rest."""

    products: list[tuple[Expression, list[Array]]]
    coupled: dict[Expression, Expression]  # the weight of each factor that joins several axes
    moving: Expression  # the terms in which time and space do not come apart

    def on(self, problem: Problem, box: Box, time: float) -> Array:
        """The values in a box, laid out as a function of `problem.coordinates(box)` is."""
        where = {**problem.coordinates(box), "t": time}
        values = self.moving.evaluate(where)
        for weight, vectors in self.products:
            parts = [vector[span] for vector, span in zip(vectors, box, strict=True)]
            values = values + _bounded(weight, time) * reduce(np.multiply.outer, parts[::-1])
        for factor, weight in self.coupled.items():
            values = values + _bounded(weight, time) * factor.evaluate(where)
        return np.asarray(values)


def take_apart(expression: Expression, problem: Problem) -> Separated | None:
    """None if that overflows, or would hold too many fields."""
    products, coupled, moving = [], dict[Expression, list[Expression]](), []
    try:
        for term in separate(expression):
            in_space = [factor for factor in term if factor.variables - {"t"}]
            weight = product(factor for factor in term if factor not in in_space)
            if any("t" in factor.variables for factor in in_space):
                moving.append(product(term))
            elif all(len(factor.variables) == 1 for factor in in_space):
                products.append((weight, _vectors(in_space, problem)))
            else:
                coupled.setdefault(product(in_space), []).append(weight)
        fields = _merged({factor: total(weights) for factor, weights in coupled.items()})
        separated = Separated(products, fields, total(moving))
    except InputError:
        return None
    is_bounded = all(np.abs(v).max() < _LARGEST_FACTOR for _, vectors in products for v in vectors)
    return separated if is_bounded and len(fields) <= MAX_FIXED_FIELDS else None


def as_one_field(expression: Expression, problem: Problem) -> Separated | None:
    """With only its factors in t taken out, which cancels no digits; None if t is left in it."""

    def factors(part: Expression) -> list[Expression]:
        return [f for arg in part.args for f in factors(arg)] if part.op == "*" else [part]

    in_space = [factor for factor in factors(expression) if factor.variables - {"t"}]
    if len(problem.axes) == 1 or any("t" in factor.variables for factor in in_space):
        return None
    weight = product(factor for factor in factors(expression) if factor not in in_space)
    return Separated([], {product(in_space): weight}, ZERO)


def matches(
    separated: Separated, plain: Function, problem: Problem, times: Iterable[float]
) -> bool:
    """Whether the terms add up to the source as written, on a lattice and around their peaks."""
    boxes = [lattice(problem)]
    for _, vectors in separated.products[:_MOST_PEAKS_CHECKED]:
        peaks = [int(np.abs(vector).argmax()) for vector in vectors]
        boxes.append(tuple(slice(max(0, at - 1), at + 2) for at in peaks))
    gap = peak = 0.0
    with np.errstate(all="ignore"):
        for time in times:
            for box in boxes:
                wanted = plain.unchecked(**problem.coordinates(box), t=time)
                gaps = np.abs(separated.on(problem, box, time) - wanted)
                if not np.isfinite(gaps).all():
                    return False
                gap, peak = max(gap, gaps.max()), max(peak, np.abs(wanted).max())
    return bool(gap <= _ROUND_OFF * peak)


def lattice(problem: Problem) -> Box:
    """Evenly spaced unknowns, at most a few thousand, at which a source is looked at."""
    dimension = len(problem.axes)
    strides = [
        max(min(dimension, 2), -(-n // _SAMPLES_AN_AXIS[dimension])) for n in problem.unknowns
    ]
    return tuple(
        slice((n - 1) % k // 2, n, k) for n, k in zip(problem.unknowns, strides, strict=True)
    )


def _vectors(factors: Sequence[Expression], problem: Problem) -> list[Array]:
    return [
        np.broadcast_to(
            product(f for f in factors if name in f.variables).evaluate({name: axis.points}),
            axis.points.shape,
        )
        for name, axis in zip(problem.names, problem.axes, strict=True)
    ]


def _merged(coupled: dict[Expression, Expression]) -> dict[Expression, Expression]:
    """Factors whose weights in time differ only by a number share one field."""
    by_weight: dict[Expression, list[Expression]] = {}
    for factor, weight in coupled.items():
        if len(coupled) > 1 and weight.op == "*" and not weight.args[0].variables:
            factor, weight = product([weight.args[0], factor]), weight.args[1]
        elif len(coupled) > 1 and not weight.variables:
            factor, weight = product([weight, factor]), product([])
        by_weight.setdefault(weight, []).append(factor)
    return {total(factors): weight for weight, factors in by_weight.items() if weight != ZERO}


def _bounded(weight: Expression, time: float) -> float:
    value = float(weight.evaluate({"t": time}))
    return value if abs(value) < _LARGEST_FACTOR else math.nan
