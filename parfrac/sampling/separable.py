"""Values without a field and without time error, for a linear problem that comes apart by axes.

The initial field and each source are sums of products of one vector for each axis. The axes
commute, so each vector moves by itself, and a place reads a product of one number for each axis.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy  # its submodules load on first use, which keeps refusals quick

from parfrac.arrays import Array
from parfrac.lines import gauss
from parfrac.medium.held import HeldNodes
from parfrac.sampling.places import Places
from parfrac.sampling.products import Products
from parfrac.separable.generator import Generator, ScaledMatrix
from parfrac.separable.reduction import Line, line_for, norm_of
from parfrac.separable.trajectory import StepTooLong, Trajectory, propagate
from parfrac.sources.rates import Rate

# Beyond this norm of L times the horizon, round-off would show in the slow modes.
_STIFFEST = 1e10
_VALUES_AT_ONCE = 1 << 20


def separable_values(
    products: Products, times: Array, places: Places, compress: bool
) -> Array | None:
    """Indexed [time, place], for rising times. None if a line is too long or too stiff."""
    ages, terms = times - products.start, products.terms
    axes, moving = products.axes, [*products.initial, *(v for _, v in products.releases)]
    if not moving:
        moving = [list(map(np.zeros, terms.problem.unknowns))]
    horizon = float(ages[-1]) or 1e-300
    earliest = 0.0 if products.releases else float(ages[ages > 0].min(initial=horizon))
    lines, starts = [], []
    for index, vectors in enumerate(map(np.array, zip(*moving, strict=True))):
        rates, may_err = terms.axis_rates.get(index), compress and not terms.amplifies_noise
        line = line_for(axes[index], rates, vectors, (earliest, horizon), may_err and ages[-1] > 0)
        if line is None or not norm_of(line.matrix) * horizon < _STIFFEST:
            return None
        lines.append(line)
        starts.append(line.coordinates(vectors))
    try:
        trajectory = propagate(_Lines(axes, terms.decay, lines=lines), list(zip(*starts)), horizon)  # noqa: B905
    except StepTooLong:
        return None
    at_once = max(1, _VALUES_AT_ONCE // max(len(trajectory.times), *(a.cells for a in axes)))
    some = (places[first : first + at_once] for first in range(0, len(places), at_once))
    return np.hstack([_read(products, trajectory, lines, times, part) for part in some])


@dataclass(frozen=True)
class _Lines(Generator):
    """A generator whose matrices are given."""

    lines: Sequence[Line] = ()

    @cached_property
    def norm(self) -> float:
        return sum(norm_of(line.matrix) for line in self.lines) + abs(self.decay)

    def squares(self, time: float) -> Iterator[list[ScaledMatrix]]:
        square = [ScaledMatrix(scipy.linalg.expm(time * line.matrix)) for line in self.lines]
        while True:
            yield square
            square = [part.multiply(part) for part in square]


def _read(
    products: Products, trajectory: Trajectory, lines: Sequence[Line], times: Array, places: Places
) -> Array:
    held, whole = HeldNodes(products.terms.problem), places.weights_in(products.terms.problem)
    weights = list(map(Line.coordinates, lines, held.without(whole)))
    responses = (
        np.exp(log_sizes)[:, None]
        * math.prod(factor @ rows.T for factor, rows in zip(factors, weights, strict=True))
        for factors, log_sizes in trajectory.histories
    )
    values = held.readings(list(zip(*whole, strict=True)), times)
    if products.initial:
        response = np.sum([next(responses) for _ in products.initial], axis=0)
        values += _at(trajectory, response, times - products.start)
    for (rate, _), response in zip(products.releases, responses, strict=False):
        values += _released(trajectory, response, rate, products.start, times)
    return values


def _at(trajectory: Trajectory, samples: Array, ages: Array) -> Array:
    parts = np.array_split(ages, 1 + len(ages) * 16 * samples.shape[1] // _VALUES_AT_ONCE)
    return np.concatenate([trajectory.interpolated(samples, part) for part in parts])


def _released(
    trajectory: Trajectory, response: Array, rate: Rate, start: float, times: Array
) -> Array:
    """The convolution of a rate with the response to a unit release, indexed [sample, place]."""
    values, stop = np.zeros((len(times), response.shape[1])), float(times[-1])
    if stop == start:
        return values
    strength, edges = rate.between(start, stop), gauss.cut(np.array([start, stop]), rate.marks)
    levels = strength(gauss.nodes_in(edges[:-1], edges[1:])[0])
    is_sliver = np.diff(edges) <= 1e-14 * np.abs(edges).max()
    if (is_sliver | (np.ptp(levels, axis=1) <= 1e-14 * np.abs(levels[:, 0]))).all():
        # The rate only jumps, and each jump begins a steady release.
        rule = trajectory.rule(float(trajectory.times[-1]), np.empty(0))
        parts = rule.weights[:, None, :] @ rule.basis @ response[rule.stencils]
        steady = np.vstack([0 * response[0], np.cumsum(parts[:, 0], axis=0)])
        jumps = np.diff(levels[~is_sliver, 0], prepend=0)
        for time, jump in zip(edges[:-1][~is_sliver][jumps != 0], jumps[jumps != 0], strict=True):
            values[times > time] += jump * _at(trajectory, steady, times[times > time] - time)
        return values
    for row in np.flatnonzero(times > start):
        rule = trajectory.rule(times[row] - start, rate.ages(start, times[row]))
        values[row] = rule.for_samples(strength(times[row] - rule.nodes)) @ response
    return values
