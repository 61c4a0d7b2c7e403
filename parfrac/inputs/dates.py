"""Dates and clock times in a table, and the model times that they stand for."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

from parfrac.errors import InputError
from parfrac.inputs import values
from parfrac.inputs.durations import SECONDS_IN

DAY = 86400.0
_SECONDS_IN = {
    **dict.fromkeys(("ms", "millisecond", "milliseconds"), 1e-3),
    **SECONDS_IN,
    **dict.fromkeys(("wk", "week", "weeks"), 7 * DAY),
    **dict.fromkeys(("yr", "yrs", "year", "years"), 365.25 * DAY),
}
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august"),
    *("september", "october", "november", "december"),
)
_CLOCK = (
    r"(?P<hour>[0-9]{1,5}):(?P<minute>[0-5][0-9])(?::(?P<second>[0-5][0-9](?:[.,][0-9]+)?))?"
    r"(?: ?(?P<half>[ap])\.?m\.?)? ?(?P<zone>z|utc|gmt|[-+](?:0[0-9]|1[0-4])(?::?[0-5][0-9])?)?"
)
_MONTH = "(?:" + "|".join(f"{month[:3]}(?:{month[3:]})?" for month in _MONTHS) + "|sept)"
_YEAR = "(?:[0-9]{4}|[0-9]{2})"
_DATE = (
    r"[0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2}"
    rf"|[0-9]{{1,2}}(?P<mark>[-/.])[0-9]{{1,2}}(?P=mark){_YEAR}"
    rf"|[0-9]{{1,2}}\.?[-/ ]?{_MONTH}[-/ .,]*{_YEAR}"
    rf"|{_MONTH}[-/ .]+[0-9]{{1,2}}[-/ ,]+{_YEAR}"
)
CLOCK = re.compile(_CLOCK, re.I)
DATE = re.compile(_DATE, re.I)
_STAMP = re.compile(rf"(?P<date>{_DATE})(?:(?:t|,? +){_CLOCK})?", re.I)
# Spreadsheets count days from here, and Unix counts seconds.
_EPOCHS = ((dt.datetime(1899, 12, 30), DAY), (dt.datetime(1970, 1, 1), 1.0))
_NEARBY = 50 * 365.25 * DAY

# A date with its time of day, or a clock time alone.
Moment: TypeAlias = dt.datetime | dt.timedelta


class Calendar(NamedTuple):
    """What the keys `start`, `unit` and `dayfirst` say."""

    start: Moment | None = None
    unit: float | None = None  # in seconds
    dayfirst: bool | None = None

    def for_column(self, cells: Sequence[str]) -> "Calendar":
        """This calendar with what a whole column shows: the order of day and month, the zone."""
        stamps = [stamp for stamp in map(_STAMP.fullmatch, cells) if stamp]
        start, dayfirst = self.start, self.dayfirst
        zones = {_zone(stamp) for stamp in stamps}
        if isinstance(start, dt.datetime) and not start.tzinfo and len(zones) == 1:
            start = start.replace(tzinfo=zones.pop())
        fields = [[int(n) for n in s["date"].split(s["mark"])] for s in stamps if s["mark"]]
        if dayfirst is None and fields and not _may_be_year_first(fields, start):
            if any(s["mark"] == "." for s in stamps) or any(first > 12 for first, _, _ in fields):
                dayfirst = True
            if any(second > 12 for _, second, _ in fields):
                dayfirst = False
        return Calendar(start, self.unit, dayfirst)

    def for_heading(self, heading: str) -> "Calendar":
        """This calendar in the zone that a heading states, as "Date Time, GMT-04:00" does."""
        stated = re.search(r"(?:GMT|UTC) ?(?P<zone>[-+](?:0[0-9]|1[0-4]):?[0-5][0-9])", heading)
        if stated and isinstance(self.start, dt.datetime) and self.start.tzinfo:
            return self._replace(start=self.start.astimezone(_zone(stated)))
        return self

    def time_of(self, cell: str) -> float:
        """The model time of a date or a clock time."""
        start, unit = self.needed(f"{cell!r} is a date or a clock time")
        moment = _moment(cell, self.dayfirst, start.year if isinstance(start, dt.date) else 2000)
        if isinstance(moment, dt.timedelta):
            if isinstance(start, dt.datetime):
                start = start - start.replace(hour=0, minute=0, second=0, microsecond=0)
            return (moment - start).total_seconds() / unit
        if isinstance(start, dt.timedelta):
            raise InputError(f'{cell!r} has a date and start has none; write start = "{cell}"')
        if moment.tzinfo and not start.tzinfo:
            raise InputError(
                "the times differ in their time zones; give start its own, "
                f'as in start = "{start.isoformat()}+01:00"'
            )
        return (moment.replace(tzinfo=moment.tzinfo or start.tzinfo) - start).total_seconds() / unit

    def times_of_serials(self, numbers: Sequence[float]) -> list[float] | None:
        """Model times, if the numbers are a spreadsheet's dates, Unix times, or like 20240301."""
        if not isinstance(self.start, dt.datetime) or not self.unit or min(numbers) < 1000:
            return None
        if all(re.fullmatch(r"(19|20)\d\d(0\d|1[012])[0-3]\d\.0", str(n)) for n in numbers):
            return [self.time_of(f"{n[:4]}-{n[4:6]}-{n[6:8]}") for n in map(str, numbers)]
        for epoch, seconds in _EPOCHS:
            zone = dt.UTC if seconds == 1 and self.start.tzinfo else self.start.tzinfo
            origin = (self.start - epoch.replace(tzinfo=zone)).total_seconds()
            # A serial date's digits seldom reach below a millisecond.
            elapsed = [round(number * seconds - origin, 3) for number in numbers]
            if max(map(abs, elapsed)) < min(_NEARBY, abs(origin) / 2):
                return [each / self.unit for each in elapsed]
        return None

    def needed(self, cause: str) -> tuple[Moment, float]:
        """The start and the unit, which `cause` makes necessary."""
        if self.start is None or self.unit is None:
            start = "00:00" if re.match(r"'[0-9]+:", cause) else "2024-03-01"
            raise InputError(
                f"{cause}; say when t = 0 is and in which unit t counts, "
                f'as in start = "{start}", unit = "days"'
            )
        return self.start, self.unit


def is_moment(cell: str) -> bool:
    """Whether a cell is a date, a clock time, or both."""
    return bool(_STAMP.fullmatch(cell) or CLOCK.fullmatch(cell))


def seconds_in(word: str) -> float | None:
    """The length of the unit of time that a heading's word names; "m" there is metres."""
    return None if word.lower() == "m" else _SECONDS_IN.get(word.lower())


def read_unit(given: Any) -> float:
    """The seconds in the model's unit of time."""
    seconds = _SECONDS_IN.get(str(given).strip().lower())
    if seconds is None:
        raise InputError(
            f"{values.shown(given)} is no fixed unit of time; "
            "use seconds, minutes, hours, days, weeks or years"
        )
    return seconds


def read_start(given: Any, dayfirst: bool | None) -> Moment:
    """The date or clock time of t = 0, from text, from TOML's own dates, or from Python's."""
    text = str(given).strip()
    if not is_moment(text):
        raise InputError(
            f'{values.shown(given)} is no date; write it like "2024-03-01", "2024-03-01 08:30" '
            'or "08:30"'
        )
    return _moment(text, Calendar(dayfirst=dayfirst).for_column([text]).dayfirst, 2000)


def _may_be_year_first(fields: list[list[int]], start: Moment | None) -> bool:
    """Whether dates like 24-03-01 come nearer to the start if they begin with the year."""
    if not isinstance(start, dt.datetime) or fields[0][2] > 99:
        return False
    first, last = (max(abs(f[index] - start.year % 100) for f in fields) for index in (0, 2))
    return first < last


def _zone(match: re.Match[str]) -> dt.tzinfo | None:
    zone = match["zone"]
    if not zone or zone[0] not in "+-":
        return dt.UTC if zone else None
    offset = dt.timedelta(hours=int(zone[1:3]), minutes=int(zone[3:].lstrip(":") or 0))
    return dt.timezone(-offset if zone[0] == "-" else offset)


def _moment(cell: str, dayfirst: bool | None, nearby_year: int) -> Moment:
    match = _STAMP.fullmatch(cell) or CLOCK.fullmatch(cell)
    if not match:
        raise InputError(f"{cell[:40]!r} is no date, unlike its column; write it like 2024-03-01")
    hour = int(match["hour"] or 0)
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    second = float((match["second"] or "0").replace(",", "."))
    clock = dt.timedelta(hours=hour, minutes=int(match["minute"] or 0), seconds=second)
    if match.re is CLOCK:
        if _zone(match) not in (None, dt.UTC):  # "08:00-09:00" is more likely an interval
            raise InputError(f"{cell!r} is no single clock time; write it like 08:30")
        return clock
    year, month, day = _year_month_day(match["date"], dayfirst)
    year += 100 * round((nearby_year - year) / 100) if year < 100 else 0
    try:
        return dt.datetime(year, month, day, tzinfo=_zone(match)) + clock
    except (ValueError, OverflowError):
        raise InputError(f"{cell!r} is not in the calendar; write it like 2024-03-01") from None


def _year_month_day(date: str, dayfirst: bool | None) -> tuple[int, int, int]:
    numbers = [int(field) for field in re.findall("[0-9]+", date)]
    if name := re.search("[a-z]{3}", date.lower()):
        return numbers[1], [month[:3] for month in _MONTHS].index(name[0]) + 1, numbers[0]
    first, second, last = numbers
    if date[:4].isdigit():
        return first, second, last
    if dayfirst is None and first != second:
        raise InputError(
            f"{date!r} is ambiguous; add dayfirst = true if the day comes first or "
            "dayfirst = false if the month does, or write dates like 2024-03-01"
        )
    return (last, second, first) if dayfirst else (last, first, second)
