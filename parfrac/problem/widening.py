"""The same problem in a wider box, at the same spacing.

Beyond the old ends, initial values and sources are 0, and coefficients and the reaction are as
they were at those ends.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from parfrac.arrays import Array
from parfrac.errors import InputError
from parfrac.formulas.tree import combine, number, product, substitute, variable
from parfrac.problem.axis import COEFFICIENTS, Axis
from parfrac.problem.boundary import Inlet
from parfrac.problem.equation import FROM_EXACT, Problem
from parfrac.problem.regridding import on_axes
from parfrac.problem.user_functions import Function
from parfrac.problem.varying import MEDIUM_KEYS, GriddedFunction

_Bounds = Mapping[str, tuple[float, float]]


def absorbing_ends(problem: Problem) -> list[tuple[bool, bool]]:
    """For each axis, whether its low and its high end hold u at 0, for all species that move."""
    mobile = [
        part
        for name, part in problem.by_field.items()
        if not problem.species or problem.species[name]["mobile"]
    ]

    def absorbs(part: Problem, index: int, side: int) -> bool:
        zeros = [(f.axis, f.side) for f in part.faces if f.end.is_held and f.is_zero]
        return part.axes[index].ends[side].is_absorbing or (index, side) in zeros

    def absorbs_all(index: int, side: int) -> bool:
        return bool(mobile) and all(absorbs(part, index, side) for part in mobile)

    return [(absorbs_all(index, 0), absorbs_all(index, 1)) for index in range(len(problem.axes))]


def extra_cells(problem: Problem, doublings: int) -> list[tuple[int, int]]:
    """The cells below and above, by which each axis with an absorbing end doubles so often."""
    extra = []
    for axis, (low, high) in zip(problem.axes, absorbing_ends(problem), strict=True):
        each = -(-axis.cells * (2**doublings - 1) // max(1, low + high))
        extra.append((each * low, each * high))
    return extra


def widened(problem: Problem, extra: Sequence[tuple[int, int]], start: float = 0.0) -> Problem:
    """With so many more cells below and above, for each axis, and for a run from `start`."""
    moved = [(n, a) for n, a, e in zip(problem.names, problem.axes, extra, strict=True) if any(e)]
    unknowns = {name: (axis.points[0], axis.points[-1]) for name, axis in moved}
    cells = {n: (a.points[0] - a.spacing / 2, a.points[-1] + a.spacing / 2) for n, a in moved}

    ranges = {name: axis.range for name, axis in moved}

    def wider(part: Problem) -> Problem:
        data = [k for k, v in part.gridded.items() if v.is_data]
        if data:
            raise InputError(
                f"{data[0]} is given for this box alone; widen the ranges yourself, or refine in "
                "space or time"
            )
        ends = (end for axis in part.axes for end in axis.boundary)
        if FROM_EXACT in (part.source, *(end.level for end in ends if isinstance(end, Inlet))):
            raise InputError(
                f'"{FROM_EXACT}" is made for this box and means nothing in a wider one; '
                "refine in space or time"
            )
        given: dict[str, Any] = {"initial": part.initial or _at_the_start(part, start)}
        given |= {"source": part.source, "reaction": part.reaction, "exact": None}
        for key, value in given.items():
            if isinstance(value, Function):
                given[key] = _continued(value, unknowns, {} if key == "reaction" else cells)
        for key in MEDIUM_KEYS:
            if isinstance(value := getattr(part, key), GriddedFunction):
                given[key] = _continued_everywhere(
                    value, ranges, {} if key == "porosity" else cells
                )
        axes = [_wider(axis, *each, ranges) for axis, each in zip(part.axes, extra, strict=True)]
        return on_axes(replace(part, **given), axes)

    result = problem.with_each_field(wider)
    if not result.species:
        return result
    reactions = {name: _continued(each, unknowns, {}) for name, each in result.reactions.items()}
    species = {n: {**keys, "reaction": reactions.get(n)} for n, keys in result.species.items()}
    return replace(result, species=species)


def _wider(axis: Axis, below: int, above: int, ranges: _Bounds) -> Axis:
    (low, high), spacing = axis.range, axis.spacing
    ends = (low + spacing / 2, high - spacing / 2) if axis.form == "flux" else axis.points[[0, -1]]
    coefficients: dict[str, Any] = {}
    for key in COEFFICIENTS:
        given = getattr(axis, key)
        if isinstance(given, tuple):
            coefficients[key] = np.pad(given, (below, above), mode="edge")
        elif isinstance(given, Function):
            coefficients[key] = _continued(given, {given.variables[0]: (ends[0], ends[1])}, {})
        elif isinstance(given, GriddedFunction):
            coefficients[key] = _continued_everywhere(given, ranges, {})
    wider = (low - below * spacing, high + above * spacing)
    return replace(axis, range=wider, cells=axis.cells + below + above, **coefficients)


def _at_the_start(problem: Problem, start: float) -> Function | None:
    """The exact solution as an initial field."""
    if (exact := problem.exact) is None:
        return None
    if exact.formula is not None:
        formula = substitute(exact.formula, "t", number(start))
        return Function("initial", problem.names, exact.text, formula)
    return Function(
        "initial", problem.names, exact.text, None, lambda **at: exact.unchecked(**at, t=start)
    )


def _continued_everywhere(
    given: GriddedFunction, held_to: _Bounds, zero_outside: _Bounds
) -> GriddedFunction:
    """As `_continued`, for a function that need not take every coordinate."""
    function = given.function
    assert function is not None  # a problem has fitted it to its axes
    held_to = {name: bounds for name, bounds in held_to.items() if name in function.variables}
    zero_outside = {name: zero_outside[name] for name in held_to if name in zero_outside}
    return replace(given, given=_continued(function, held_to, zero_outside))


def _continued(given: Function, held_to: _Bounds, zero_outside: _Bounds) -> Function:
    """The function of coordinates that are held to some bounds, and 0 outside others."""
    if (formula := given.formula) is not None:
        for name, (low, high) in held_to.items():
            held = combine("min", combine("max", variable(name), number(low)), number(high))
            formula = substitute(formula, name, held)
        inside = [
            combine(comparison, variable(name), number(bound))
            for name, bounds in zero_outside.items()
            for comparison, bound in zip("><", bounds, strict=True)
        ]
        return replace(given, formula=product([formula, *inside]))

    def call(**at: Any) -> Array:
        values = given.unchecked(**at | {k: np.clip(at[k], *b) for k, b in held_to.items()})
        for name, (low, high) in zero_outside.items():
            values = values * ((low < at[name]) & (at[name] < high))
        return values

    return replace(given, call=call)
