"""One stage of a symmetric step: Crank-Nicolson along the lines of one axis.

Along one axis, a flow without divergence does drain some nodes and fill others. So a stage lets
each node's water go from a^2 to b^2, and the stages together bring it back to the porosity:

    b^2 u' - a^2 u = length (L m + what flows in),    m = (a u + b u') / (a + b)

That keeps the mass, and it keeps a uniform field uniform. With this mean m, central advection
also keeps the sum of water times u^2, so no stage can amplify anything.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parfrac.arrays import Array, Box, pieces, whole_box
from parfrac.errors import InputError, TooStiff
from parfrac.lines.stencil import LineStencil
from parfrac.lines.varying import iteration
from parfrac.lines.varying.bundle import Bundle, make_bundle
from parfrac.medium.lines import Lines, in_line_order
from parfrac.schemes.symmetric.medium import Medium, corner
from parfrac.schemes.symmetric.stored_inverses import Matrices, StoredMaps

# The lines that are iterated together hold about this many values.
BUNDLE_POINTS = 1 << 17
_LARGEST_ENTRY = 1e100
_MOST_HALVINGS = 40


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


class Stage:
    """A rule on this rank's lines, by stored matrices where those pay, and else by iteration."""

    def __init__(
        self, medium: Medium, index: int, span: Span, step: float, stored: Matrices
    ) -> None:
        self._medium, self.index, self._stored = medium, index, stored
        self.rule = StageRule(medium.stencils[index], span, step)
        # Without a drain, the two halves of a step have the same matrices.
        self._name: Hashable = index, span if medium.drains else span.length(step)
        self._maps: dict[tuple[int, ...], StoredMaps | None] = {}

    def lines(self, piece: Box) -> Lines:
        return self._medium.lines[self.index][corner(piece)]

    def apply(self, piece: Box, values: Array, out: Array) -> None:
        """From u to u', with nothing flowing in."""
        if (key := corner(piece)) not in self._maps:
            shape = in_line_order(values, self.index).shape
            self._maps[key] = self._stored.maps(
                self.index, self._name, self.lines(piece), shape, self.rule.matrices
            )
        if maps := self._maps[key]:
            maps.apply(self.index, values, out)
            return
        values, out = in_line_order(values, self.index), in_line_order(out, self.index)
        for part in pieces(whole_box(values.shape[::-1]), BUNDLE_POINTS, uncut=[2]):
            lines, at = self.lines(piece).part(part[1], part[0]), part[::-1]
            try:
                self.rule.iterate(lines, values[at], out[at])
            except iteration.NotConverged as failure:
                raise self._explained(failure, lines, values[at]) from None

    def _explained(self, failure: iteration.NotConverged, lines: Lines, values: Array) -> TooStiff:
        """With the longest halving of the step for which these lines do converge."""
        rule, remedy = self.rule, "rescale the problem"
        for halvings in range(1, _MOST_HALVINGS):
            shorter = StageRule(rule.stencil, rule.span, rule.step / 2**halvings)
            try:
                shorter.iterate(lines, values, np.empty(values.shape))
            except iteration.NotConverged:
                continue
            remedy = f"use a step of {shorter.step / 2:.3g} or less, or give a tolerance"
            break
        return TooStiff(
            f"the iteration on the lines along {self._medium.problem.names[self.index]} does not "
            f"converge: its residual stays at {failure.args[0]:.1g}. A step of {rule.step:g} is "
            f"too long for coefficients that are so large and so rough; {remedy}"
        )


class _WithoutDrain(StageRule):
    """Each node keeps its water, so the stage is plain Crank-Nicolson at any length."""

    def roots(self, lines: Lines) -> tuple[Array, Array]:
        return (np.sqrt(lines.porosity),) * 2


class Resolvent(Stage):
    """(I - time L)^-1 along one axis, which is the mean of a stage and of doing nothing."""

    def __init__(self, medium: Medium, index: int, time: float, stored: Matrices) -> None:
        super().__init__(medium, index, Span(True, True), 2 * time, stored)
        self.rule = _WithoutDrain(self.rule.stencil, self.rule.span, self.rule.step)
        self._name = index, time

    def solve(self, piece: Box, values: Array, out: Array) -> None:
        self.apply(piece, values, out)
        out += values
        out /= 2


def stages_of(medium: Medium, step: float) -> list[Stage]:
    """Those of one step, in their order."""
    pencils = medium.pencils
    share = pencils.decomposition.share(pencils.team.rank)
    stored = Matrices(share, pencils.dtype, not medium.problem.varies_in_time)
    spans = [(i, Span(True, whole)) for i, whole in enumerate(medium.commutes)][::-1]
    spans += [(i, Span(False, True)) for i, whole in enumerate(medium.commutes) if not whole]
    return [Stage(medium, index, span, step, stored) for index, span in spans]
