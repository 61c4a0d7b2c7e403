"""Symbolic first derivatives."""

from parfrac.errors import InputError
from parfrac.formulas.parser import parse
from parfrac.formulas.tree import (
    MINUS_ONE,
    ONE,
    ZERO,
    Expression,
    combine,
    product,
    substitute,
    total,
)

_OUTER = {
    "sin": "cos(u)",
    "cos": "-sin(u)",
    "tan": "1 / cos(u)^2",
    "arcsin": "(1 - u^2)^-0.5",
    "arccos": "-(1 - u^2)^-0.5",
    "arctan": "1 / (1 + u^2)",
    "sinh": "cosh(u)",
    "cosh": "sinh(u)",
    "tanh": "1 - tanh(u)^2",
    "arcsinh": "(u^2 + 1)^-0.5",
    "arccosh": "(u^2 - 1)^-0.5",
    "arctanh": "1 / (1 - u^2)",
    "exp": "exp(u)",
    "expm1": "exp(u)",
    "log": "1 / u",
    "log1p": "1 / (1 + u)",
    "log2": "1 / (u * log(2))",
    "log10": "1 / (u * log(10))",
    "sqrt": "0.5 / sqrt(u)",
    "abs": "where(u < 0, -1, 1)",
    "erf": "2 / sqrt(pi) * exp(-u^2)",
    "erfc": "-2 / sqrt(pi) * exp(-u^2)",
}


def derivative(expression: Expression, name: str) -> Expression:
    """The derivative by the variable `name`; of a piecewise formula, piece by piece."""
    if name not in expression.variables:
        return ZERO
    if not expression.args:
        return ONE

    def chain(inner: Expression, *outer: Expression) -> Expression:
        slope = derivative(inner, name)
        return ZERO if slope == ZERO else product([*outer, slope])

    match expression.op, expression.args:
        case "+", (a, b):
            return total([chain(a), chain(b)])
        case "-", (a, b):
            return total([chain(a), chain(b, MINUS_ONE)])
        case "*", (a, b):
            return total([chain(a, b), chain(b, a)])
        case "/", (a, b):
            return combine("/", total([chain(a), chain(b, MINUS_ONE, expression)]), b)
        case "^", (_, b) if b == ZERO:
            return ZERO
        case "^", (a, b):
            lowered = combine("^", a, combine("-", b, ONE))
            return total([chain(a, b, lowered), chain(b, expression, combine("log", a))])
        case "where", (condition, a, b):
            return combine("where", condition, chain(a), chain(b))
        case ("min" | "max") as op, (a, b):
            return combine("where", combine("<" if op == "min" else ">", a, b), chain(a), chain(b))
        case op, (a,) if op in _OUTER:
            return chain(a, substitute(parse(_OUTER[op], ["u"]), "u", a))
    raise InputError(f"{expression.op!r} of {name} cannot be differentiated here; do without it")
