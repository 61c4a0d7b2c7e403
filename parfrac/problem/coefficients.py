"""A coefficient that is the same on every line of its axis: a number, a list or a function."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from parfrac.arrays import AXIS_NAMES, Array, Box
from parfrac.errors import InputError
from parfrac.geometry.grid import places
from parfrac.inputs.quantity import Gridded
from parfrac.problem.user_functions import Function

# These are the forms in which an `Axis` shows its coefficients to the user.
Coefficient: TypeAlias = float | Function | tuple[float, ...] | Gridded


@dataclass(frozen=True)
class AlongAxis(Gridded):
    """Such a coefficient as a quantity. A list has a value for each node, and is linear between."""

    given: float | Function | tuple[float, ...]
    axis: int

    def along(self, nodes: Array, at: Array) -> Array:
        """The values at some coordinates of an axis with these nodes."""
        if isinstance(self.given, Function):
            return self.given(**dict.fromkeys(self.given.variables, at))
        if not isinstance(self.given, tuple):
            return np.full(len(at), self.given)
        if len(self.given) != len(nodes):
            raise InputError(f"it has {len(self.given)} values; give {len(nodes)}, one a node")
        return np.asarray(np.interp(at, nodes, self.given))

    def on(self, nodes: Sequence[Array], box: Box, across: int | None, time: float) -> Array:
        at = places(nodes[self.axis], across == self.axis)[box[self.axis]]
        shape = [-1 if axis == self.axis else 1 for axis in range(len(box))]
        return self.along(nodes[self.axis], at).reshape(shape)

    @property
    def depends_on(self) -> frozenset[str]:
        return frozenset(() if isinstance(self.given, float) else AXIS_NAMES[self.axis])

    @property
    def is_data(self) -> bool:
        return isinstance(self.given, tuple)

    @property
    def is_by_volume(self) -> bool:
        return False

    @property
    def function(self) -> Function | None:
        return self.given if isinstance(self.given, Function) else None


def as_quantity(given: Coefficient, axis: int = 0) -> Gridded:
    """Any coefficient of an axis, or a number for the whole medium."""
    return given if isinstance(given, Gridded) else AlongAxis(given, axis)


def scaled(given: Coefficient, factor: float) -> Coefficient:
    """A coefficient times a number, in the same form."""
    if isinstance(given, tuple):
        return tuple(value * factor for value in given)
    return given * factor if isinstance(given, float) else given.scaled(factor)


def extrapolated(near: Array, far: Array, may_be_negative: bool) -> Array:
    """A coefficient at an end, from its values in the middles of the two cells next to it."""
    at_end = near + (near - far) / 2
    return at_end if may_be_negative else np.maximum(at_end, 0)
