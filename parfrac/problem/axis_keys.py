"""The keys of an axis, each read and checked by itself."""

from collections.abc import Callable, Mapping
from typing import Any

from parfrac.arrays import AXIS_NAMES
from parfrac.errors import InputError, Mistakes
from parfrac.inputs import values
from parfrac.problem.boundary import read_boundary
from parfrac.problem.coefficients import Coefficient
from parfrac.problem.node_keys import read_cluster, read_nodes
from parfrac.problem.user_functions import Function, read_function
from parfrac.problem.varying import as_gridded

MAX_CELLS = 1 << 20
STENCIL_NAMES = ("second-order", "grunwald", "fourth-order")
FORMS = ("pointwise", "flux")
COEFFICIENTS = ("d_left", "d_right", "riesz", "velocity")


def read_axis_keys(
    given: Mapping[str, Any], parameters: values.Parameters, coordinate: str | None = None
) -> dict[str, Any]:
    """Check each key by itself. `coordinate` is the axis' name, once that is known."""
    readers: dict[str, Callable[[Any], Any]] = {
        "range": lambda value: _range(value, parameters),
        "cells": lambda value: values.count(value, parameters, 2, MAX_CELLS),
        "order": lambda value: _order(value, parameters),
        "stencil": lambda value: values.choice(value, STENCIL_NAMES),
        "boundary": lambda value: read_boundary(value, parameters),
        "cluster": lambda value: read_cluster(value, parameters),
        "nodes": lambda value: read_nodes(value, parameters),
        "form": lambda value: values.choice(value, FORMS),
        "tempering": lambda value: _not_negative(values.number(value, parameters)),
    }
    mistakes = Mistakes()
    read: dict[str, Any] = {
        key: mistakes.read(key, _coefficient, value, key, parameters, coordinate)
        if key in COEFFICIENTS
        else mistakes.read(key, readers[key], value)
        for key, value in given.items()
    }
    if read.get("riesz") and (read.get("d_left") or read.get("d_right")):
        mistakes.add("riesz", "it stands in place of d_left and d_right; give one or the other")
    for key in {"range", "cells", "cluster"} & {*read} if "nodes" in read else ():
        mistakes.add(key, "nodes stands in its place; give one or the other")
    mistakes.raise_any()
    return (read.pop("nodes", None) or {}) | read


def _range(value: Any, parameters: values.Parameters) -> tuple[float, float]:
    low, high = values.number_list(value, parameters, ("low", "high"))
    if low >= high:
        raise InputError(f"{low:g} is not below {high:g}; write [low, high]")
    return low, high


def _order(value: Any, parameters: values.Parameters) -> float:
    order = values.number(value, parameters)
    if not 1 < order <= 2:
        raise InputError(f"{order:.12g} is outside (1, 2]; give an order above 1 and at most 2")
    return order


def _coefficient(
    value: Any, key: str, parameters: values.Parameters, coordinate: str | None
) -> Coefficient:
    """A number, a function of one coordinate, values at the nodes, or a gridded quantity."""
    if gridded := as_gridded(value, key, parameters, coordinate):
        return gridded
    if values.is_list(value):
        return tuple(values.number(item, parameters) for item in values.by_rising_coordinate(value))
    is_callable = callable(value) and getattr(value, "formula", None) is None
    function = read_function(value, key, ("x",) if is_callable else AXIS_NAMES, parameters)
    if function.formula is None:
        return function
    used = function.formula.variables
    if not used:
        return (
            function.formula.value if key == "velocity" else _not_negative(function.formula.value)
        )
    return Function(key, tuple(used), function.text, function.formula)


def told_negative(value: float, where: str = "") -> str:
    return f"it is negative ({value:g}{where}); give a value of 0 or more"


def _not_negative(value: float) -> float:
    if value < 0:
        raise InputError(told_negative(value))
    return value
