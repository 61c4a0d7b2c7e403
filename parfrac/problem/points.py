"""Positions between the nodes: reading a field there, and releasing mass there."""

import math
from collections.abc import Sequence

import numpy as np

from parfrac.arrays import AXIS_NAMES, Array
from parfrac.errors import InputError
from parfrac.problem.axis import Axis

# In cells: a position this close to a node is on it.
_ON_NODE = 1e-9


def check_inside(axes: Sequence[Axis], position: Sequence[float]) -> None:
    for name, axis, value in zip(AXIS_NAMES, axes, position, strict=False):
        low, high = axis.range
        if not -_ON_NODE <= (value - low) / axis.spacing <= axis.cells + _ON_NODE:
            raise InputError(f"{name} = {value:g} is outside [{low:g}, {high:g}]; move it inside")


def interpolation_weights(axis: Axis, position: float) -> Array:
    """Weights on the unknowns that give the value at `position`, to the stencil's order."""
    count = min(4, axis.cells + 1) if axis.stencil == "fourth-order" else 2
    return _lagrange(axis, position, count)


def unit_masses(axes: Sequence[Axis], position: Sequence[float]) -> list[Array]:
    """For each axis, a density with mass 1 and its centre at the position."""
    check_inside(axes, position)
    densities = []
    for name, axis, value in zip(AXIS_NAMES, axes, position, strict=False):
        shares = _lagrange(axis, value, 2)
        if shares.sum() < 1 - 1e-6:
            raise InputError(
                f"{name} = {value:g} is within a cell of an absorbing end, where part of the mass "
                "would be lost at once; move it inward, or use more cells"
            )
        densities.append(shares / shares.sum() / axis.widths)
    return densities


def _lagrange(axis: Axis, position: float, count: int) -> Array:
    at = (position - axis.range[0]) / axis.spacing
    if abs(at - round(at)) < _ON_NODE:
        at = round(at)
    first = math.floor(at) - (count // 2 - 1)
    if not axis.is_periodic:
        first = min(max(first, 0), axis.cells + 1 - count)
    used = range(first, first + count)
    weights = np.zeros(axis.cells + 1)
    for node in used:
        weight = math.prod((at - other) / (node - other) for other in used if other != node)
        weights[node % axis.cells if axis.is_periodic else node] += weight
    return weights[axis.unknowns]
