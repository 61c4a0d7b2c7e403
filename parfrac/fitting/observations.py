"""Measurements, read from a table: a row for each, or a column for each probe or species."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from parfrac.arrays import AXIS_NAMES, Array
from parfrac.errors import InputError, suggestion
from parfrac.geometry.points import Indices
from parfrac.inputs import values
from parfrac.inputs.headings import Column
from parfrac.inputs.tables import Table, read_table
from parfrac.sampling.places import Places

_VALUE = Column(
    "value",
    "values c u conc concentration concentrations observed observation measured result tracer "
    "konzentration concentración",
    measured=True,
    limits=True,
)
_SIGMA = "sigma uncertainties sd std stdev stddev error err"
_ABOUT = [
    Column("uncertainty", _SIGMA, required=False, measured=True),
    Column("species", "solute analyte compound", required=False, is_text=True),
    Column("probe", "well station site", required=False, is_text=True),
    *(
        Column(name + end, required=False, measured=True)
        for name in AXIS_NAMES
        for end in ("", "_low", "_high")
    ),
]
_ONE_SERIES = {"value": ("", "")}


class Lookup(NamedTuple):
    """The distinct times and places of some observations, and which of them each one has."""

    times: Array
    places: Places
    time_of: Indices
    place_of: Indices


@dataclass(frozen=True)
class Observations:
    """Each array has a row for each measurement. A non-detect's value is its limit.

    The times of a steady state are infinite.
    """

    times: Array
    places: Places
    species: NDArray[np.str_]
    probes: NDArray[np.str_]  # empty where a place has no name
    values: Array
    are_limits: NDArray[np.bool_]
    uncertainties: Array | None
    path: Path | None
    warnings: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def lookup(self) -> Lookup:
        times, time_of = np.unique(self.times, return_inverse=True)
        ends = np.hstack([self.places.low, self.places.high])
        ends, place_of = np.unique(ends, axis=0, return_inverse=True)
        return Lookup(times, Places(*np.hsplit(ends, 2)), time_of, place_of.ravel())

    def columns(self) -> dict[str, NDArray[Any]]:
        """The table in its long form, with only those columns that say something."""
        columns: dict[str, NDArray[Any]] = {"time": self.times} if self.times[0] < np.inf else {}
        if any(self.probes):
            columns["probe"] = self.probes
        for name, low, high in zip(AXIS_NAMES, self.places.low.T, self.places.high.T, strict=False):
            is_point = (low == high).all()
            columns |= {name: low} if is_point else {f"{name}_low": low, f"{name}_high": high}
        if set(self.species) != {"u"}:
            columns["species"] = self.species
        columns["value"] = self.values
        if self.are_limits.any():
            columns["non_detect"] = self.are_limits
        if self.uncertainties is not None:
            columns["uncertainty"] = self.uncertainties
        return columns


def read_observations(
    given: Any,
    names: Sequence[str],
    species: Sequence[str],
    probes: Mapping[str, Sequence[float]],
    parameters: values.Parameters,
    is_steady: bool = False,
) -> Observations:
    """For a problem with these axes and species. Rows without a value are left out."""
    if not (values.has_key(given, "file") or values.has_key(given, "table")):
        given = {"table": given}
    if not values.has_key(given, "missing"):
        given = {**given, "missing": "skip"}
    if is_steady:
        table, series = read_table(given, [_VALUE, *_ABOUT], parameters, timed=False), _ONE_SERIES
        table.columns["time"] = np.full(len(table.columns["value"]), np.inf)
    else:
        table, series = _read(given, species, probes, parameters)
    where = str(table.path or "the table")

    def stacked(name: str) -> Array:
        blank = np.full(len(table.columns["time"]), np.nan)
        return np.compress(kept, np.tile(table.columns.get(name, blank), len(series)))

    def named(key: str, by_heading: Sequence[str]) -> NDArray[np.str_]:
        by_row = table.texts.get(key, [""] * len(table.columns["time"]))
        return np.compress(kept, [name or text for name in by_heading for text in by_row])

    measured = np.concatenate([table.columns[heading] for heading in series])
    are_limits = np.concatenate([table.are_limits[heading] for heading in series])
    if not (kept := ~np.isnan(measured)).any():
        raise InputError(f"{where} has no values; add them")
    of_probes, of_species = zip(*series.values(), strict=True)
    wells = named("probe", of_probes)
    ends = [
        _ends(name, index, [stacked(name + end) for end in ("", "_low", "_high")], wells, probes)
        for index, name in enumerate(names)
    ]
    warnings = [
        f"{where}: its column {key!r} is left out, since the problem has no such axis; remove it"
        for key in table.columns
        if key.partition("_")[0] in AXIS_NAMES[len(names) :] and np.ptp(table.columns[key])
    ]
    if any(of_probes) and table.unread:
        warnings.append(
            f"{where}: no probe is called {' or '.join(map(repr, table.unread))}, so that is left "
            "out; add it to probes under [output], or remove the column"
        )
    return Observations(
        stacked("time"),
        Places(*np.transpose(ends, (1, 2, 0))),
        _species(named("species", of_species), species),
        wells,
        measured[kept],
        are_limits[kept],
        _uncertainties(stacked("uncertainty"), are_limits[kept]),
        table.path,
        (*table.warnings, *warnings),
    )


def _read(
    given: Any, species: Sequence[str], probes: Mapping[str, Any], parameters: values.Parameters
) -> tuple[Table, dict[str, tuple[str, str]]]:
    """The table, and for each of its columns of values the probe and species in its heading."""
    series = {probe: (probe, "") for probe in probes}
    if list(species) != ["u"]:
        series |= {name: ("", name) for name in species}
        series |= {f"{name}.{probe}": (probe, name) for probe in probes for name in species}
    for column in (_VALUE, *_ABOUT):
        series.pop(column.name, None)
    chosen = next((v for k, v in given.items() if values.spelling(k) == "columns"), None)
    if series and not values.has_key(chosen, "value"):
        wide = [Column(heading, required=False, measured=True, limits=True) for heading in series]
        table = read_table(given, [*wide, *_ABOUT], parameters)
        if found := {heading: series[heading] for heading in series if heading in table.columns}:
            return table, found
    return read_table(given, [_VALUE, *_ABOUT], parameters), _ONE_SERIES


def _ends(
    name: str,
    index: int,
    columns: Sequence[Array],
    wells: NDArray[np.str_],
    probes: Mapping[str, Sequence[float]],
) -> tuple[Array, Array]:
    """Along one axis: an interval where there is one, else the coordinate, else the probe's."""
    point, low, high = columns
    if (np.isnan(low) != np.isnan(high)).any():
        raise InputError(f"an interval needs both {name}_low and {name}_high; give both, or {name}")
    # A table of one curve need not say where it is, if there is just one probe.
    places = {**probes, "": next(iter(probes.values()))} if len(probes) == 1 else probes
    for row in np.flatnonzero(np.isnan(point) & np.isnan(low)):
        if wells[row] in places:
            point[row] = places[wells[row]][index]
        elif wells[row] and probes:
            well = str(wells[row])
            raise InputError(f"there is no probe {well!r}; {suggestion(well, probes)}")
        else:
            raise InputError(
                f"it does not say at which {name} each value was measured; add a column {name}, "
                f"or {name}_low and {name}_high, or head the values with the names of probes"
            )
    low, high = (np.where(np.isnan(end), point, end) for end in (low, high))
    return np.minimum(low, high), np.maximum(low, high)


def _species(given: NDArray[np.str_], known: Sequence[str]) -> NDArray[np.str_]:
    if len(known) == 1 and len(set(given) - {""}) <= 1:
        return np.full(len(given), known[0])
    proper = {name.lower(): name for name in known} | {name: name for name in known}
    for name in sorted(map(str, set(given))):
        if not name:
            raise InputError("it does not say which species each value is of; add a column species")
        if name not in proper and name.lower() not in proper:
            remedy = suggestion(name, known) if len(known) > 1 else "keep the rows of just one"
            raise InputError(f"the problem has no species {name!r}; {remedy}")
    return np.array([proper.get(name) or proper[name.lower()] for name in given])


def _uncertainties(given: Array, are_limits: NDArray[np.bool_]) -> Array | None:
    """A non-detect that has none gets the least of the others."""
    if np.isnan(given).all():
        return None
    given = np.where(are_limits & np.isnan(given), np.nanmin(given), given)
    if not (given > 0).all():
        raise InputError(
            "an uncertainty is missing or not positive; give one above 0 for each value, "
            "or remove the column"
        )
    return given
