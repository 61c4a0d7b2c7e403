"""Releases at a point: a mass at the start, or a rate over time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from parfrac.arrays import Array, Box
from parfrac.errors import InputError, Mistakes
from parfrac.geometry.grid import Grid
from parfrac.geometry.points import unit_masses
from parfrac.inputs import tables, values
from parfrac.inputs.digests import digest
from parfrac.inputs.headings import Column
from parfrac.inputs.quantity import Quantity
from parfrac.problem.user_functions import read_function

_RATE = Column(
    "rate",
    "rates q flow flowrate flux discharge load loading release emission injection pumping source "
    "mass amount value kg debit débit caudal tasa taxa menge fracht durchfluss",
    measured=True,
    per_time=True,
)


@dataclass(frozen=True)
class PointMass(Quantity):
    """A mass that lies at one point when the run starts."""

    position: tuple[float, ...]
    mass: float

    def __str__(self) -> str:
        return f"mass {self.mass:g} at {list(self.position)}"

    @property
    def point(self) -> tuple[float, ...]:
        return self.position

    @property
    def is_data(self) -> bool:
        return False

    def products(self, grids: Sequence[Grid], time: float) -> list[list[Array]]:
        along_x, *others = unit_masses(grids, self.position)
        return [[self.mass * along_x, *others]]

    def sample(self, grids: Sequence[Grid], box: Box, time: float) -> Array:
        (vectors,) = self.products(grids, time)
        return np.asarray(math.prod(np.ix_(*(v[s] for v, s in zip(vectors, box, strict=True)))))

    def scaled(self, factor: float) -> "PointMass":
        return replace(self, mass=self.mass * factor)

    def fingerprint(self) -> list[float]:
        return [*self.position, self.mass]


@dataclass(frozen=True, eq=False)
class RateTable(Quantity):
    """Linear between its rows and zero outside them; a repeated time is a jump."""

    times: Array
    rates: Array
    path: Path | None = None
    warnings: tuple[str, ...] = ()  # about how it was read

    def __post_init__(self) -> None:
        for name in ("times", "rates"):
            self.__dict__[name] = owned = np.array(getattr(self, name), dtype=float)
            owned.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        return RateTable, (self.times, self.rates, self.path, self.warnings)

    def __str__(self) -> str:
        return f"a table of {len(self.times)} rows"

    @property
    def depends_on(self) -> frozenset[str]:
        return frozenset("t")

    @property
    def files(self) -> list[Path]:
        return [self.path] if self.path else []

    def at(self, **where: Any) -> Array:
        return np.asarray(np.interp(where["t"], self.times, self.rates, left=0.0, right=0.0))

    def sample(self, grids: Sequence[Grid], box: Box, time: float) -> Array:
        return self.at(t=time)

    def scaled(self, factor: float) -> "RateTable":
        return replace(self, rates=self.rates * factor)

    def breakpoints(self, start: float, end: float) -> Array:
        return np.unique(self.times[(start < self.times) & (self.times < end)])

    def fingerprint(self) -> dict[str, Any]:
        # Small rates are lost in the round-off of a sum that has large times in it.
        columns = {"rates": digest(self.rates), "intervals": digest(np.diff(self.times))}
        return digest(np.concatenate([self.times, self.rates])) | columns

    def doubts(self, start: float, end: float, is_level: bool) -> Iterator[str]:
        yield from self.warnings
        first, last = self.times[[0, -1]]
        spans = f"{self.path or 'its table'} spans t = {first:g} to {last:g}"
        is_outside = last <= start or first >= end
        # A user may expect a concentration to hold its last value.
        is_cut = (first > start and self.rates[0]) or (last < end and self.rates[-1])
        if is_level and (is_cut or is_outside):
            yield (
                f"{spans}, and counts as 0 in the rest of the run from {start:g} to {end:g}; add "
                "rows that say so, or that hold the value"
            )
        elif is_outside:
            remedy = "check its times and their unit"
            if tables.looks_like_serial_dates(self.times):
                remedy = "if its times are a spreadsheet's serial dates, give start and unit"
            yield (
                f"{spans}, wholly outside the run from {start:g} to {end:g}, so it releases "
                f"nothing; {remedy}"
            )


@dataclass(frozen=True)
class PointSource:
    """A release of mass per unit time at one point."""

    position: tuple[float, ...]
    rate: Quantity

    def __str__(self) -> str:
        return f"rate {self.rate} at {list(self.position)}"


def read_point_mass(given: Any, names: Sequence[str], parameters: values.Parameters) -> PointMass:
    entries, mistakes = values.record(given, ["position"], ["mass"]), Mistakes()
    position = mistakes.read("position", values.number_list, entries["position"], parameters, names)
    mass = mistakes.read("mass", values.number, entries.get("mass", 1.0), parameters)
    mistakes.raise_any()
    assert position is not None and mass is not None
    return PointMass(position, mass)


def read_point_source(
    given: Any, key: str, names: Sequence[str], parameters: values.Parameters
) -> PointSource:
    if isinstance(given, PointSource):
        if len(given.position) == len(names) and isinstance(given.rate, Quantity):
            return given  # there may be thousands, and each other grid reads them again
        given = {"position": given.position, "rate": given.rate}
    entries, mistakes = values.record(given, ["position", "rate"]), Mistakes()
    position = mistakes.read("position", values.number_list, entries["position"], parameters, names)
    rate = mistakes.read("rate", _rate, entries["rate"], f"{key}.rate", parameters)
    mistakes.raise_any()
    assert position is not None and rate is not None
    return PointSource(position, rate)


def _rate(given: Any, key: str, parameters: values.Parameters) -> Quantity:
    if isinstance(given, RateTable):
        return given
    if not tables.is_table(given):
        return read_function(given, key, ("t",), parameters)
    return read_time_table(given, _RATE, parameters)


def read_time_table(given: Any, column: Column, parameters: values.Parameters) -> RateTable:
    """One column of a table, over time."""
    table = tables.read_table(given, [column], parameters, in_order=True)
    kept = ~np.isnan(table.columns[column.name])
    times, rates = table.columns["time"][kept], table.columns[column.name][kept]
    if len(times) < 2 or times[0] == times[-1]:
        raise InputError(
            f"{table.path or 'the table'} spans no time; give two or more rows, at different times"
        )
    return RateTable(times, rates, table.path, table.warnings)
