"""Loggers' exports and long tables: which columns and rows a fit takes, and that it says so."""

import csv
import datetime as dt
import errno
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import write_case

import parfrac as pf
from parfrac.fitting.observations import read_observations

HOBO = """\
"Plot Title: 20481234"
"#","Date Time, GMT-04:00","Low Range, μS/cm (LGR S/N: 20481234, SEN S/N: 20481234)",\
"Temp, °C (LGR S/N: 20481234, SEN S/N: 20481234)","Coupler Detached (LGR S/N: 20481234)",\
"End Of File (LGR S/N: 20481234)"
1,06/13/24 11:50:00 AM,0.0,24.11,Logged,
2,06/13/24 12:10:00 PM,52.5,14.12,,
3,06/13/24 12:20:00 PM,95.5,14.15,,
4,06/13/24 12:24:31 PM,,,Logged,
5,06/13/24 01:00:00 PM,71.25,14.21,,
6,06/13/24 01:10:00 PM,0.5,22.87,,Logged
"""
HOBO_CONNECT = """\
#,Date-Time (EDT),Electrical Conductivity   (µS/cm),Temperature   (°C),Host Connected,End of File
1,06/13/2024 11:50:00,0.0,24.11,,
2,06/13/2024 12:10:00,52.5,14.12,,
3,06/13/2024 12:20:00,95.5,14.15,,
4,06/13/2024 13:00:00,71.25,14.21,,
5,06/13/2024 13:12:09,,,Logged,Logged
"""
TOA5 = """\
"TOA5","Creek","CR1000X","4711","CR1000X.Std.06.00","CPU:salt.CR1X","31337","Min10"
"TIMESTAMP","RECORD","BattV_Min","Cond_Avg","t_water"
"TS","RN","Volts","mS/cm","Deg C"
"","","Min","Avg","Smp"
"2024-06-13 11:50:00",0,12.61,"INF",24.11
"2024-06-13 12:10:00",1,12.6,52.5,14.12
"2024-06-13 12:20:00",2,12.6,95.5,14.15
"2024-06-13 12:30:00",3,12.59,"NAN",14.18
"2024-06-13 13:00:00",4,12.58,71.25,14.21
"""
LONG = """\
time,logger,value
-10,up,0.1
10,up,7.5
10,Down,52.5
20,down,95.5
20,up,3.5
60,down,71.25
70,down,dry
"""
NOON = {"start": "2024-06-13 12:00", "unit": "minutes"}
ONE, TWO = {"near": (60.0,)}, {"up": (10.0,), "down": (60.0,)}


def read(text, probes=ONE, **options):
    Path("data.csv").write_text(text, encoding="utf-8")
    return read_observations({"file": "data.csv", **options}, "x", ["u"], probes, {})


def curve(found):
    return found.times.tolist(), found.values.tolist(), found.warnings


CURVE = [10, 20, 60], [52.5, 95.5, 71.25], ()
EXPORTS = [(HOBO, "Low Range"), (HOBO_CONNECT, "electrical conductivity"), (TOA5, "Cond_Avg")]


@pytest.mark.parametrize("text, value", EXPORTS)
@pytest.mark.parametrize(
    "window", [[0, 60], ["06/13/24 12:10", dt.datetime(2024, 6, 13, 13)], ("12:05", "2 * 30")]
)
def test_an_export_is_read_once_its_value_is_named(text, value, window, here):
    with pytest.raises(pf.InputError, match="not clear which column holds the value among"):
        read(text, window=window, **NOON)
    assert curve(read(text, columns={"value": value}, window=window, **NOON)) == CURVE
    assert curve(read(text, columns={"near": value}, window=window, **NOON)) == CURVE


def test_exports_that_a_spreadsheet_has_saved(here):
    serial = re.sub(
        r"2024-06-13 (..):(..):00", lambda m: str(45456 + (int(m[1]) + int(m[2]) / 60) / 24), TOA5
    )
    tabbed = HOBO_CONNECT.replace(",", "\t")
    for text, value in ((serial, "Cond_Avg"), (tabbed, "Electrical Conductivity")):
        assert (
            curve(read(text.replace('"', ""), columns={"value": value}, window=[0, 60], **NOON))
            == CURVE
        )


def test_a_headings_time_zone_counts_if_start_has_one(here):
    start = {"start": "2024-06-13T16:00Z", "unit": "minutes"}
    assert curve(read(HOBO, columns={"value": 3}, window=[0, 60], **start)) == CURVE


@pytest.mark.parametrize(
    "headings",
    ["SpCond,Temp_C", "EC,Wtr_C", "EC,°C", "Br,DO conc", "NaCl,pH value", "EC,u (m/s)", "c,conc"],
)
def test_of_two_columns_that_could_be_the_value_none_is_guessed(headings, here):
    with pytest.raises(pf.InputError, match="not clear which column holds the value"):
        read(f"time,{headings}\n1,5,14\n2,6,15\n")


def test_a_column_of_non_detects_could_be_the_value_too(here):
    with pytest.raises(pf.InputError, match="not clear which column holds the value"):
        read("time,bromide,temp\n1,<0.1,14\n2,<0.1,15\n")


@pytest.mark.parametrize(
    "headings",
    ["conc,Temp_C", "Br conc,pH", "conc_mg_L,sample", "value,logger temp", "c,gage height"],
)
def test_a_heading_that_leaves_no_doubt_is_taken(headings, here):
    found = read(f"time,{headings}\n1,5,14\n2,6,15\n")
    assert (found.values.tolist(), found.warnings) == ([5, 6], ())
    assert [found.taken["value"], *found.left] == headings.split(",")


@pytest.mark.parametrize("heading", ["distance (m)", "Depth_cm", "x_m", "y"])
def test_a_place_is_not_overruled_by_the_only_probe(heading, here):
    text = f"time,{heading},value\n1,100,5\n2,100,6\n"
    with pytest.raises(pf.InputError, match="looks like a place, and not that of the probe 'near'"):
        read(text)
    assert read(text, columns={"x": heading}).places.low.tolist() == [[100], [100]]
    assert read(text.replace("100", "60")).only_probe == "near"


@pytest.mark.parametrize(
    "text, words",
    [
        ("time,logger,value\n1,A,5\n2,B,6\n", "rows = { 'logger' = 'A' }"),
        ("time,Sensor ID,value\n1,11,5\n2,12,6\n", "rows = { 'Sensor ID' = '11' }"),
        ("time,parameter,value\n1,EC,5\n1,Temp,6\n", "rows = { 'parameter' = 'EC' }"),
        ("time,site,near\n1,A,5\n1,B,6\n", "rows = { 'site' = 'A' }"),
        ("time,logger,value\n1,near,5\n1,far,6\n", "no probe 'far'.* rows = "),
        ("time,well,site,value\n1,near,A,5\n2,near,B,6\n", "rows = { 'site' = 'A' }"),
    ],
)
def test_several_series_are_not_merged(text, words, here):
    with pytest.raises(pf.InputError, match=words):
        read(text)


@pytest.mark.parametrize("sites", ["AA", "77", "11", "12"])
@pytest.mark.parametrize("value", ["value", "Br conc"])
def test_of_a_well_and_a_site_the_one_that_names_the_probes_is_read(sites, value, here):
    rows = f"1,{sites[0]},1,5\n1,{sites[1]},2,6\n"
    for headings in ("site,well", "well,site"):
        found = read(f"time,{headings},{value}\n{rows}", {"1": [10], "2": [60]})
        assert found.places.low.ravel().tolist() == [10, 60] and curve(found) == (
            [1, 1],
            [5, 6],
            (),
        )


def test_wells_with_coordinates_keep_their_names_beside_a_site(here):
    found = read("time,site,well,x,value\n1,A,1,10,5\n1,A,2,60,6\n", {})
    assert found.probes.tolist() == ["1", "2"] and not found.warnings
    assert read("time,well,site,near\n1,7,A,5\n").values.tolist() == [5]


def test_a_well_and_a_site_that_name_different_probes_are_refused(here):
    with pytest.raises(pf.InputError, match="which column holds the probe"):
        read("time,well,site,value\n1,up,down,5\n1,down,up,6\n", TWO)


def test_labels_that_come_back_at_the_same_times_get_a_warning(here):
    (warning,) = read("time,bank,value\n1,L,5\n1,R,6\n2,L,7\n2,R,8\n").warnings
    assert "'L' or 'R' under 'bank' are fitted as one curve" in warning


@pytest.mark.parametrize("heading", ["logger", "site"])
@pytest.mark.parametrize("probes", [ONE, TWO])
def test_rows_pick_a_site_from_a_file_or_a_frame(heading, probes, here):
    options = {"rows": {heading: "down"}, "window": [0, 60]}
    found = read(LONG.replace("logger", heading), probes, **options)
    assert curve(found) == CURVE and found.places.low.tolist() == [[60]] * 3
    frame = {"table": pd.read_csv("data.csv"), **options}
    assert curve(read_observations(frame, "x", ["u"], probes, {})) == CURVE


def test_sites_are_probes_in_any_letter_case(here):
    found = read(LONG, TWO, window=[0, 60], rows={"logger": ["UP", "down"]})
    assert found.places.low.ravel().tolist() == [10, 60, 60, 10, 60]
    assert read("time,probe,value\n1,NEAR,5\n").probes.tolist() == ["near"]


def test_rows_that_are_left_out_still_show_how_dates_and_numbers_are_written(here):
    text = "date\twell\tvalue\n06/13/24\t1\t1,5\n06/02/24\t2.0\t1,250\n"
    found = read(text, rows={"well": 2}, start="2024-06-01", unit="days")
    assert curve(found) == ([1], [1.25], ())


@pytest.mark.parametrize(
    "options, words",
    [
        ({"rows": {"loger": "up"}}, "rows: .*did you mean 'logger'"),
        ({"rows": {"logger": "mid"}}, "rows: .*no row has 'mid' under 'logger'; use 'up' or"),
        ({"rows": "up"}, "rows: 'up' is not a table"),
        ({"window": 20}, "window: 20 is no span"),
        ({"window": [60, 20]}, "window: .*earlier end first.* -10 to 70"),
        ({"window": ["2024-06-13", np.inf]}, "window: .*say when t = 0 is"),
    ],
)
def test_a_bad_selection_is_refused(options, words, here):
    with pytest.raises(pf.InputError, match=words):
        read(LONG, **options)


def test_a_rate_table_takes_the_same_words(here):
    Path("long.csv").write_text(LONG.replace("value", "rate"))
    rate = {"file": "long.csv", "rows": {"logger": "up"}, "window": [0, 60]}
    x = pf.Axis((0, 1), 4, 2, riesz=1, boundary="reflecting")
    problem = pf.Problem(x, point_sources=[{"position": [0.5], "rate": rate}])
    assert problem.point_sources[0].rate.times.tolist() == [10, 20]


SLUG = """
[parameters]
v = 0.2
[x]
range = [-40, 200]
cells = 240
order = 2
riesz = 0.5
velocity = "v"
[equation]
initial = { position = [0], mass = 100 }
[time]
end = 700
steps = 100
[output]
probes = { "=1+1" = [100] }
[fit]
free = { v = [0.1, 1] }
starts = 1
data = { file = "slug.csv", window = [20, 690], rows = { logger = "=1+1" } }
"""


@pytest.fixture
def slug(here):
    lines = ["time,logger,value,Temp_C", "-20,=1+1,0,21"]
    for t in range(20, 720, 20):
        for name, x in (("up", 60), ("=1+1", 100)):
            u = 100 * np.exp(-((x - 0.25 * t) ** 2) / (2 * t)) / np.sqrt(2 * np.pi * t)
            lines.append(f"{t},{name},{u + 0.02 * np.sin(t):.4f},14")
    Path("slug.csv").write_text("\n".join(lines))
    return write_case(SLUG, "slug.toml")


def test_a_fit_of_one_logger_says_what_it_took(slug, command):
    done = command("fit", slug)
    assert (done.status, done.err) == (0, "")
    assert "took time from 'time', value from 'value', probe from 'logger'\n" in done.out
    assert "\nleft out 'Temp_C'\n" in done.out
    found = json.loads(Path("slug-fit/fit.json").read_text())
    assert found["parameters"]["v"]["value"] == pytest.approx(0.25, rel=2e-3)
    assert (found["observations"], found["columns"]["left"]) == (34, ["Temp_C"])
    written = Path("slug-fit/fit.csv").read_text()
    assert {row["probe"] for row in csv.DictReader(written.splitlines())} == {"'=1+1"}
    assert {*read(written, {"=1+1": (100.0,)}).probes} == {"=1+1"}
    early = command("fit", slug, "--set", "fit.data.window=[-50, 690]")
    early.one_message(2, "t = -20 is before the start", "window = [0, inf]")


def test_a_full_disk_does_not_lose_the_result(slug, command, monkeypatch):
    def fail(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Figure, "savefig", fail)
    command("fit", slug).one_message(1, "fit.png: No space left", "standard error", "0.25")


def test_a_missing_inlet_file_is_one_mistake(command):
    inlet = '[species.a]\nx = { boundary = [{ inflow = { file = "none.csv" } }, "outflow"] }\n'
    text = SLUG.replace("[equation]\n", inlet).replace("[output]", "[output]\nprobes_every = 7")
    done = command("check", write_case(text))
    done.one_message(2, "none.csv")
    assert "probes" not in done.err
