"""Tables as people, spreadsheets, loggers and pandas write them."""

import datetime as dt
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray

import parfrac as pf
from parfrac.inputs.headings import Column
from parfrac.inputs.tables import read_table

pytestmark = pytest.mark.usefixtures("here")

AXIS = pf.Axis((0, 1), 4, 2, boundary="reflecting")
TABLE = "time,rate\n0,0\n1.5,-2.25\n1000,4\n"
ROWS = [[0, 0], [1.5, -2.25], [1000, 4]]
MARCH = {"start": "2024-03-01", "unit": "days"}


def sources(given, **options):
    if isinstance(given, str | bytes):
        Path("rate.csv").write_bytes(given.encode() if isinstance(given, str) else given)
        given = {"file": "rate.csv", **options}
    elif options:
        given = {"table": given, **options}
    return pf.Problem(AXIS, point_sources=[{"position": 0.5, "rate": given}]).point_sources


def rows(given, **options):
    """The rows of time and rate, which must have been read without a doubt."""
    rate = sources(given, **options)[0].rate
    assert rate.warnings == ()
    return np.column_stack([rate.times, rate.rates]).tolist()


@pytest.mark.parametrize(
    "data",
    [
        *(TABLE.encode(each) for each in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le")),
        TABLE.replace("\n", "\r\n"),
        TABLE.replace("-", "\N{MINUS SIGN}"),
        TABLE.replace(",", "\t"),
        TABLE.replace("rate", "rate\0\0").replace("time", "time\0"),
        TABLE.replace(",", "   "),
        TABLE.replace(",", " ").replace(".", ","),
        "Puits d'été, 2024\n\nTime (d);Rate (kg/d)\n;\n0;0\n\n1,5;-2,25\n1000;4,0\n;\n".encode(
            "cp1252"
        ),
        'RATE,note,TIME\n"0",start,"0"\n-2.25,,1.5\n4,end,1e3\n',
        'time,rate\n0,0\n"1,5","-2,25"\n1000,4\n',
        "# no heading\n0,0,\n1.5, -2.25,\n1000,4,",
        "# rate time\n0.0D+00 0\n-2.25 1.5\n4 1.0D+03\n",
        "Time (d)  Mass rate (kg d-1)\n0 0\n1.5 -2.25\n1000 4\n",
        "time,rate\nd,kg/d\n0,0\n1.5,-2.25\n1000,4\n",
        "sep=;\nWell;3\nExported;2024-03-01\nQ;Zeit\n[1/d];[d]\n0;0\n-2,25;1,5\n4;1000\n",
        '"Flow\n(m3/d)","Elapsed\ndays",note\n0,0,"two\nlines"\n-2.25,1.5\n4,1000\n',
        "b,a\nkg/d,d\n0,0\n-2.25,1.5\n4,1000\n",
        ",t,c\n0,0,0\n1,1.5,-2.25\n2,1000,4\n",
        ",,\n,0,0\n,1.5,-2.25\n,1000,4\n",
        "| time | rate |\n|---|---|\n| 0 | 0 |\n| 1.5 | -2.25 |\n| 1000 | 4 |\n",
        "T,rate,day,note\n0,0,1,\n1.5,-2.25,2,\n1000,4,1001,\n",
        "time,rate\n1000,4\n1.5,-2.25\n0,0\n",
        "date,rate_sd,time,rate\n2024-03-01,1,0,0\n2024-03-02,1,1.5,-2.25\n,1,1000,4\n",
    ],
)
def test_a_table_as_people_save_it(data):
    assert rows(data) == ROWS


@pytest.mark.parametrize(
    "heading", ["Q,day", "kg per day,Elapsed", "Pumping rate,Zeit", "c,Time (h)", "massRate,T"]
)
def test_headings_in_the_other_order(heading):
    assert rows(f"{heading}\n5,0\n7,2\n") == [[0, 5], [2, 7]]


@pytest.mark.parametrize(
    "above",
    [
        "Pumping test",
        "Injection, hourly\nx,y",
        "Rate of well 3, in March\nn,m",
        "step,kg_day",
        "age,t/yr",
        "injection period,mass",
        "Pumpdauer,Zugabe am Tag",
    ],
)
def test_a_stray_word_does_not_swap_the_columns(above):
    for delimiter in ", ":
        text = f"{above}\n0,9\n2,7\n3,5\n".replace(",", delimiter)
        rate = sources(text)[0].rate
        assert (rate.times.tolist(), rate.rates.tolist()) == ([0, 2, 3], [9, 7, 5])


def table_warnings(wells, start, end):
    return list(wells[0].rate.doubts(start, end, is_level=False))


def test_unknown_headings_are_taken_in_order_and_doubted_if_either_could_be_the_time():
    assert rows("a,b\n0,7\n2,5\n") == [[0, 7], [2, 5]]
    (warning,) = table_warnings(sources("a,b\n0,5\n2,7\n"), 0, 1)
    assert "column 1 is taken as the time" in warning
    assert rows("a,b\n0,5\n2,7\n", columns={"time": "B"}) == [[5, 0], [7, 2]]
    assert rows("9,0,5\n9,2,7\n", columns={"time": 2, "rate": 3}) == [[0, 5], [2, 7]]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ('0,"1,800.25"\n"12,000","1,234,567"', {}),
        ("0;1.800,25\n12000;1.234.567", {}),
        ("0;1\N{NO-BREAK SPACE}800,25\n12 000;1 234 567", {}),
        ("0\t1'800.25\n12'000\t12,34,567", {}),
        ("0;1.800,25\n12.000;1234567", {"decimal": ","}),
    ],
)
def test_marks_between_thousands(text, options):
    assert rows(text, **options) == [[0, 1800.25], [12000, 1234567]]


@pytest.mark.parametrize(
    ("first", "second", "options"),
    [
        ("2024-03-01", "2024-03-14T18:00:00", {}),
        ("2024/3/1 0:00", "2024/3/14 18:00", {}),
        ("2024-03-01T00:00Z", "2024-03-14T18:00:00.000Z", {}),
        ("2024-03-01T01:00+01:00", "2024-03-14 20:00+0200", {"start": "2024-03-01T00:00Z"}),
        ("01/03/2024", "14/03/2024 18:00", {}),
        ("3/1/24 12:00 AM", "3/14/24 6:00 PM", {}),
        ("1.3.2024", "14.03.2024 18:00", {"start": "1 March 2024"}),
        ("1-Mar-24", "Mar 14, 2024 18:00", {}),
        ("2024-03-01;00:00", "2024-03-14;18:00", {}),
        ("45352", "45365.75", {}),
        ("1709251200", "1710439200", {}),
        ("0:00", "330:00:00", {}),
        ("08:30", "22:15", {"start": "08:30", "unit": "h"}),
        ("08:30", "22:15", {"start": "2024-03-01 08:30", "unit": "Hours"}),
    ],
)
def test_dates_and_clock_times(first, second, options):
    for heading in ("", "Date;Time;Q\n" if ";" in first else "When;Q\n"):
        assert rows(f"{heading}{first};5\n{second};7\n", **MARCH | options) == [[0, 5], [13.75, 7]]


def test_a_date_and_its_clock_time_between_spaces():
    for heading in ("", "time rate\n", "date time rate\n"):
        text = f"{heading}2024-03-01 06:00 5\n2024-03-02 6:00 PM 7\n"
        assert rows(text, **MARCH) == [[0.25, 5], [1.75, 7]]


def test_an_ambiguous_date_is_read_as_told():
    text = "01/03/2024,5\n01/04/2024,7\n"
    assert rows(text, **MARCH, dayfirst=True) == [[0, 5], [31, 7]]
    assert rows(text, **MARCH, dayfirst=False) == [[-58, 5], [-57, 7]]
    assert rows("20240301,5\n20240401,7\n", **MARCH) == [[0, 5], [31, 7]]


@pytest.mark.parametrize("start", ["2024-03-01", "2024-03-01T00:00:00", "2024-03-01 00:00:00Z"])
def test_tomls_own_dates(start):
    table = "[[2024-03-01T06:00:00, 5], [2024-03-03, '3 + 4']]"
    given = tomllib.loads(f"rate = {{ table = {table}, start = {start}, unit = 'd' }}")["rate"]
    assert rows(given) == [[0.25, 5], [2, 7]]


def test_dates_from_python():
    series = pd.Series([5, 7], pd.to_datetime(["2024-03-01 06:00", "2024-03-03 00:00"]))
    elapsed = series.set_axis(series.index - pd.Timestamp("2024-03-01"))
    for given in (
        series,
        elapsed,
        series.to_frame("Q"),
        series.rename("Q").tz_localize("UTC").reset_index(),
        xarray.DataArray(series),
        xarray.DataArray(elapsed),
        {"time": series.index.to_numpy(), "rate": [5, 7]},
    ):
        assert rows(given, start=dt.date(2024, 3, 1), unit="days") == [[0.25, 5], [2, 7]]
    with pytest.raises(pf.InputError, match="its index only counts the rows"):
        rows(pd.Series([5, 7]))


def test_times_are_converted_from_their_own_unit_and_rates_are_not():
    assert rows("time,rate\nh,kg/d\n0,5\n36,7\n", unit="days") == [[0, 5], [1.5, 7]]
    assert rows("time of day (h),rate\n0,5\n36,7\n", unit="hours") == [[0, 5], [36, 7]]
    for text, options, words in (
        ("time (h),rate (kg/h)\n0,5\n36,7\n", {"unit": "days"}, "multiply it by 24"),
        (TABLE, {"unit": "hours"}, "not converted"),
        (TABLE, MARCH, "no dates near start"),
    ):
        (warning,) = table_warnings(sources(text, **options), 0, 1)
        assert words in warning


@pytest.mark.parametrize("mark", ["-9999", "-999.0", "1e30", "", "NaN", "#N/A", "n/a"])
def test_a_missing_rate(mark):
    text = f"time,rate\n0,5\n1,{mark}\n2,7\n"
    with pytest.raises(pf.InputError, match=r"line 3: .*missing = 0"):
        rows(text)
    assert rows(text, missing=0) == [[0, 5], [1, 0], [2, 7]]
    assert rows(text, missing="skip") == [[0, 5], [2, 7]]


def test_marks_may_be_named():
    given = [[0, -1], [1, -9999], [9999, 7]]
    assert rows(given, nodata=[]) == given
    assert rows(given, nodata=-1, missing=2) == [[0, 2], *given[1:]]
    assert rows([[0, -1000], [1, -999]]) == [[0, -1000], [1, -999]]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,rate\n0,0\n1,5,2,25\n", {}, "line 3: it has 4 value"),
        ('time,rate\n0,0\n"1,000",2\n', {}, "line 3: '1,000' is ambiguous"),
        ("time;rate\n0,5;0\n1;1.125\n", {}, "line 3: '1.125' is ambiguous"),
        ("time;rate\n0,5;0\n1.5;2\n", {}, "line 3: '1.5' does not fit"),
        ("time,rate,note\n0,950,\n1,1,800.25,\n", {}, "line 3: it has 4 values"),
        ("0,abc\n1,2\n3,4\n", {}, "line 1: 'abc' is not a finite number"),
        ("time,rate\n0 d,1 kg\n1,2\n3,4\n", {}, "line 2: '0 d'"),
        ("time,rate\nn/a,n/a\n1,2\n3,4\n", {}, "line 2: its time is missing"),
        ("time,rate\n0,1\n1,2\ntime,rate\n3,4\n5,6\n", {}, "line 4: 'time'"),
        ("time,rate\n0,1\n1,2\n,3\n", {"missing": "skip"}, "line 4: its time is missing"),
        ("time,rate\n2,0\n1,2\n", {}, "line 3: its time goes back"),
        ("a,b\n9,0\n5,1\n2,2\n", {}, "line 3: its time goes back.*head the columns"),
        ("time,rate\n#DIV/0!,1\n1,2\n3,4\n", {}, "line 2: '#DIV/0!'"),
        ("#N/A,#N/A\n1,2\n3,4\n", {}, "line 1: its time is missing"),
        ("time,flow (m3/d),mass (kg/d)\n0,1,2\n1,2,3\n", {}, "which column holds the rate"),
        ("day,T,Q\n0,1,2\n1,2,3\n", {}, "which column holds the time"),
        (TABLE, {"columns": {"rate": "rat"}}, "did you mean 'rate'"),
        ("time\n0\n1\n", {}, "only 1 column"),
        ("", {}, "no rows"),
        ("0,1\n", {}, "spans no time"),
        (b"PK\x03\x04", {}, "save a table as CSV"),
        ("2024-03-01,5\n2024-03-02,7\n", {}, "line 1: .*is a date.*start = "),
        ("08:00,5\n09:00,7\n", {"unit": "h"}, 'line 1: .*start = "00:00"'),
        ("date,rate\n45352,5\n45353,7\n", {}, "serial dates.*start = "),
        ("01/03/2024,5\n02/03/2024,7\n", MARCH, "ambiguous; add dayfirst"),
        ("24-03-01,5\n24-03-02,7\n", MARCH, "ambiguous"),
        ("2024-02-30,5\n2024-03-02,7\n", MARCH, "not in the calendar"),
        ("2024-03-01T00:00Z,5\n2024-03-02T00:00+01:00,7\n", MARCH, "time zones"),
        ("08:00-09:00,5\n09:00-10:00,7\n", MARCH, "no single clock time"),
    ],
)
def test_a_table_that_cannot_be_read_gets_its_cause(text, options, message):
    with pytest.raises(pf.InputError, match=rf"point_sources.0.rate\S*: rate.csv.*{message}"):
        rows(text, **options)


def test_a_table_outside_the_run_is_pointed_out():
    (warning,) = table_warnings(sources("time,rate\n45352,5\n45353,7\n"), 0, 100)
    assert "releases nothing" in warning and "serial dates" in warning
    assert not list(table_warnings(sources(TABLE), 0, 1))


def test_any_named_columns_can_be_read():
    Path("wells.csv").write_text(
        "well,Conc. (mg/l),z_high,Z low,x (m),Date\nA,2.5,9,8,30,2024-03-02\nB,,4,3,10,2024-03-01\n"
    )
    places = [Column(name, required=False) for name in ("x", "y", "z", "z_low", "z_high")]
    columns = [*places, Column("value", "conc", measured=True)]
    table = read_table({"file": "wells.csv", "missing": "skip", **MARCH}, columns, {})
    expected = {"time": [1, 0], "x": [30, 10], "z_low": [8, 3], "z_high": [9, 4]}
    expected["value"] = [2.5, np.nan]
    np.testing.assert_equal(table.columns, expected)
