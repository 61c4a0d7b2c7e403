"""One stage of a symmetric step: Crank-Nicolson along the lines of one axis.

Along one axis, a flow without divergence does drain some nodes and fill others. So a stage lets
each node's water go from a^2 to b^2, and the stages together bring it back to the porosity:

    b^2 u' - a^2 u = length (L m + what flows in),    m = (a u + b u') / (a + b)

That keeps the mass, and it keeps a uniform field uniform. With this mean m, central advection
also keeps the sum of water times u^2, so no stage can amplify anything.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parfrac.arrays import Array
from parfrac.errors import InputError
from parfrac.lines.stencil import LineStencil
from parfrac.lines.varying import iteration
from parfrac.lines.varying.bundle import Bundle, make_bundle
from parfrac.medium.lines import Lines

# The lines that are iterated together hold about this many values.
BUNDLE_POINTS = 1 << 17
_LARGEST_ENTRY = 1e100


class Span(NamedTuple):
    """Whether a stage covers the first half of a step, and whether the second."""

    first: bool
    second: bool

    def start(self, step: float) -> float:
        return 0.0 if self.first else step / 2

    def length(self, step: float) -> float:
        return step / 2 * (self.first + self.second)


@dataclass(frozen=True)
class StageRule:
    """The equation above, for any lines."""

    stencil: LineStencil
    span: Span
    step: float

    def roots(self, lines: Lines) -> tuple[Array, Array]:
        """a and b: the square roots of each node's water before the stage and after it."""
        outer, inner = lines.drained
        if not (outer.any() or inner.any()):
            return (np.sqrt(lines.porosity),) * 2
        half = self.step / 2
        before = -half * outer if self.span.first else half * inner
        after = half * outer if self.span.second else -half * inner
        return np.sqrt(before + lines.porosity), np.sqrt(after + lines.porosity)

    def system(self, lines: Lines, diagonal: Array, shape: tuple[int, ...]) -> Bundle:
        """With b (a + b) as the diagonal, the matrices whose solves give m from a (a + b) u."""
        return operator(self.stencil, lines, shape, diagonal, -self.span.length(self.step))

    def matrices(self, lines: Lines) -> Array:
        """From u to u', for the lines that may differ; indexed [line, row, column]."""
        shape = (self.stencil.size, *lines.spread)
        a, b = self.roots(lines)
        system = self.system(lines, b * (a + b), shape).dense()
        if not np.abs(system).max() < _LARGEST_ENTRY:
            raise InputError("the coefficients overflow on this grid and step; rescale the problem")
        a, b = (side_by_side(root, shape).T for root in (a, b))
        matrices = np.asarray(np.linalg.inv(system), dtype=float)
        matrices *= ((a + b) / b)[:, :, None]
        matrices *= (a * (a + b) * self.stencil.shares.T)[:, None, :]
        np.einsum("lii->li", matrices)[...] -= a / b
        return matrices

    def iterate(self, lines: Lines, values: Array, out: Array) -> None:
        """From u to u' with no matrix, for values in line order."""
        a, b = self.roots(lines)
        shape, both = values.shape, a + b
        weighted = np.multiply(values, a, order="C")
        del a
        right = weighted * both
        right[[0, -1]] *= self.stencil.shares[[0, -1], None]
        spreading = sum(sum(sides) * d.mean() for sides, d in lines.dispersion.items())
        stiffness = self.span.length(self.step) * spreading / 2 / lines.porosity.mean()
        stiffness *= self.stencil.scale / self.stencil.axis.spacing
        system = self.system(lines, b * both, shape)
        mean = iteration.solve(system, right.reshape(len(right), -1), stiffness).reshape(shape)
        mean *= both
        mean -= weighted
        mean /= b
        out[...] = mean


def side_by_side(values: Array, shape: tuple[int, ...]) -> Array:
    """An array in line order as [place, line], with so many places and lines."""
    if values.shape[1:] == (1, 1):
        return np.broadcast_to(values[:, 0], (shape[0], math.prod(shape[1:])))
    return np.broadcast_to(values, shape).reshape(shape[0], -1)


def operator(
    stencil: LineStencil, lines: Lines, shape: tuple[int, ...], diagonal: Array, factor: float
) -> Bundle:
    """diagonal + factor L, where L has the reaction that the lines take along."""
    faces = (shape[0] + 1, *shape[1:])
    places = faces if stencil.is_flux else shape
    # In the pointwise form, the drained water takes u along.
    rate = lines.rate if stencil.is_flux else lines.rate - lines.drain
    return make_bundle(
        stencil,
        {sides: side_by_side(values, places) for sides, values in lines.dispersion.items()},
        None if lines.velocity is None else side_by_side(lines.velocity, places),
        None if lines.walls is None else side_by_side(lines.walls, faces),
        side_by_side(diagonal + factor * rate if rate.any() else diagonal, shape),
        factor,
    )
