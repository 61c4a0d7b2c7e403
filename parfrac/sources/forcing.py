"""The source's share of a step, step Mx My Mz f, as addends for the step's last pass."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Protocol

import numpy as np

from parfrac.arrays import Array
from parfrac.errors import InputError
from parfrac.formulas.tree import Expression
from parfrac.medium.budget import Budget, credit_of, mass_here, mass_of_piece, mass_of_product
from parfrac.medium.filling import fill
from parfrac.parallel.distributed import Addend, Field, Scaled, Separable
from parfrac.parallel.pencils import LineMap, Pencils
from parfrac.problem.user_functions import Function
from parfrac.sources.corners import Earlier, Edges
from parfrac.sources.inlets import NonseparableLevel, applied
from parfrac.sources.nonseparable import NonseparableSource
from parfrac.sources.separated import Separated
from parfrac.sources.source import FieldRelease, Source


class NotSeparable(Exception):
    """A source has turned out not to be what it was taken for. Raised on all ranks together."""


class SourceShare(Protocol):
    """What the source adds to the field in a step."""

    def addends(self, start: float, layout: int, budget: Budget) -> list[Addend]:
        """For the step from `start` that ends in `layout`. All ranks must call it together."""


class StoredField:
    """A field that is computed once, and copied to each layout in which a step may end."""

    def __init__(self, pencils: Pencils, field: Field) -> None:
        self._pencils, self._copies = pencils, {field.layout: field}

    def laid_out(self, layout: int) -> Field:
        if layout not in self._copies:
            self._copies[layout] = self._pencils.zeros()
            first = next(iter(self._copies.values()))
            self._pencils.sweep(first, {}, end=layout, out=self._copies[layout])
        return self._copies[layout]


def shape_of_release(source: Source, pencils: Pencils, release: FieldRelease, layout: int) -> Field:
    """The field of a release. All ranks must call it together."""
    field, failed = pencils.zeros(layout), False
    with pencils.team.deferring():
        try:
            fill(source.problem, pencils, field, release.shape, release.time)
        except InputError:
            # Evaluated whole, the source is either fine or gets a message that names the point.
            if not (failed := not release.shape.is_data):
                raise
    if pencils.team.agree(failed)[0]:
        raise NotSeparable
    return field


class Forcing:
    """A source whose value for a step is multiplied with one matrix along each axis."""

    def __init__(
        self,
        source: Source,
        pencils: Pencils,
        matrices: Mapping[int, LineMap],
        step: float,
        weight: float = 1.0,
        remainders_only: bool = False,
    ) -> None:
        self._source, self._axes, self._pencils = source, source.problem.axes, pencils
        self._matrices, self._step, self._weight = matrices, step, step * weight
        self._products = [] if remainders_only else source.products
        self._fields = [] if remainders_only else source.fields
        # For each of the source's products, its vectors times the matrices, and its credit.
        self.swept = [self._sweep_vectors(vectors) for _, vectors in self._products]
        self._credits = [self._credit_if_first(v, r.held_end) for r, v in self._products]
        self._edges: Edges | None = None
        self._kept: dict[int | Expression, tuple[StoredField, Array]] = {}
        self._evaluated: Field | None = None
        self._still_separate = list(source.nonseparable)

    def add_corner_correction(self, solves: Mapping[int, LineMap], earlier: Earlier) -> None:
        """From now on, add what a split step with these S needs where inlets meet."""
        if len({feed.face.axis for feed in self._source.feeds}) > 1:
            self._edges = Edges(self._source, solves, self._step, earlier)
            self.swept += self._edges.swept

    @property
    def has_corners(self) -> bool:
        return self._edges is not None

    def addends(self, start: float, layout: int, budget: Budget) -> list[Addend]:
        if not self._source:
            return []
        strengths = [0.0] * (len(self._products) + len(self._fields))
        on_edges: list[Sequence[Array]] = []
        addends: list[Addend] = []
        with self._pencils.team.deferring():
            on_edges = self._edges.products(start) if self._edges else []
            rates = [r.rate for r in self._products] + [r.rate for r in self._fields]
            strengths = [float(rate.of_steps(start, self._step)[0]) for rate in rates]
        products = list(zip(strengths, self.swept, self._credits, strict=False))
        fields = [
            (strength, *self._hold(number, release, layout))
            for number, (strength, release) in enumerate(
                zip(strengths[len(products) :], self._fields, strict=True)
            )
        ]
        evaluated: list[tuple[Function, float, float]] = []
        for remainder in self._source.nonseparable:
            if isinstance(remainder, NonseparableLevel):
                with self._pencils.team.deferring():
                    addends.append(self._from_face(remainder, start, budget))
                continue
            moments = remainder.moments(start, self._step, self._source.options.midpoints)
            terms = self._separated(remainder, [time for time, _ in moments])
            if terms is None:
                evaluated += [(remainder.function, *moment) for moment in moments]
                continue
            for (_, share), separated in zip(moments, terms, strict=True):
                for weight, vectors in separated.products:
                    swept, credit = self._sweep_vectors(vectors), self._credit_if_first(vectors)
                    products.append((share * weight.value, swept, credit))
                for factor, weight in separated.coupled.items():
                    fields.append((share * weight.value, *self._kept[factor]))

        addends += [Scaled(held.laid_out(layout), self._weight * s) for s, held, _ in fields]
        if counted := [term[0] * term[2] for term in (*products, *fields)]:
            budget.release(self._step * np.sum(counted, axis=0))
        if weighted := [*([self._weight * s * v[0], *v[1:]] for s, v, _ in products), *on_edges]:
            addends.append(Separable(weighted))
        if evaluated:
            addends.append(self._evaluate(evaluated, layout, budget))
        return addends

    def strengths(self, start: float, count: int, budget: Budget) -> Array:
        """What each of `swept` is multiplied by in each of `count` steps; the budget gets it."""
        strengths = np.zeros((len(self.swept), count))
        rates, on_edges = np.split(strengths, [len(self._products)])
        with self._pencils.team.deferring():
            for row, (rate, _) in zip(rates, self._products, strict=True):
                row[:] = rate.of_steps(start, self._step, count)
            if self._edges:
                on_edges[:] = self._edges.strengths(start, count)
        if self._credits:
            budget.release(self._step * rates.sum(axis=1) @ self._credits)
        rates *= self._weight
        return strengths

    def _from_face(self, remainder: NonseparableLevel, start: float, budget: Budget) -> Addend:
        sheet = remainder.share(start, self._step, self._source.options.midpoints)
        if self._pencils.team.is_root:
            credit = credit_of(
                self._axes, partial(sheet.mass, self._axes), remainder.feed.face.held_end
            )
            budget.release(self._step * credit)
        return sheet.swept(self._matrices, self._weight)

    def _separated(
        self, remainder: NonseparableSource, times: Sequence[float]
    ) -> list[Separated] | None:
        """The remainder's terms at these times, for as long as it has come apart on all ranks."""
        if remainder not in self._still_separate:
            return None
        terms: list[Separated] = []
        with self._pencils.team.deferring():
            terms = list(filter(None, map(remainder.separated_at, times)))
        try:
            if self._pencils.team.agree(len(terms) < len(times))[0]:
                raise NotSeparable
            for factor in remainder.fixed_factors or ():
                shape = Function("source", self._source.problem.names, "", factor)
                self._hold(factor, FieldRelease(self._source.unit_rate, shape), 0)
        except NotSeparable:
            self._still_separate.remove(remainder)
            return None
        return terms

    def _hold(
        self, key: int | Expression, release: FieldRelease, layout: int
    ) -> tuple[StoredField, Array]:
        """A fixed field times the matrices, and this rank's part of its credit."""
        if key not in self._kept:
            pencils = self._pencils
            field = shape_of_release(self._source, pencils, release, pencils.opposite(layout))
            mass = partial(mass_here, self._axes, pencils, field)
            credit = credit_of(self._axes, mass, release.rate.held_end)
            pencils.sweep(field, self._matrices, end=layout)
            self._kept[key] = StoredField(pencils, field), credit
        return self._kept[key]

    def _evaluate(
        self, moments: Sequence[tuple[Function, float, float]], layout: int, budget: Budget
    ) -> Addend:
        pencils, problem = self._pencils, self._source.problem
        field = self._evaluated = self._evaluated or pencils.zeros()
        pencils.relabel(field, pencils.opposite(layout))
        with pencils.team.deferring():
            for piece in pencils.pieces(field):
                where, part = problem.coordinates(piece), field.part(piece).T
                for number, (function, time, share) in enumerate(moments):
                    if number:
                        part += share * function(**where, t=time)
                    else:
                        np.multiply(function(**where, t=time), share, out=part)
                mass = partial(mass_of_piece, self._axes, part, piece)
                budget.release(self._step * credit_of(self._axes, mass))
        pencils.sweep(field, self._matrices, end=layout)
        return Scaled(field, self._weight)

    def _sweep_vectors(self, vectors: Sequence[Array]) -> list[Array]:
        return [applied(self._matrices[axis], vector) for axis, vector in enumerate(vectors)]

    def _credit_if_first(self, vectors: Sequence[Array], end: int | None = None) -> Array:
        """The product's on the first rank and 0 on the others, so that it counts once."""
        mass = partial(mass_of_product, self._axes, vectors)
        return credit_of(self._axes, mass, end) * self._pencils.team.is_root
