"""An expression as a sum of products whose factors hold as few variables as possible."""

import math
from typing import TypeAlias

from parfrac.formulas.tree import MINUS_ONE, ONE, ZERO, Expression, combine, number, product, total

Term: TypeAlias = tuple[Expression, ...]

_MAX_TERMS = 64


def separate(expression: Expression) -> list[Term]:
    """Terms whose products add up to the expression wherever every factor is finite.

    What does not come apart stays whole, as one factor.
    """
    if expression == ZERO:
        return []
    if len(expression.variables) > 1:
        terms = _one_level(expression)
        if terms is not None and len(terms) <= _MAX_TERMS:
            return terms
    return [(expression,)]


def _one_level(expression: Expression) -> list[Term] | None:
    """The terms that the outermost operation splits into, or None if it does not split."""
    match expression.op, expression.args:
        case "+", (a, b):
            return separate(a) + separate(b)
        case "-", (a, b):
            return separate(a) + _product([(MINUS_ONE,)], separate(b))
        case "*", (a, b):
            return _product(separate(a), separate(b))
        case "/", (a, b):
            return _product(separate(a), _power(b, MINUS_ONE))
        case "sqrt", (a,):
            return _power(a, number(0.5))
        case "^", (a, b) if not b.variables:
            return _power(a, b)
        case "^", (a, b) if not a.variables and a.value > 0:
            return separate(combine("exp", combine("*", number(math.log(a.value)), b)))
        case "exp", (a,):
            return [_exponentials(a)]
        case "where", (condition, a, b):
            on, off = (combine(op, condition, ZERO) for op in ("!=", "=="))
            return _only_where(on, separate(a)) + _only_where(off, separate(b))
    return None


def _only_where(condition: Expression, terms: list[Term]) -> list[Term]:
    """A factor in the condition's variables need not be finite where that is false."""
    return [
        (
            condition,
            *(
                combine("where", condition, f, ZERO) if f.variables == condition.variables else f
                for f in term
            ),
        )
        for term in terms
    ]


def _product(left: list[Term], right: list[Term]) -> list[Term]:
    return [a + b for a in left for b in right]


def _power(base: Expression, exponent: Expression) -> list[Term]:
    terms = separate(base)
    if len(terms) != 1:
        return [(combine("^", base, exponent),)]
    return [tuple(combine("^", factor, exponent) for factor in terms[0])]


def _exponentials(exponent: Expression) -> Term:
    """exp of a sum as a factor for each addend, unless a constant one might overflow."""
    addends = [product(term) for term in separate(exponent)]
    if any(not addend.variables and abs(addend.value) > 100 for addend in addends):
        return (combine("exp", exponent),)
    return tuple(combine("exp", addend) for addend in addends)


def affine_parts(expression: Expression, name: str) -> tuple[Expression, Expression] | None:
    """The slope and the offset, if the expression is slope * name + offset."""
    if name not in expression.variables:
        return ZERO, expression
    if not expression.args:
        return ONE, ZERO
    parts = [affine_parts(arg, name) for arg in expression.args]
    is_free = [name not in arg.variables for arg in expression.args]
    match expression.op, parts:
        case "+", [(a, b), (c, d)]:
            return total([a, c]), total([b, d])
        case "-", [(a, b), (c, d)]:
            return total([a, _scaled("*", c, MINUS_ONE)]), total([b, _scaled("*", d, MINUS_ONE)])
        case ("*" | "/") as op, [(a, b), (_, d)] if is_free[1]:
            return _scaled(op, a, d), _scaled(op, b, d)
        case "*", [(_, b), (c, d)] if is_free[0]:
            return _scaled("*", c, b), _scaled("*", d, b)
        case "where", [(_, condition), (a, b), (c, d)] if is_free[0]:
            offset = ZERO if b == d == ZERO else combine("where", condition, b, d)
            return combine("where", condition, a, c), offset
    return None


def _scaled(op: str, part: Expression, by: Expression) -> Expression:
    if part == ZERO:
        return ZERO
    return product([by, part]) if op == "*" else combine(op, part, by)
