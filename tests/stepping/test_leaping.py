"""Leaps and batches give what single steps give."""

import signal

import numpy as np
import pytest
from support import assert_same_budget, counting, small_problem

import parfrac as pf
from parfrac.parallel.pencils import Pencils
from parfrac.planning import route
from parfrac.planning.description import describe
from parfrac.planning.plan import make_plan
from parfrac.planning.settings_keys import read_settings

pytestmark = pytest.mark.filterwarnings("ignore:.*ring:parfrac.ParfracWarning")


def forced(dimension, reaction):
    wells = [
        {"position": [0.4, 0.5, 2.1][:dimension], "rate": "where(t < 0.1234, 2, exp(-t))"},
        {"position": [0.7, 0.1, 1.6][:dimension], "rate": [[0.05, 0], [0.2, 3], [0.21, 0]]},
    ]
    source = "cos(9 * t) * exp(-(x - 0.3)^2)"
    return small_problem(dimension, source=source, reaction=reaction, point_sources=wells)


def run(problem, scheme, steps=240, **options):
    probes = {"a": [0.5, 0.4, 1.9][: len(problem.axes)], "b": [0.1, 1.5, 2.5][: len(problem.axes)]}
    options = {"every": 0.2, "probes": probes, "probes_every": 0.0037, "estimate": False} | options
    return pf.solve(problem, 0.6, steps, scheme=scheme, **options)


def assert_same(ours, theirs):
    np.testing.assert_allclose(ours.gather(), theirs.gather(), rtol=0, atol=1e-11)
    assert_same_budget(ours.summary["budget"], theirs.summary["budget"], 1e-10)
    for table in ("probes", "diagnostics"):
        assert list(getattr(ours, table)) == list(getattr(theirs, table))
        for name, column in getattr(theirs, table).items():
            np.testing.assert_allclose(getattr(ours, table)[name], column, rtol=0, atol=1e-11)


@pytest.mark.parametrize("scheme", ["factored", "exponential"])
@pytest.mark.parametrize(
    ("dimension", "reaction"), [(1, "-u"), (2, "0.5 * u"), (3, "-3 * u"), (3, None)]
)
def test_a_leap_equals_stepping(scheme, dimension, reaction, monkeypatch):
    problem = forced(dimension, reaction)
    stepped = run(problem, scheme, skip=False, progress=lambda *_: None)
    sweeps = counting(monkeypatch, Pencils, "sweep")
    assert_same(run(problem, scheme), stepped)
    assert len(sweeps) <= 3


@pytest.mark.parametrize("scheme", ["factored", "exponential"])
@pytest.mark.parametrize("boundary", ["absorbing", "periodic"])
@pytest.mark.parametrize(
    "equation", [{}, {"source": "sin(t * 9) * x", "reaction": "-u", "exact": "x * (1 - x) * t"}]
)
def test_a_batch_equals_stepping(scheme, boundary, equation):
    problem = pf.Problem(
        pf.Axis((0, 1), 200, 1.5, d_left=0.1, boundary=boundary), "sin(pi*x)^2", **equation
    )
    options = {"scheme": scheme, "probes": {"a": [0.333]}, "skip": False, "estimate": False}
    batched, stepped = (
        pf.solve(problem, 1, 60, progress=p, **options) for p in (None, lambda *_: None)
    )
    assert_same(batched, stepped)
    assert batched.diagnostics["step"].tolist() == list(range(61))


@pytest.mark.parametrize("scheme", ["factored", "exponential"])
def test_leaps_and_curves_resume(scheme, here):
    problem, whole = forced(2, "-u"), run(forced(2, "-u"), scheme, output="whole", every=0.25)
    for _ in range(2):
        with pytest.raises(pf.Stopped):
            run(problem, scheme, output="parts", resume=True, wall_time=1e-6, every=0.25)
    assert_same(run(problem, scheme, output="parts", resume=True, every=0.25), whole)


@pytest.mark.parametrize("stop", ["SIGTERM", "the wall time"])
def test_a_long_leaping_run_stops_between_leaps(stop, here):
    def solve(**options):
        return pf.solve(forced(2, None), 0.6, 5000, estimate=False, **options)

    def send(done, _):
        if done and stop == "SIGTERM":
            signal.raise_signal(signal.SIGTERM)

    wall_time = 1e-6 if stop == "the wall time" else None
    with pytest.raises(pf.Stopped) as stopped:
        solve(output="run", progress=send, wall_time=wall_time)
    assert stopped.value.reason == stop and 1000 < stopped.value.step < 5000
    resumed = solve(output="run", resume=True, checkpoint_every=1e-6)
    np.testing.assert_allclose(resumed.gather(), solve().gather(), rtol=0, atol=1e-12)


def test_a_slow_set_up_gives_way_to_a_stop(here, override):
    def solve(**options):
        return pf.solve(forced(2, None), 0.6, 5000, estimate=False, **options)

    override(leap_patience=0)
    with pytest.raises(pf.Stopped) as stopped:
        solve(output="run", wall_time=1e-6)
    assert stopped.value.step == 1
    resumed = solve(output="run", resume=True)
    np.testing.assert_allclose(resumed.gather(), solve().gather(), rtol=0, atol=1e-11)


@pytest.mark.parametrize("steps", [2, 64, 65, 127])
def test_axes_that_are_alike_keep_their_own_vectors(steps, override):
    override(leaps_always_pay=True)
    alike = pf.Axis((0, 3), 9, 1.5, d_left=0.3, boundary="reflecting")
    axes = [alike, pf.Axis((0, 3), 7, 1.8, d_right=0.2), alike]
    wells = [{"position": [0.5, 1, 2], "rate": "1 + t"}, {"position": [2.2, 2, 1], "rate": 1}]
    problem = pf.Problem(axes, "x * y", reaction="-u", point_sources=wells)
    options = {"probes": {"a": [1, 2, 0.4]}, "probes_every": 0.1, "estimate": False}
    assert_same(*(pf.solve(problem, 1, steps, skip=skip, **options) for skip in (True, False)))


def test_only_a_length_that_comes_again_shares_its_set_up():
    leaps = route.Leaps(230, (100, 100), True, histories=1, step_cost=3e6, sizes=(8, 9, 10))
    assert [wanted for wanted in range(1, 101) if leaps.length(wanted) > 1] == [100]


def test_probes_end_the_leaps_unless_they_have_a_spacing():
    def leaps(**more):
        problem, given = forced(3, None), {"end": 1, "steps": 1000, "probes": {"a": [0.5, 0, 2]}}
        return "leaping" in describe(make_plan(problem, read_settings(given | more, problem), 1))

    assert leaps(probes_every=0.01) and not leaps() and not leaps(probes_every=0.01, skip=False)


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", ["factored", "exponential"])
def test_leaps_equal_stepping_on_any_process_grid(scheme, monkeypatch, override):
    from mpi4py import MPI

    problem, size = forced(3, "-u"), MPI.COMM_WORLD.size
    stepped = run(problem, scheme, 12, every=0.3, skip=False, comm=MPI.COMM_SELF)
    override(leaps_always_pay=True)
    sweeps = counting(monkeypatch, Pencils, "sweep")
    for columns in (n for n in (1, 2, 3, 4) if size % n == 0):
        sweeps.clear()
        leapt = run(problem, scheme, 12, every=0.3, process_grid=(columns, size // columns))
        assert len(sweeps) == 2
        assert_same(leapt, stepped)
