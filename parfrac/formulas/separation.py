"""An expression as a sum of products whose factors hold as few variables as possible."""

import math
from typing import TypeAlias

from parfrac.formulas.tree import MINUS_ONE, ZERO, Expression, combine, number, product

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
    match expression.op, expression.args:
        case "+", (a, b):
            return separate(a) + separate(b)
        case "-", (a, b):
            return separate(a) + _times([(MINUS_ONE,)], separate(b))
        case "*", (a, b):
            return _times(separate(a), separate(b))
        case "/", (a, b):
            return _times(separate(a), _power(b, MINUS_ONE))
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
            return _times([(on,)], separate(a)) + _times([(off,)], separate(b))
    return None


def _times(left: list[Term], right: list[Term]) -> list[Term]:
    return [a + b for a in left for b in right]


def _power(base: Expression, exponent: Expression) -> list[Term]:
    terms = separate(base)
    if len(terms) != 1:
        return [(combine("^", base, exponent),)]
    return [tuple(combine("^", factor, exponent) for factor in terms[0])]


def _exponentials(exponent: Expression) -> Term:
    addends = [product(term) for term in separate(exponent)]
    if any(not addend.variables and abs(addend.value) > 100 for addend in addends):
        return (combine("exp", exponent),)
    return tuple(combine("exp", addend) for addend in addends)


def linear_coefficient(expression: Expression, name: str) -> float | None:
    """The constant c if the expression is c times the variable `name`, else None."""
    if expression == ZERO:
        return 0.0
    if not expression.args:
        return 1.0 if expression.op == name else None
    a, b = expression.args[0], expression.args[-1]
    left, right = linear_coefficient(a, name), None
    if expression.op in ("+", "-", "*"):
        right = linear_coefficient(b, name)
    match expression.op:
        case "+" if left is not None and right is not None:
            return left + right
        case "-" if left is not None and right is not None:
            return left - right
        case "*" if left is not None and not b.variables:
            return left * b.value
        case "*" if right is not None and not a.variables:
            return a.value * right
        case "/" if left is not None and not b.variables and b.value:
            return left / b.value
    return None
