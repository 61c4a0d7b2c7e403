"""The left derivative of order a - 1 on uneven nodes, in units of the narrowest cell.

u is linear in each cell. The flux through a cell is the mean over it of k * u', where
k(s) = s^(1-a) / Gamma(2-a) without tempering. Differences of such powers cancel badly, so k is
written as a sum of exponentials, each of which has a closed form that does not.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parfrac.arrays import Array
from parfrac.caching import Recent
from parfrac.geometry.ends import End
from parfrac.lines.kernels import cell_tempering
from parfrac.problem.axis import Axis

# The trapezoid rule in log(rate) errs by exp(-pi^2 / _LOG_STEP). It spans _MARGIN beyond the grid.
_LOG_STEP, _MARGIN = 0.3, 1e12
_SERIES = [(-1) ** k / math.factorial(k + 2) for k in range(13, -1, -1)]
_TABLES: Recent[Array] = Recent(6)


class Modes(NamedTuple):
    """k(s) is the sum of weights exp(-rates s)."""

    rates: Array
    weights: Array


def modes_of(order: float, tempering: float, length: float) -> Modes:
    """For distances from one cell to `length`."""
    plain = np.exp(np.arange(-math.log(length * _MARGIN), math.log(_MARGIN), _LOG_STEP))
    weights = plain ** (order - 1) * (plain / (plain + tempering)) ** 2
    # The first and the last stand for all beyond them too.
    weights[[0, -1]] /= -np.expm1(-_LOG_STEP * np.array([order - 1, 2 - order]))
    sine = math.sin(math.pi * min(order - 1, 2 - order))
    return Modes(plain + tempering, weights * (_LOG_STEP * sine / math.pi))


class Line:
    """An axis as its left derivative sees it; `mirrored`, as its right one does.

    Cell c lies after node c. One more cell mirrors the last, for what leaves by an outlet.
    """

    def __init__(self, axis: Axis, mirrored: bool) -> None:
        self.axis, self.size = axis, len(axis.points)
        gaps = axis.gaps[:: 1 - 2 * mirrored] / axis.spacing
        self.gaps = np.append(gaps, gaps[-1])
        self.low: End = axis.ends[mirrored]
        self.high: End = axis.ends[not mirrored]
        self.start = int(self.low.is_absorbing)  # the node of the first unknown

    @cached_property
    def nodes(self) -> Array:
        return np.concatenate([[0], np.cumsum(self.gaps)])

    @property
    def table(self) -> Array:
        """What each unknown sends through each cell, indexed [cell, unknown]."""
        axis = self.axis
        key = self.gaps.tobytes(), axis.order, cell_tempering(axis), self.low, self.high
        return _TABLES.get(key, self._table)

    def factors(self, rates: Array) -> tuple[Array, Array, Array]:
        """For each cell and mode: its decay over the cell, and its mean there.

        The third is what the hat of the cell's first node has fed it, by the cell's end.
        """
        z = np.outer(self.gaps, rates)
        lost = z * _within_a_cell(z)
        decays, means = _decayed(z), -np.expm1(-z) / z
        before = np.vstack([np.ones(len(rates)), lost[:-1]])  # before the first node, u is flat
        return decays, means, np.expm1(-z) + lost - before * decays

    def _table(self) -> Array:
        order, tempering = self.axis.order, cell_tempering(self.axis)
        table, half_hat = self._of_nodes(modes_of(order, tempering, self.nodes[-1]))
        if self.low.is_wall:
            plain, plain_hat = table, half_hat
            if tempering:
                plain, plain_hat = self._of_nodes(modes_of(order, 0.0, self.nodes[-1]))
            # As on even nodes, the steady state x^(a-2) carries no flux at all.
            faces = np.append(0, self.nodes + np.append(self.gaps, self.gaps[-1]) / 2)
            means = np.diff(faces ** (order - 1)) / np.diff(faces)
            steady = -plain[:, 1:] @ means[1:] / means[0]
            table[:, 0] = half_hat + (steady - plain_hat) * _decayed(tempering * self.nodes[:-1])
        table[:, -2 - self.high.is_outlet] += table[:, -1]
        return table[:, self.start : self.start + self.size]

    def _of_nodes(self, modes: Modes) -> tuple[Array, Array]:
        """The table for all nodes; and the first one's column if u were 0 before it."""
        rates, weights = modes
        count, nodes = len(self.gaps), self.nodes
        _, means, feeds = self.factors(rates)
        table, outputs = np.zeros((count, count + 1)), means * weights

        def fill(first: int, stop: int) -> None:
            if stop - first > 1:
                middle = (first + stop) // 2
                onward = _decayed(np.outer(np.cumsum([0, *self.gaps[middle : stop - 1]]), rates))
                back = np.cumsum([0, *self.gaps[first + 1 : middle][::-1]])[::-1]
                fed = feeds[first:middle] * _decayed(np.outer(back, rates))
                table[middle:stop, first:middle] = (outputs[middle:stop] * onward) @ fed.T
                fill(first, middle)
                fill(middle, stop)

        fill(0, count)
        cells, own = np.arange(count), _within_a_cell(np.outer(self.gaps, rates)) @ weights
        table[cells, cells + 1] = own
        table[cells, cells] = np.append(0, (outputs[1:] * means[:-1]).sum(axis=1)) - own
        return table, table[:, 0] + (outputs * _decayed(np.outer(nodes[:-1], rates))).sum(axis=1)


def _within_a_cell(z: Array) -> Array:
    """(z - 1 + exp(-z)) / z^2."""
    is_small = z < 0.5
    return np.where(is_small, np.polyval(_SERIES, z * is_small), (z + np.expm1(-z)) / z**2)


def _decayed(z: Array) -> Array:
    """exp(-z), but never so small that a product of two is subnormal, which is slow."""
    return np.where(z < 200, np.exp(-np.minimum(z, 200)), 0.0)
