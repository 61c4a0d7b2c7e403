"""The estimate of a run's error, against errors that are known from Fourier integrals."""

import functools
import json
import math
import os
from pathlib import Path

import numpy as np
import oracles
import pytest
from doubting import assert_estimated, error, solve

import parfrac as pf
from parfrac.accuracy import keeping

RING = {"range": (-8, 8), "order": 1.5, "d_left": 0.5, "velocity": 0.6, "boundary": "periodic"}
BUMP = "exp(-x^2)", "exp(-x^2 - y^2)", "exp(-x^2 - y^2 - z^2)"


def plume(dimension, cells, stencil="second-order", **equation):
    axes = [pf.Axis(cells=cells, stencil=stencil, **RING)] * dimension
    return pf.Problem(axes, **{"initial": BUMP[dimension - 1]} | equation)


def on_a_line(x, time=1):
    return oracles.periodic(RING, np.asarray(x), lambda x: np.exp(-(x**2)), time)


def true_error(result, growth=0):
    lines = [on_a_line(axis.nodes) for axis in result.problem.axes]
    return error(result.gather(), math.exp(growth) * functools.reduce(np.multiply.outer, lines))


@pytest.mark.parametrize(
    ("dimension", "cells", "stencil", "options", "most_in"),
    [
        (1, 200, "second-order", {"steps": 100}, "space"),
        (1, 400, "fourth-order", {"steps": 5}, "time"),
        (1, 201, "grunwald", {"steps": 1, "scheme": "exponential"}, "space"),
        (1, 256, "fourth-order", {"tolerance": 1e-3}, "time"),
        (2, 256, "second-order", {"steps": 40}, "space"),
        (2, 75, "second-order", {"tolerance": 1e-4}, "space"),
        (2, 96, "fourth-order", {"steps": 3, "scheme": "peaceman-rachford"}, "time"),
        (3, 64, "second-order", {"steps": 10}, "space"),
    ],
)
def test_it_is_near_the_true_error(dimension, cells, stencil, options, most_in):
    result, told = solve(plume(dimension, cells, stencil), 1, **options)
    summary = result.summary
    assert_estimated(
        summary["estimated_error"], true_error(result), 2 if "tolerance" in options else 1.5
    )
    assert summary[f"estimated_{most_in}_error"] > summary["estimated_error"] / 2
    assert not told


def test_a_well_resolved_run_needs_no_grid_of_half_its_cells(monkeypatch):
    grids, run = [], keeping.Keeper.run
    monkeypatch.setattr(
        keeping.Keeper, "run", lambda *a: (grids.append(a[2].problem.shape), run(*a))
    )
    pf.solve(plume(2, 256), 1, 40)
    assert max(grids) == (65, 65)


@pytest.mark.parametrize(
    ("cells", "steps", "remedy"), [(16, 100, "more cells"), (200, 1, "more steps")]
)
def test_a_large_error_is_a_warning_with_its_remedy(cells, steps, remedy):
    result, told = solve(plume(1, cells), 3, steps, scheme="douglas")
    assert error(result.gather(), on_a_line(result.problem.axes[0].nodes, 3)) > 0.05
    assert f"{remedy} would help most" in told


def test_each_probe_has_its_own(here):
    probes = {"peak": [1], "front": [2.33], "tail": [6.5]}
    result = pf.solve(plume(1, 100), 1, 50, probes=probes, output="run")
    errors = json.loads(Path("run/summary.json").read_text())["estimated_probe_errors"]
    for name, position in probes.items():
        true = abs(result.probes[name][-1] - on_a_line(position)[0])
        assert true / 1.5 < errors[name] < 1.5 * true
        assert f"{name} {errors[name]:.2g}" in repr(result)


def test_it_can_be_turned_off_and_changes_nothing():
    on, off = (pf.solve(plume(2, 40), 1, 10, estimate=flag) for flag in (True, False))
    assert off.summary["estimated_error"] is None and "estimated" not in repr(off)
    assert "estimated error" in repr(on) and "mass budget" in repr(on)
    assert np.array_equal(on.gather(), off.gather())


def test_a_field_file(here):
    nodes = np.linspace(-8, 8, 82)
    np.save("u0.npy", np.exp(-(nodes[:, None] ** 2) - nodes**2))
    result = pf.solve(plume(2, 81, initial={"file": "u0.npy"}), 1, 30)
    assert_estimated(result.summary["estimated_error"], true_error(result), 1.2)


def test_a_run_that_hands_over_to_exponential_has_no_time_error():
    axis = pf.Axis((0, 1), 40, 2, riesz=1)
    result, told = solve(pf.Problem(axis, "sin(pi*x)", reaction="10 * u"), 2, 4)
    truth = math.exp(2 * (10 - math.pi**2)) * np.sin(np.pi * axis.nodes)
    assert_estimated(result.summary["estimated_error"], error(result.gather(), truth), 1.1)
    assert result.summary["estimated_time_error"] == 0 and not told


def test_data_that_every_grid_misses_alike():
    axis = pf.Axis((0, 64), 64, 2, riesz=5, boundary="periodic")
    result, told = solve(pf.Problem(axis, "abs(x - 32) < 2.9"), 10, 1, scheme="exponential")
    assert_estimated(result.summary["estimated_error"], 1 - result.summary["mass"] / 5.8)
    assert "more cells" in told


def test_an_axis_that_cannot_be_halved_is_doubled():
    def run(cells):
        axes = [pf.Axis((0, 1), cells, 2, riesz=1), pf.Axis((0, 1), 64, 2, riesz=1)]
        problem = pf.Problem(axes, "sin(pi*x) * sin(pi*y)")
        return pf.solve(problem, 0.05, 1, scheme="exponential")

    result = run(4)
    true = result.summary["max"] / math.exp(-0.1 * math.pi**2) - 1
    assert_estimated(result.summary["estimated_error"], true, 1.2)


def test_a_problem_that_fits_one_grid_alone_says_that_it_has_no_estimate():
    axis = pf.Axis((0, 1), 30, 1.5, riesz=lambda x: np.full(29, 0.1))
    result, told = solve(pf.Problem(axis, "sin(pi*x)"), 1, 20)
    assert result.summary["estimated_error"] is None and "could not be estimated" in told


def test_single_precision_says_when_its_round_off_matters():
    def run(cells, stencil, steps):
        return solve(plume(1, cells, stencil), 1, steps, precision="single", skip=False)

    assert not run(100, "second-order", 50)[1]
    result, told = run(800, "fourth-order", 1000)
    assert "round-off of single precision" in told and "in round-off" in repr(result)
    assert result.summary["estimated_error"] > true_error(result)


@pytest.mark.parametrize("options", [{"steps": 6, "skip": False}, {"tolerance": 0.1}])
def test_jobs_too_short_for_it_finish_it_between_them(options, here, monkeypatch):
    def run(problem=None, **more):
        return pf.solve(problem or plume(2, 24), 1, probes={"a": [0, 1]}, **options, **more)

    def stop_in_the_estimate(**more):
        with monkeypatch.context() as patch, pytest.raises(pf.Stopped):
            patch.setattr(keeping, "_LEAST_SECONDS", 0)
            patch.setattr(
                "parfrac.simulation.clock.Clock.is_running_out", lambda _: bool(coarse_runs)
            )
            coarse_runs.clear()
            run(output="run", **more)

    coarse_runs, keep = [], keeping.Keeper.run

    def noting(keeper, name, coarse, recorder):
        try:
            coarse_runs.append(coarse)
            keep(keeper, name, coarse, recorder)
        finally:
            reached.append((name, coarse.position))

    reached, whole = [], run().summary
    monkeypatch.setattr(keeping.Keeper, "run", noting)
    stop_in_the_estimate(problem=plume(2, 24, initial="exp(-x^2 - y^4)"))
    reached.clear()
    for job in range(8):  # the first must not take up what the other problem left
        stop_in_the_estimate(overwrite=job == 0, resume=job > 0)
    assert len(set(reached)) >= 8 and reached[0][1] <= 1
    assert pf.open("run").summary["status"] == "stopped"
    parts = run(output="run", resume=True).summary
    for key in (
        "estimated_error",
        "estimated_time_error",
        "estimated_probe_errors",
        "estimated_curve_errors",
    ):
        assert parts[key] == pytest.approx(whole[key], rel=1e-9)
    assert not [name for name in os.listdir("run") if name.startswith(".")]


@pytest.mark.mpi
@pytest.mark.parametrize("dimension", [1, 3])
def test_it_does_not_depend_on_the_ranks(dimension):
    from mpi4py import MPI

    data = np.random.default_rng(0).random((14,) * dimension)
    axes = [pf.Axis((0, 1), 13, 1.7, d_left=0.1, boundary=["absorbing", "reflecting"])]
    problem = pf.Problem(axes * dimension, data - 0.5)  # without a mean, it is far off and warns
    (ours, told), (alone, told_alone) = (
        solve(problem, 1, 2, probes={"a": [0.4] * dimension}, comm=comm)
        for comm in (None, MPI.COMM_SELF)
    )
    for key in ("estimated_error", "estimated_time_error", "estimated_probe_errors"):
        assert ours.summary[key] == pytest.approx(alone.summary[key], rel=1e-9)
    assert told_alone and told == (told_alone if MPI.COMM_WORLD.rank == 0 else "")
