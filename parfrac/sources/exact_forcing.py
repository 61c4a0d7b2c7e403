"""The source's share of a step without time error: the integral of exp(s G) f(t + step - s)."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from parfrac.arrays import Array, Box, view_of
from parfrac.lines.matrix_functions import keeps_sign
from parfrac.medium.budget import Budget, credit_of, mass_of_product
from parfrac.parallel.distributed import Addend, Separable
from parfrac.parallel.pencils import Pencils
from parfrac.separable.generator import Generator
from parfrac.separable.series import Joined, Series, Tucker
from parfrac.separable.trajectory import propagate
from parfrac.sources.field_response import FieldResponse
from parfrac.sources.source import Source


class ExactForcing:
    """For the products and the fixed fields of a source."""

    def __init__(
        self,
        source: Source,
        pencils: Pencils,
        generator: Generator,
        step: float,
        compress: bool,
    ) -> None:
        self._source, self._pencils, self._step = source, pencils, step
        self._keeps_sign = all(generator.for_each_axis(lambda i: keeps_sign(generator.axes[i])))
        self.fields = [FieldResponse(source, r, pencils, generator, step) for r in source.fields]
        self._sums: dict[int, tuple[float, Tucker | Separable]] = {}  # for the last steady rate
        if source.products:
            self._trajectory = propagate(
                generator, [vectors for _, vectors in source.products], step
            )
            self._series = [Series(history, compress) for history in self._trajectory.histories]

    def addends(self, start: float, layout: int, budget: Budget) -> list[Addend]:
        signed: list[tuple[Addend, bool]] = []
        with self._pencils.team.deferring():
            signed += self._products(start, budget)
        for response in self.fields:
            signed += response.addends(start, layout, budget)
        addends = [addend for addend, _ in signed]
        if self._keeps_sign and signed and all(is_positive for _, is_positive in signed):
            addends = [NotNegative(addends)]
        return addends

    def _products(self, start: float, budget: Budget) -> list[tuple[Addend, bool]]:
        """Their sum if there is any, and whether all that they release is at least 0."""
        stop, parts, is_positive = start + self._step, [], True
        for number, (rate, vectors) in enumerate(self._source.products):
            level = rate.level_in(start, stop)
            if level == 0:
                continue
            if level is not None and self._sums.get(number, (None,))[0] == level:
                strengths, released, part = (
                    np.array(level),
                    level * self._step,
                    self._sums[number][1],
                )
            else:
                rule = self._trajectory.rule(self._step, rate.ages(start, stop))
                strengths = rate.between(start, stop)(stop - rule.nodes)
                released = float((rule.weights * strengths).sum())
                part = self._series[number].summed(rule.for_samples(strengths))
                if level is not None:
                    self._sums[number] = level, part
            parts.append(part)
            if self._pencils.team.is_root:
                mass = partial(mass_of_product, axes := self._source.problem.axes, vectors)
                budget.release(released * credit_of(axes, mass, rate.held_end))
            if self._keeps_sign:
                is_positive &= all(values.min() >= 0 for values in (strengths, *vectors))
        return [(Joined(parts), is_positive)] if parts else []


class NotNegative:
    """Addends whose sum is at least 0 but for round-off, with that round-off removed."""

    def __init__(self, addends: Sequence[Addend]) -> None:
        self._addends = addends

    def add_to(self, out: Array, piece: Box, scratch: Array) -> None:
        added = view_of(np.zeros(out.size, out.dtype), piece)
        for addend in self._addends:
            addend.add_to(added, piece, scratch)
        out += np.maximum(added, 0, out=added)
