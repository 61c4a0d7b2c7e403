"""Named fields: their names, and the axes that each of them moves on."""

import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

from parfrac.arrays import AXIS_NAMES
from parfrac.errors import InputError, Mistakes
from parfrac.formulas import parser
from parfrac.geometry.ends import PERIODIC, REFLECTING, VALUE
from parfrac.inputs import values
from parfrac.problem.axis import Axis
from parfrac.problem.axis_keys import read_axis_keys

MAX_SPECIES = 100
# All species share one grid.
_GRID_KEYS = ("range", "cells", "cluster", "nodes")
OWN_AXIS_KEYS = tuple(field.name for field in fields(Axis) if field.name not in _GRID_KEYS)
_AXIS_HINTS = dict.fromkeys(_GRID_KEYS, "all species share one grid; set it for the axis")
# A species is a variable in formulas, and a dataset beside these in a snapshot.
_TAKEN = (*AXIS_NAMES, "t", "time", "step", *parser.CONSTANTS)


def check_names(given: Mapping[Any, Any], parameters: values.Parameters) -> None:
    """Refuse names that formulas or files could not tell from something else."""
    if not 1 <= len(given) <= MAX_SPECIES:
        raise InputError(f"there are {len(given)}; give 1 to {MAX_SPECIES}, each as [species.NAME]")
    mistakes = Mistakes()
    for name in given:
        if not isinstance(name, str) or not re.fullmatch(parser.NAME, name):
            mistakes.add(str(name), "it cannot be used in a formula; use letters, digits and _")
        elif name in _TAKEN:
            mistakes.add(name, f"{name} has a meaning already; choose another name")
        elif name in parameters:
            mistakes.add(name, "a parameter has this name too; rename one of them")
    mistakes.raise_any()


@contextlib.contextmanager
def under_name(name: str) -> Iterator[None]:
    """File the mistakes in a block under this species, unless the name is empty."""
    try:
        yield
    except InputError as error:
        mistakes = Mistakes()
        for key, text in error.mistakes if name else ():
            mistakes.add(f"species.{name}.{key}".rstrip("."), text)
        mistakes.raise_any()
        raise


def read_own_axis(given: Any, name: str, parameters: values.Parameters) -> dict[str, Any]:
    """The keys in which a species differs from the axis called `name`."""
    mistakes = Mistakes()
    entries = values.known_keys(values.table(given), OWN_AXIS_KEYS, mistakes, _AXIS_HINTS)
    read = mistakes.read("", read_axis_keys, entries, parameters, name)
    mistakes.raise_any()
    return read or {}


def own_axis(axis: Axis, own: Mapping[str, Any], is_mobile: bool) -> Axis:
    """The axis as one species has it."""
    if not is_mobile:
        ends = (PERIODIC if axis.is_periodic else REFLECTING).name
        return axis.on_nodes(boundary=ends)
    # `riesz` stands in place of the two one-sided coefficients, and they in place of it.
    displaced = (
        ("d_left", "d_right")
        if "riesz" in own
        else ("riesz",) * bool({"d_left", "d_right"} & {*own})
    )
    keys: dict[str, Any] = {**dict.fromkeys(displaced, 0.0), **own}
    return replace(axis, **keys) if keys else axis


def on_shared_unknowns(axes: Sequence[Axis]) -> list[Axis]:
    """Variants of one axis, with an end's node among the unknowns of all of them or of none.

    An absorbing end has no unknown, so where another variant has one it becomes a value of 0.
    """
    if len({axis.is_periodic for axis in axes}) > 1:
        raise InputError("an axis is periodic for all species or for none; set that on the axis")
    is_needed = [any(not axis.ends[end].is_absorbing for axis in axes) for end in (0, 1)]

    def shared(axis: Axis) -> Axis:
        ends: Any = tuple(
            {VALUE.name: 0} if end.is_absorbing and needed else given
            for given, end, needed in zip(axis.boundary, axis.ends, is_needed, strict=True)
        )
        return axis if ends == axis.boundary else replace(axis, boundary=ends)

    return list(map(shared, axes))
