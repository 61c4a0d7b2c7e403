"""What all the lines of an axis share: the flux through each face, for coefficients of 1.

A line of n unknowns has n + 1 faces here. Face f lies between the unknowns f - 1 and f.
"""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from parfrac.arrays import Array
from parfrac.operators import kernels
from parfrac.operators.parts import fractional_parts
from parfrac.operators.weights import STENCILS
from parfrac.problem.axis import COEFFICIENTS, Axis

_MATRICES_KEPT = 4


class Sides(NamedTuple):
    """How much of a coefficient goes to the left derivative, and how much to the right one."""

    left: float
    right: float


class Pair(NamedTuple):
    """A flux that takes only the unknowns below and above each face: their weights, as columns."""

    below: Array
    above: Array


def with_only(axis: Axis, key: str) -> Axis:
    """The axis with one coefficient 1, and the others 0."""
    return replace(axis, **{other: float(other == key) for other in COEFFICIENTS})  # type: ignore[arg-type]


class LineStencil:
    """The grid, the order and the ends of an axis, without its coefficients."""

    def __init__(self, axis: Axis) -> None:
        self.axis, self.size = with_only(axis, "d_left"), len(axis.points)
        self.is_flux, self.is_local = axis.form == "flux", axis.order == 2
        self.held, self.scale = axis.held, axis.spacing ** (1 - axis.order)
        self.shares = (axis.widths / axis.spacing)[:, None]
        self.drift = kernels.tempered_drift(axis) * self.scale
        self._matrices: dict[Sides, Array] = {}
        self.ratios: dict[Hashable, Any] = {}  # kept for `rational`

    def pair(self, below: float, above: float) -> Pair:
        """The same weights at each face, except that nothing crosses an end with half a cell."""
        crossed = self.crossed(through_outlets=False)
        return Pair(below * crossed, above * crossed)

    def crossed(self, *, through_outlets: bool) -> Array:
        """A column that is 1 at each face, but 0 at an end with half a cell."""
        crossed = np.ones((self.size + 1, 1))
        crossed[[0, -1], 0] = [
            not end.has_half_cell or (through_outlets and end.is_outlet) for end in self.axis.ends
        ]
        return crossed

    def matrix(self, sides: Sides) -> Array:
        """The derivative of order a - 1 at the faces, in units of a cell."""
        if sides not in self._matrices:
            if len(self._matrices) == _MATRICES_KEPT:
                del self._matrices[next(iter(self._matrices))]
            shares = zip(("d_left", "d_right"), sides, strict=True)
            parts = (share * self._one_side(key) for key, share in shares if share)
            self._matrices[sides] = np.asarray(sum(parts))
        return self._matrices[sides]

    @cached_property
    def damping(self) -> float:
        """The coefficient at order 2 that damps the shortest wave as much, in units of a cell."""
        at = kernels.cell_tempering(self.axis) + np.array([0, 1j * math.pi])
        still, shortest = STENCILS[self.axis.stencil].symbol(self.axis.order, at).real
        return float(still - shortest) / 4

    @cached_property
    def after_wall(self) -> Array:
        """What an unknown on a wall sends to the faces after it, beyond the left `matrix`."""
        size = self.size
        column = kernels.wall_correction(self.axis, kernels.left_kernel(self.axis, size)[size:])
        return np.asarray(scipy.linalg.toeplitz(np.append(0, column), np.zeros(size)))

    def _one_side(self, key: str) -> Array:
        size = self.size
        (part,) = fractional_parts(with_only(self.axis, key))
        matrix = part.sent(np.arange(-1, size)[:, None], np.arange(size))
        for side, end in enumerate(self.axis.ends):
            if end.is_outlet:  # what leaves is what the end's row lacks of its inner face
                node = side * (size - 1)
                row = part.block(slice(node, node + 1), slice(0, size))[0] / self.scale
                matrix[-side] = matrix[1 - 3 * side] + (2 * side - 1) * row
            elif end.has_half_cell:
                matrix[-side] = 0
        return matrix
