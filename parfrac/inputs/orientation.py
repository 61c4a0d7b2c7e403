"""How a stored array lies on the grid: which axis is which, their directions, and the record."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from parfrac.arrays import AXIS_NAMES, Array
from parfrac.errors import InputError
from parfrac.formulas.parser import PASTED_MINUS
from parfrac.inputs import values
from parfrac.inputs.stored import Coordinates, Stored

PLACES = {
    "nodes": "node (cells + 1 on each axis)",
    "cells": "cell",
    "faces": "face (cells + 1 along the coefficient's own axis, and cells on the others)",
}


@dataclass(frozen=True)
class Layout:
    """What the keys `axes`, `record` and `at` say."""

    order: str | None = None  # such as "tzyx"
    backwards: str = ""  # the letters that have a minus
    record: int | None = None
    at: str = "nodes"


class Orientation(NamedTuple):
    """Where the grid's axes are in a stored array."""

    sources: list[int]  # the stored axis for each of x, y, z
    flipped: list[int]  # those of x, y, z that are stored backwards
    fixed: dict[int, int]  # the index along each other stored axis


def read_axes(given: Any) -> tuple[str, str]:
    """The letters in a value of `axes`, and those of them that follow a minus."""
    text = re.sub(f"[{PASTED_MINUS}]", "-", str(given).lower()).replace("time", "t")
    if re.search(r"-(?!\s*[xyz])", text):
        raise InputError('a minus goes before the axis that it reverses, as in "-yx"', "axes")
    return "".join(filter(str.isalpha, text)), "".join(re.findall(r"-\s*([xyz])", text))


def read_record(given: Any, parameters: values.Parameters) -> int:
    """A value of `record`."""
    if isinstance(given, str) and values.spelling(given) in ("first", "last"):
        return 0 if values.spelling(given) == "first" else -1
    return values.count(given, parameters, -(10**9), 10**9)


def orient(stored: Stored, layout: Layout, nodes: Sequence[Array]) -> Orientation:
    """Match a stored array with the places of its values, or refuse it with the cause."""
    if stored.kind not in "biuf":
        raise InputError("its values are not real numbers; give real ones")
    expected = tuple(len(line) for line in nodes)
    wanted = "".join(AXIS_NAMES[: len(nodes)])
    if layout.order is not None and len(layout.order) == len(stored.shape):
        named = zip(layout.order, stored.shape, strict=True)  # a single layer may keep its letter
        layout = replace(layout, order="".join(n for n, size in named if size > 1 or n in wanted))
    if layout.order is not None and sorted(layout.order.replace("t", "", 1)) != list(wanted):
        raise InputError(f"axes = {layout.order!r} must name each of {', '.join(wanted)} once")

    spatial = [axis for axis, size in enumerate(stored.shape) if size != 1]
    fixed = {axis: 0 for axis in range(len(stored.shape)) if axis not in spatial}
    if len(spatial) == len(nodes) + 1:
        along = _record_axis(stored, layout, spatial, expected)
        fixed[along] = pick_record(layout.record, stored.shape[along])
        spatial.remove(along)
    elif len(spatial) == len(nodes):
        pick_record(layout.record or 0, 1)
    if len(spatial) == len(nodes):
        names = _names(stored, layout, spatial, expected)
        spatial = [spatial[names.index(name)] for name in wanted]
    _check_shape(tuple(stored.shape[axis] for axis in spatial), expected, layout.at)

    flipped = []
    for axis, (name, source) in enumerate(zip(wanted, spatial, strict=True)):
        backwards = name in layout.backwards
        if source in stored.coordinates:
            descends = _runs_backwards(stored.coordinates[source], nodes[axis], name, layout.at)
            if backwards and not descends:
                raise InputError(f"axes reverses {name}, whose coordinates rise; remove the minus")
            backwards = descends
        flipped += [axis] * backwards
    return Orientation(spatial, flipped, fixed)


def _record_axis(stored: Stored, layout: Layout, axes: list[int], expected: tuple[int, ...]) -> int:
    """Which of `axes`, one more than the grid has, counts the records."""
    if layout.order and "t" in layout.order:
        return axes[layout.order.index("t")]
    wanted = AXIS_NAMES[: len(expected)]
    names = {axis: stored.names[axis].lower() for axis in axes} if stored.names else {}
    fitting = [
        axis
        for axis in (axes[0], axes[-1])
        if sorted(stored.shape[other] for other in axes if other != axis) == sorted(expected)
    ]
    for candidates in (
        [axis for axis, name in names.items() if name not in wanted],
        [axis for axis, name in names.items() if name in ("t", "time")],
        fitting,
    ):
        if len(candidates) == 1:
            return candidates[0]
    if not fitting:
        _check_shape(tuple(stored.shape[axis] for axis in axes), expected, layout.at)
    order = layout.order or "".join(wanted)
    raise InputError(
        f"its shape is {stored.shape}, with one axis more than the grid; say with a t which one "
        f'counts the records, as in axes = "t{order}" or "{order}t", and pick one with record = 0'
    )


def pick_record(record: int | None, count: int) -> int:
    """The index that `record` means among so many."""
    if count == 0:
        raise InputError("it holds no records; check that it is the right file")
    if record is None:
        raise InputError(
            f"it holds {count} records; pick one, from record = 0 for the first to "
            f"record = {count - 1} (or -1) for the last"
        )
    if not -count <= record < count:
        raise InputError(
            f"it holds {count} record(s), counted from 0, so none is number {record}; "
            f"give 0 to {count - 1}, or -1 for the last"
        )
    return record % count


def _names(
    stored: Stored, layout: Layout, axes: list[int], expected: tuple[int, ...]
) -> Sequence[str]:
    """Which of x, y and z each of the stored `axes` is."""
    if layout.order is not None:
        return layout.order.replace("t", "")
    wanted = list(AXIS_NAMES[: len(axes)])
    names = [stored.names[axis].lower() for axis in axes] if stored.names else []
    if sorted(names) == wanted:
        return names
    if len(axes) == 1:
        return wanted
    sizes = tuple(stored.shape[axis] for axis in axes)
    if stored.unnamed_is_xyz:
        is_in_place = all(n not in wanted or n == w for n, w in zip(names, wanted, strict=False))
        if is_in_place or names == ["y", "z"]:
            return wanted
    elif not names and not sizes == expected == expected[::-1]:
        return wanted[::-1] if sizes == expected[::-1] else wanted
    called = f" but {', '.join(names)}" if names else ""
    raise InputError(
        f"its axes are not named {', '.join(wanted)}{called}; give their order, as in "
        f'axes = "{"".join(wanted)}" or "{"".join(wanted[::-1])}"'
    )


def _check_shape(sizes: tuple[int, ...], expected: tuple[int, ...], at: str) -> None:
    if sizes != expected:
        other = ", or state its order with axes" * (sorted(sizes) == sorted(expected))
        if at == "nodes" and sorted(sizes) == sorted(size - 1 for size in expected):
            other = ', or add at = "cells"'
        raise InputError(
            f"its shape is {sizes} and the grid has {expected} {at}; give a value for every "
            f"{PLACES[at]}, indexed [{', '.join(AXIS_NAMES[: len(expected)])}]{other}"
        )


def _runs_backwards(coordinates: Coordinates, nodes: Array, name: str, at: str) -> bool:
    """Whether the coordinates are the nodes in reverse; refuse them if they are not the nodes."""
    stored = coordinates.values
    if stored.shape != nodes.shape or not np.isfinite(stored).all():
        raise InputError(f"its {name} does not hold a number for each node; correct or remove it")
    backwards = bool(stored[0] > stored[-1])
    tolerance = 0.01 * np.diff(nodes).min() + coordinates.rounding
    if np.abs((stored[::-1] if backwards else stored) - nodes).max() <= tolerance:
        return backwards
    if np.abs(stored - np.linspace(stored[0], stored[-1], len(stored))).max() > tolerance:
        steps = np.diff(stored)
        raise InputError(
            f"its {name} is unevenly spaced, in steps from {steps.min():g} to {steps.max():g}; "
            f"resample the field onto the grid's {at}, or give the axis these nodes"
        )
    raise InputError(
        f"its {name} runs from {stored[0]} to {stored[-1]}, not over the {at} from "
        f"{nodes[0]:.12g} to {nodes[-1]:.12g}; change {name}.range, or resample the field"
    )
