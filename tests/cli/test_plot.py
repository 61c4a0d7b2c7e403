"""The pictures of `parfrac plot`."""

from pathlib import Path

import pytest
from PIL import Image
from support import launch, write_case

import parfrac as pf
from parfrac.output.reader import LazyField


def test_every_kind_of_plot_works_without_mpi_or_a_display(command):
    command("run", write_case(), "--set", 'output.probes={ "_a $x^$ b" = [1, 0.5, 0] }')
    assert (
        launch(
            None, "plot", "case-1", "-o", "film.gif", MPI4PY_LIBMPI="absent.so", DISPLAY=""
        ).status
        == 0
    )
    assert Image.open("film.gif").n_frames == 5
    for options in (
        ["--kind", "mass"],
        ["--kind", "probes"],
        ["--time", 0.1, "--scale", "linear", "-o", "a.pdf"],
    ):
        done = command("plot", "case-1", *options)
        assert done.status == 0 and Path(done.out.split()[1]).stat().st_size > 5000
    command("plot", "case-1", "--time", 0.15).one_message(2, "the nearest is at")
    command("plot", ".").one_message(2, "no snapshots")


@pytest.mark.parametrize("initial", [0, "sin(9*x)", -1])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_field_without_a_positive_peak_plots(dimension, initial, command):
    pf.solve(pf.Problem([pf.Axis((0, 1), 6, 2)] * dimension, initial), 1, 1, output="out")
    assert command("plot", "out") == (0, "wrote out/field.png\n", "")


def test_a_3d_plot_finds_a_narrow_peak_and_reads_only_slices(command, monkeypatch):
    problem = pf.Problem([pf.Axis((0, 1), 100, 2)] * 3, {"position": [0.31, 0.57, 0.73]})
    pf.solve(problem, 1, 1, output="out")
    sizes, read = [], LazyField.__getitem__
    monkeypatch.setattr(
        LazyField, "__getitem__", lambda *a: sizes.append(getattr(v := read(*a), "size", 0)) or v
    )
    command("plot", "out", "-o", "peak.svg")
    assert all(
        title in Path("peak.svg").read_text() for title in ("x = 0.31", "y = 0.57", "z = 0.73")
    )
    assert sum(sizes) < 101**3 / 20
