"""Runs in single precision."""

import h5py
import numpy as np
import oracles
import pytest
from support import AXES, lumpy, small_problem, swirl

import parfrac as pf
from parfrac.arrays import LowRank
from parfrac.parallel import single
from parfrac.planning.plan import make_plan
from parfrac.planning.settings_keys import read_settings
from parfrac.schemes.registry import SCHEMES

pytestmark = pytest.mark.filterwarnings("ignore:.*ring:parfrac.ParfracWarning")
SINGLE = {"precision": "single", "estimate": False}


def is_single(values):
    return values.dtype == float and np.array_equal(values, values.astype(np.float32))


@pytest.mark.parametrize("scheme", [name for name in SCHEMES if name != "exponential"])
def test_each_scheme_is_the_dense_solve_to_single_round_off(scheme):
    expected = oracles.dense_solve(scheme, AXES[:2], lumpy, swirl, 0.06, 3)
    result = pf.solve(small_problem(2, source=swirl), 0.06, 3, scheme=scheme, **SINGLE)
    assert is_single(result.gather()) and is_single(result.local()[1])
    np.testing.assert_allclose(result.gather(), expected, rtol=0, atol=3e-6)


@pytest.mark.parametrize(("scheme", "skip"), [("factored", True), ("exponential", False)])
@pytest.mark.parametrize(
    "terms",
    [
        {},
        {"source": "cos(t) * x * y + t * sin(x * y * z)"},
        {"reaction": "u * (1 - u)"},
        {"reaction": "-u", "point_sources": [{"position": [0.5, 0, 2], "rate": "1 + t"}]},
    ],
)
def test_every_kind_of_term_agrees_with_double(scheme, skip, terms):
    problem, options = small_problem(**terms), {"scheme": scheme, "skip": skip}
    ours = pf.solve(problem, 0.1, 10, **options, **SINGLE)
    double = pf.solve(problem, 0.1, 10, **options, estimate=False)
    assert is_single(ours.gather())
    np.testing.assert_allclose(ours.gather(), double.gather(), rtol=0, atol=1e-5)
    assert ours.summary["mass"] == pytest.approx(double.summary["mass"], rel=1e-5)


@pytest.mark.parametrize(("cells", "dimension", "steps"), [(100, 1, 1000), (200, 2, 30)])
def test_the_model_of_round_off_is_near_the_truth(cells, dimension, steps):
    axis = pf.Axis((0, 20), cells, 1.6, d_left=0.08, d_right=0.02, velocity=0.05)
    problem = pf.Problem([axis] * dimension, "exp(-(x-8)^2" + " - (y-8)^2" * (dimension - 1) + ")")
    ours, double = (
        pf.solve(problem, steps / 1000, steps, skip=False, estimate=False, precision=p).gather()
        for p in ("single", "double")
    )
    error = np.abs(ours - double).sum() / np.abs(double).sum()
    assert 0.1 < error / single.round_off(steps, dimension, double.max()) < 3
    tails = double > 1e-10 * double.max()
    np.testing.assert_allclose(ours[tails], double[tails], rtol=2e-3)


def test_a_field_that_sinks_to_the_floor_has_a_large_round_off():
    problem = pf.Problem([pf.Axis((0, 1), 16, 2, riesz=1)], "sin(pi * x)")
    for end in (6.5, 10):  # the peak is then 2e-28 and 2e-43
        peak = pf.solve(problem, end, 700, skip=False, **SINGLE).summary["max"]
        assert single.round_off(700, 1, peak) > 1


def test_round_off_that_rings_outlasts_a_decaying_field():
    problem = pf.Problem([pf.Axis((0, 1), 100, 2, riesz=1)], "sin(pi * x)")
    ours = pf.solve(problem, 1.5, 100, skip=False, **SINGLE).gather()
    double = pf.solve(problem, 1.5, 100, estimate=False).gather()
    stiffest = 0.015 / 2 * 4 * 100**2
    lingering = ((stiffest - 1) / (stiffest + 1)) ** 100 / double.max()
    error = np.abs(ours - double).sum() / double.sum()
    assert 0.2 < error / single.round_off(100, 1, double.max(), lingering) < 10


def test_tails_hold_no_subnormal_numbers():
    problem = pf.Problem([pf.Axis((0, 40), 64, 2, riesz=0.1)] * 2, "exp(-(x-8)^2 - (y-8)^2)")
    sizes = np.abs(pf.solve(problem, 0.1, 5, skip=False, **SINGLE).gather())
    assert np.finfo(np.float32).tiny < sizes[sizes > 0].min() < 1e-26


def test_factors_that_are_out_of_range_alone_survive_narrowing():
    left, right = np.array([[1e-60, 3e50], [2e-60, 0]]), np.array([[4e60, 1e60], [1e-50, 5e-50]])
    narrow = single.narrowed(LowRank(left, right))
    np.testing.assert_allclose(narrow.left @ narrow.right, [[7, 16], [8, 2]], rtol=1e-6)


@pytest.mark.parametrize(("scale", "words"), [(1e-25, "only 1e-25"), (1e45, "over 1e")])
def test_an_initial_field_out_of_range_is_refused(scale, words):
    problem = pf.Problem([pf.Axis((0, 1), 8, 2, riesz=1)], f"{scale} * sin(pi * x)")
    with pytest.raises(pf.InputError, match=f"precision: .*{words}.*double"):
        pf.solve(problem, 1, 100, **SINGLE)


@pytest.mark.parametrize("scheme", ["factored", "douglas-ii"])
def test_files_are_double_and_resuming_is_exact(scheme, tmp_path):
    problem = small_problem(initial=np.random.default_rng(0).random((9, 10, 11)), source=swirl)
    options = {"step": 0.01, "scheme": scheme, "output": tmp_path / "run", "resume": True}
    pf.solve(problem, 0.03, **options, **SINGLE)
    with pytest.raises(pf.InputError, match=r"precision was single"):
        pf.solve(problem, 0.06, **options)
    resumed = pf.solve(problem, 0.06, **options, **SINGLE).gather()
    whole = pf.solve(problem, 0.06, step=0.01, scheme=scheme, **SINGLE).gather()
    assert np.array_equal(resumed, whole)
    with h5py.File(max((tmp_path / "run").glob("snapshot-*"))) as file:
        assert file["u"].dtype == float and np.array_equal(file["u"][...].T, whole)


def test_the_forecast_of_memory_halves():
    problem = pf.Problem([pf.Axis((0, 1), 1024, 1.5, riesz=1)] * 3)
    plans = [
        make_plan(problem, read_settings({"end": 1, "steps": 1, "precision": p}, problem), 1)
        for p in ("single", "double")
    ]
    assert 0.5 < plans[0].peak_bytes / plans[1].peak_bytes < 0.52
