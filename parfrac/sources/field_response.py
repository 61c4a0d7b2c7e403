"""What a rate times a fixed field adds in one exact step.

Each weighting of the field's trajectory costs a sweep for each sample. But from step to step a
rate's weights span few dimensions (one if it is constant, two for a cosine), so the fields for
those are kept and combined.
"""

import contextlib
from functools import cached_property, partial

import numpy as np

from parfrac.arrays import Array, pieces
from parfrac.errors import ParfracError
from parfrac.medium.budget import Budget, credit_of, mass_here
from parfrac.parallel.distributed import Addend, Field, Scaled
from parfrac.parallel.pencils import Pencils
from parfrac.separable.constant_response import respond, squares
from parfrac.separable.generator import Generator
from parfrac.separable.trajectory import Trajectory, propagate
from parfrac.sources.forcing import NotSeparable, StoredField, shape_of_release
from parfrac.sources.rates import Rate
from parfrac.sources.source import FieldRelease, Source
from parfrac.sources.timing import Schedule

_TOLERANCE = 1e-11
_MOST_FIELDS = 8


def _spread_starts(schedule: Schedule) -> Array:
    """Up to 64 times at which a step could start, spread evenly over the run."""
    start, end, step = schedule
    return np.linspace(start, max(start, end - step), min(64, round((end - start) / step)))


def fields_needed(rate: Rate, schedule: Schedule) -> int:
    """How many fields are worth keeping for a rate, beside the one for a constant rate."""
    starts = _spread_starts(schedule)
    inside = schedule.step * (1 - np.cos(np.pi * (np.arange(12) + 0.5) / 12)) / 2
    try:
        shapes = rate.values(starts[:, None] + inside)
    except ParfracError:  # it is left for the step that meets it
        return 0
    shapes = shapes[np.ptp(shapes, axis=1) > 0]
    if not len(shapes):
        return 0
    sizes = np.linalg.svd(shapes / np.abs(shapes).max(axis=1, keepdims=True), compute_uv=False)
    return min(_MOST_FIELDS, int(np.count_nonzero(sizes > 0.01 * _TOLERANCE * sizes[0])))


class FieldResponse:
    """Its methods are called on all ranks together."""

    def __init__(
        self,
        source: Source,
        release: FieldRelease,
        pencils: Pencils,
        generator: Generator,
        step: float,
    ) -> None:
        self.release, self._source, self._pencils = release, source, pencils
        self._generator, self._step = generator, step
        self._room = max(1, fields_needed(release.rate, source.schedule._replace(step=step)))

    def addends(self, start: float, layout: int, budget: Budget) -> list[tuple[Addend, bool]]:
        """What it adds if anything, and whether all that it releases is at least 0."""
        rate, stop, pencils = self.release.rate, start + self._step, self._pencils
        credit, _, is_positive = self._measures
        with pencils.team.together():
            level = rate.level_in(start, stop)
            if level is None:
                rule = self._trajectory.rule(self._step, rate.ages(start, stop))
                strengths = rate.between(start, stop)(stop - rule.nodes)
        if self.release.is_guessed:
            self._confirm(start + 0.382 * self._step)
        if level is not None:
            budget.release(level * self._step * credit)
            if not level:
                return []
            return [(Scaled(self._steady.laid_out(layout), level), is_positive and level > 0)]
        budget.release((rule.weights * strengths).sum() * credit)
        first, *others = self._combination(rule.for_samples(strengths))
        pencils.combine(self._sum, first, *others)
        pencils.move(self._sum, layout)
        return [(Scaled(self._sum), is_positive and strengths.min() >= 0)]

    def shape(self) -> Field:
        """A new copy of the field."""
        return shape_of_release(self._source, self._pencils, self.release, 0)

    def _combination(self, weights: Array) -> list[Scaled]:
        """The response to these weights, from the kept fields and a new one if they fall short."""
        sizes = self._sample_sizes
        left, terms = weights * sizes, []
        allowed = _TOLERANCE * np.abs(left).sum()
        for _ in range(2):  # once more, for what the first pass left by round-off
            for unit, field in self._kept:
                terms.append((field, float(unit @ left)))
                left = left - terms[-1][1] * unit
        amounts = [a + b for (_, a), (_, b) in zip(terms, terms[len(self._kept) :], strict=False)]
        if np.abs(left).sum() > allowed or not self._kept:
            if len(self._kept) >= self._room:
                self._kept, amounts, left = [], [], weights * sizes
            amounts.append(float(np.linalg.norm(left)) or 1.0)
            self._kept.append((left / amounts[-1], self._weighted(left / amounts[-1] / sizes)))
        return [Scaled(field, a) for (_, field), a in zip(self._kept, amounts, strict=True)]

    @cached_property
    def _kept(self) -> list[tuple[Array, Field]]:
        """Orthonormal weights, and their fields. The first come from steps all over the run.

        Neighbouring steps are so alike that their span soon fails, and it would depend on where a
        job resumed.
        """
        rate, step, sizes = self.release.rate, self._step, self._sample_sizes
        starts, rows = _spread_starts(self._source.schedule._replace(step=step)), []
        if len(starts) < 4 * self._room or self._room == _MOST_FIELDS:
            return []
        with contextlib.suppress(ParfracError):  # it is left for the step that meets it
            for start in starts[:: 1 + len(starts) // 24].tolist():
                if rate.level_in(start, start + step) is None:
                    rule = self._trajectory.rule(step, rate.ages(start, start + step))
                    strengths = rate.between(start, start + step)(start + step - rule.nodes)
                    rows.append(rule.for_samples(strengths) * sizes)
        if not rows:
            return []
        units = np.linalg.svd(rows, full_matrices=False)[2][: self._room]
        return [(unit, self._weighted(unit / sizes)) for unit in units]

    def _weighted(self, weights: Array) -> Field:
        """The sum of the field's samples times the weights."""
        pencils, trajectory = self._pencils, self._trajectory
        moving, total = self.shape(), pencils.zeros()
        pencils.combine(total, Scaled(moving, weights[0]))
        doubled, level = squares(self._generator, trajectory.times[1]), -1
        for wanted, weight in zip(trajectory.levels, np.trim_zeros(weights[1:], "b"), strict=False):
            if wanted > level:
                matrices, level = next(doubled), wanted
            pencils.sweep(moving, matrices, end=0)
            pencils.combine(total, Scaled(total), Scaled(moving, weight))
        return total

    @cached_property
    def _steady(self) -> StoredField:
        """The response to a rate of 1."""
        total = self._pencils.zeros()
        respond(self._pencils, self._generator, self._step, self.shape(), total)
        return StoredField(self._pencils, total)

    @cached_property
    def _trajectory(self) -> Trajectory:
        """That of white noise, whose grid resolves that of any field."""
        chance = np.random.default_rng(0)
        noise = [1 + chance.standard_normal(len(axis.points)) for axis in self._generator.axes]
        return propagate(self._generator, [noise], self._step)

    @cached_property
    def _sample_sizes(self) -> Array:
        logs = self._trajectory.histories[0].log_sizes
        return np.asarray(np.exp(np.maximum(logs - logs.max(), -70)))

    @cached_property
    def _sum(self) -> Field:
        return self._pencils.zeros()

    @cached_property
    def _measures(self) -> tuple[Array, Array, bool]:
        """This rank's part of the field's credit, its fingerprint, and whether it is at least 0."""
        field, pencils, axes = self.shape(), self._pencils, self._generator.axes
        credit = credit_of(
            axes, partial(mass_here, axes, pencils, field), self.release.rate.held_end
        )
        is_positive = pencils.team.max(-field.values.min(initial=0)) <= 0
        return (
            credit,
            self._fingerprint(self.release.time),
            bool(is_positive),
        )

    def _confirm(self, time: float) -> None:
        """Make sure that a callable, on every node, is still its rate times the field."""
        with self._pencils.team.together():
            strength = self.release.rate.values(np.array([time]))[0]
        size, *sums = self._measures[1]
        now = self._fingerprint(time)
        wanted = [abs(strength) * size, *(strength * np.array(sums))]
        if self._pencils.team.max(not np.allclose(now, wanted, 0, _TOLERANCE * max(size, now[0]))):
            raise NotSeparable

    def _fingerprint(self, time: float) -> Array:
        """The size of a guessed field, and a sum in which each node weighs differently."""
        sums, problem, pencils = np.zeros(2), self._source.problem, self._pencils
        shape = self.release.shape.function
        if not (self.release.is_guessed and shape):
            return sums
        with pencils.team.together():
            for piece in pieces(pencils.decomposition.box(pencils.team.rank, 0), 1 << 17):
                values = shape(**problem.coordinates(piece), t=time)
                sums[0] += np.abs(values).sum()
                for axis, span in enumerate(piece):
                    values = values @ np.cos((0.731 + axis) * np.arange(span.start, span.stop))
                sums[1] += values
        return pencils.team.sum(sums)
