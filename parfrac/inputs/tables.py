"""A table of named columns over time, as a spreadsheet, a logger or a person writes it."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from parfrac.arrays import Array
from parfrac.errors import InputError, Mistakes
from parfrac.inputs import dates, missing, numerals, selection, values
from parfrac.inputs.headings import DATE_WORDS, TIME, Column
from parfrac.inputs.sheets import Cell, Sheet, sheet_from_file, sheet_from_python
from parfrac.inputs.table_body import TableBody

_OPTIONS = ("columns", "start", "unit", "dayfirst", "decimal", "rows", "window", *missing.KEYS)
# The years 1954 to 2064, as a spreadsheet counts days.
_SERIAL_DATES = (20000, 60000)
_BELOW = re.compile(r"(?:<=?|\N{LESS-THAN OR EQUAL TO}) *(?=[-+.,0-9])")


@dataclass(frozen=True)
class Table:
    """Columns of numbers by name, in model time. NaN is a value that `missing` leaves out."""

    columns: dict[str, Array]
    path: Path | None
    warnings: tuple[str, ...]
    texts: dict[str, list[str]] = field(default_factory=dict)  # the columns of names
    are_limits: dict[str, list[bool]] = field(default_factory=dict)  # which cells were like <0.1
    taken: dict[str, str] = field(default_factory=dict)  # the heading of each column
    unread: dict[str, list[str]] = field(default_factory=dict)  # the other columns, by heading
    selected: tuple[str, ...] = ()  # the headings that `rows` names


def is_table(given: Any) -> bool:
    """Whether `given` is meant as a table, and not as a number, a formula or a callable."""
    return isinstance(given, Mapping) or values.is_list(given) or values.is_frame(given)


def read_table(
    given: Any,
    columns: Sequence[Column],
    parameters: values.Parameters,
    in_order: bool = False,
    timed: bool = True,
) -> Table:
    """The column "time" if it is `timed`, and those of `columns` that the table has.

    `given` is `{ file = ... }` or `{ table = ... }` with their options, or data from Python.
    With `in_order`, the times must rise, or fall throughout, and are returned rising.
    """
    source = "table" if values.has_key(given, "table") else "file"
    if not isinstance(given, Mapping) or values.has_key(given, "time"):
        given, source = {"table": given}, "table"
    entries = values.record(given, [source], _OPTIONS)
    options = _read_options(entries, [TIME, *columns], parameters)
    if options.window and not timed:
        raise InputError("a steady state has no times; remove it, or use rows", "window")
    if source == "file":
        sheet = sheet_from_file(values.path(entries["file"]))
    else:
        sheet = sheet_from_python(entries["table"], parameters)
    return _Reading(sheet, [TIME] * timed + [*columns], options).table(in_order)


def looks_like_serial_dates(times: Array) -> bool:
    """Whether the times could be a spreadsheet's count of days since 1900."""
    return bool(_SERIAL_DATES[0] < times.min() and times.max() < _SERIAL_DATES[1])


@dataclass(frozen=True)
class _Options:
    """What the keys beside `file` or `table` say."""

    chosen: dict[str, Any]
    calendar: dates.Calendar
    decimal: str | None
    missing: missing.Missing
    rows: dict[Any, list[Any]]
    window: list[float | str] | None


def _read_options(
    entries: Mapping[str, Any], columns: Sequence[Column], parameters: values.Parameters
) -> _Options:
    mistakes = Mistakes()

    def read(key: str, parse: Callable[..., Any], *arguments: Any) -> Any:
        return mistakes.read(key, parse, entries[key], *arguments) if key in entries else None

    chosen = read("columns", values.record, [], [column.name for column in columns])
    dayfirst, unit = read("dayfirst", values.flag), read("unit", dates.read_unit)
    calendar = dates.Calendar(read("start", dates.read_start, dayfirst), unit, dayfirst)
    decimal = read("decimal", values.choice, (".", ","))
    rows = read("rows", selection.read_rows)
    window = read("window", selection.read_window, parameters)
    if "start" in entries and "unit" not in entries:
        mistakes.add("unit", 'start needs it; say in which unit t counts, as in unit = "days"')
    mistakes.raise_any()
    gaps = missing.read_missing(entries, parameters, True)
    return _Options(chosen or {}, calendar, decimal, gaps, rows or {}, window)


class _Reading:
    """One sheet on its way to a table of numbers."""

    def __init__(self, sheet: Sheet, columns: Sequence[Column], options: _Options) -> None:
        self._sheet, self._options = sheet, options
        self._body = body = TableBody(sheet, columns, options.chosen)
        self._columns = [column for column in columns if column.name in body.places]

    def table(self, in_order: bool) -> Table:
        body = self._body
        # Rows that are left out may be the only ones to show the decimal mark or the day's place.
        numeric = [body.places[c.name] for c in self._columns if not c.is_text]
        shown = numerals.shown_point(
            _without_limit_sign(row.cell(index)) for row in body.rows for index in numeric
        )
        calendar = self._calendar()
        selected = tuple(body.keep_entries(*each) for each in self._options.rows.items())
        if in_order:
            self._check_time_column()
        read = {"time": self._times(shown, calendar)} if "time" in body.places else {}
        cells = {name: body.cells(index) for name, index in body.places.items()}
        texts = {c.name: body.texts(body.places[c.name]) for c in self._columns if c.is_text}
        are_limits = {}
        for name in (column.name for column in self._columns if column.limits):
            are_limits[name] = [bool(_BELOW.match(str(cell))) for cell in cells[name]]
            cells[name] = list(map(_without_limit_sign, cells[name]))
        for column in (c for c in self._columns if not c.is_text and c is not TIME):
            own = cells[column.name]
            parse = partial(_number, self._notation(shown, own), column)
            read[column.name] = self._each(own, parse)
            if column.measured:
                self._mend(read[column.name])
        body.raise_faults()
        if "time" in read:
            self._check_units()
        read = self._ordered(read) if in_order else read
        warnings = tuple(f"{body.name}: {warning}" for warning in body.warnings)
        taken = {name: body.label(body.places[name]) for name in (c.name for c in self._columns)}
        unread = {
            body.label(index): body.texts(index)
            for index, heading in enumerate(body.headings)
            if index not in body.places.values() and heading.text
        }
        return Table(read, self._sheet.path, warnings, texts, are_limits, taken, unread, selected)

    def _calendar(self) -> dates.Calendar:
        """The options' calendar, with what the column of times adds to it."""
        body, calendar = self._body, self._options.calendar
        if "time" not in body.places or not self._is_dated:
            return calendar
        texts = body.texts(body.places["time"])
        calendar = calendar.for_heading(body.heading("time").text).for_column(texts)
        if calendar.start is None and not any(c in "123456789" for c in texts[0]):
            calendar = calendar._replace(start=dates.read_start("00:00", None))  # a stopwatch
        return calendar

    def _times(self, shown: str | None, calendar: dates.Calendar) -> Array:
        """The model times. Rows outside the window go, so their other cells may hold anything."""
        body, window = self._body, self._options.window
        cells = body.cells(body.places["time"])
        if self._is_dated:
            times = self._each(list(map(str, cells)), calendar.time_of)
        else:
            times = self._each(cells, partial(_number, self._notation(shown, cells), TIME))
        if body.faults and not window:  # to be told together with those of the other columns
            return times
        body.raise_faults()
        times = times if self._is_dated else self._in_model_time(times)
        if not window:
            return times
        try:
            kept = selection.in_window(times, window, calendar)
        except InputError as error:
            raise InputError(f"{body.name}: {error}", "window") from None
        body.keep(kept)
        return times[kept]

    def _notation(self, shown: str | None, cells: list[Cell]) -> numerals.Notation:
        """How a column writes numbers, given the decimal mark that the table has `shown`."""
        if self._options.decimal:
            return numerals.Notation(self._options.decimal, True)
        # A point is easily typed in one column of a table that has decimal commas in another.
        is_certain = shown == "." or (shown == "," == numerals.shown_point(cells))
        return numerals.Notation(
            shown or ("," if self._sheet.delimiter == ";" else "."), is_certain
        )

    def _each(self, cells: Sequence[Any], parse: Callable[[Any], float]) -> Array:
        numbers, causes = np.zeros(len(cells)), set[str]()
        for row, cell in enumerate(cells):
            try:
                numbers[row] = parse(cell)
            except InputError as error:
                remedy = str(error).rpartition("; ")[2]
                if " = " not in remedy or remedy not in causes:  # one key mends all such rows
                    self._body.fault(row, str(error))
                causes.add(remedy)
        return numbers

    def _mend(self, numbers: Array) -> None:
        """Put the stand-in where a value is missing, or refuse the first such row."""
        try:
            gaps = self._options.missing.find(numbers, partial(missing.has_values_near, numbers))
        except InputError as error:
            raise InputError(f"{self._body.name}: {error}") from None
        if self._options.missing.stand_in is not None:
            numbers[gaps] = self._options.missing.stand_in
        elif gaps.any():
            self._body.fault(int(gaps.argmax()), missing.refusal(numbers[gaps][0], in_a_table=True))

    def _in_model_time(self, numbers: Array) -> Array:
        """Plain numbers are model times, unless they are serial dates or in another unit."""
        calendar, heading = self._options.calendar, self._body.heading("time")
        is_dated = bool(DATE_WORDS & set(heading.words))
        if is_dated or not heading.time_unit:
            if (times := calendar.times_of_serials(numbers.tolist())) is not None:
                return np.array(times)
            if is_dated and looks_like_serial_dates(numbers):
                calendar.needed(
                    f"{self._body.name}: its times look like a spreadsheet's serial dates"
                )
        if calendar.start is not None:
            self._body.warnings.append(
                "its times are no dates near start, so they count from t = 0; "
                "remove start, or write the dates like 2024-03-01"
            )
        elif calendar.unit and not heading.time_unit:
            self._body.warnings.append(
                "unit is that of t, and the table states none of its own, so its times are not "
                "converted; remove unit, or head them like 'time (hours)'"
            )
        if calendar.unit and heading.time_unit and calendar.unit != heading.time_unit:
            return numbers * heading.time_unit / calendar.unit
        return numbers

    def _check_units(self) -> None:
        unit = self._options.calendar.unit or self._body.heading("time").time_unit
        for column in (column for column in self._columns if column.per_time):
            own = self._body.heading(column.name).per_time_unit
            if unit and own and own != unit:
                self._body.warnings.append(
                    f"its {column.name} is per another unit of time than t counts in, and is not "
                    f"converted; multiply it by {unit / own:.6g}, or correct its heading"
                )

    def _ordered(self, read: dict[str, Array]) -> dict[str, Array]:
        """The columns with their times rising."""
        body = self._body
        steps = np.diff(read["time"])
        is_certain = self._is_dated or body.heading("time").names(TIME)
        if is_certain and len(steps) > 1 and steps.max() <= 0 > steps.min():
            return {name: column[::-1] for name, column in read.items()}
        if (steps < 0).any():
            hint = ", or head the columns if the time is in another" * (not is_certain)
            body.fault(int((steps < 0).argmax()) + 1, f"its time goes back; sort the rows{hint}")
            body.raise_faults()
        return read

    def _check_time_column(self) -> None:
        """Where two columns are told apart by little, hold that against which of them rises."""
        body = self._body
        if not len(body.places) == len(body.headings) == 2 or self._options.chosen:
            return
        if any(body.heading(c.name).names(c) for c in self._columns) or self._is_dated:
            return
        time, other = body.places["time"], body.places[self._columns[1].name]
        if not (len(body.guessed) == 2 or time > other) or not self._rises(other):
            return
        if not self._rises(time):
            if time < other:
                return
            body.places = dict(zip(("time", self._columns[1].name), (other, time), strict=True))
            time = other
        elif not body.guessed or not any(heading.text for heading in body.headings):
            return
        body.warnings.append(
            f"its headings leave a doubt, and column {time + 1} is taken as the time; head that "
            f"'time', or confirm it with columns = {{ time = {time + 1} }}"
        )

    def _rises(self, index: int) -> bool:
        cells = self._body.cells(index)
        parse = partial(_number, self._notation(numerals.shown_point(cells), cells), TIME)
        try:
            numbers = [parse(cell) for cell in cells]
        except InputError:
            return False
        return numbers == sorted(numbers) and numbers[0] < numbers[-1]

    @cached_property
    def _is_dated(self) -> bool:
        cells = self._body.cells(self._body.places["time"])
        return any(isinstance(cell, str) and dates.is_moment(cell) for cell in cells)


def _without_limit_sign(cell: Cell) -> Cell:
    sign = _BELOW.match(str(cell))
    return str(cell)[sign.end() :] if sign else cell


def _number(notation: numerals.Notation, column: Column, cell: Cell) -> float:
    if not isinstance(cell, str):
        return cell
    if not numerals.is_gap(cell):
        return notation.number(cell)
    if not column.measured:
        raise InputError(f"its {column.name} is missing; give it, or remove the row")
    return math.nan
