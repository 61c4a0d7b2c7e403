"""Intervals under noise that is correlated in time."""

import numpy as np
import pytest
from scipy.signal import lfilter

import parfrac as pf
from parfrac.fitting.descent import Minimum
from parfrac.fitting.estimates import Estimates
from parfrac.fitting.free import read_free
from parfrac.fitting.misfit import Misfit
from parfrac.fitting.noise import Noise
from parfrac.fitting.observations import read_observations

TIMES = np.linspace(1, 30, 300)


def noise(seed, correlation):
    white = np.random.default_rng(seed).standard_normal(len(TIMES) + 200)
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white)[200:]


def test_the_products_are_those_of_the_dense_matrix():
    chance = np.random.default_rng(0)
    times, columns = np.cumsum(chance.random(20)), chance.random((20, 2))
    gaps, curve = np.diff(times, prepend=-np.inf), np.arange(20) >= 8
    gaps[8] = np.inf
    matrix = np.exp(-np.abs(times[:, None] - times) / 3) * (curve[:, None] == curve)
    assert np.allclose(Noise(gaps, columns, times, 3).products(), columns.T @ matrix @ columns)


@pytest.mark.parametrize("correlation", [0, 0.95])
def test_the_intervals_of_a_linear_model_hold_the_truth(correlation):
    z = (TIMES - 12) / 3
    shapes = np.exp(-(z**2) / 2)[:, None] * np.column_stack([z**0, z, z**2 - 1])
    free = read_free(dict.fromkeys("abc", (-99, 99)), dict.fromkeys("abc", 1.0))
    held, noticed = [], []
    for seed in range(60):
        values = shapes.sum(axis=1) + 0.05 * noise(seed, correlation)
        data = read_observations({"time": TIMES, "x": 0 * z, "value": values}, "x", ["u"], {}, {})
        point = np.linalg.lstsq(shapes, values, rcond=None)[0]
        best = Minimum(point, shapes @ point, shapes @ point - values, shapes)
        estimates = Estimates(free, best, Misfit(data, "linear"))
        held.append((estimates.intervals[:, 0] < 1) & (estimates.intervals[:, 1] > 1))
        noticed.append(estimates.noise is not None)
    assert 0.88 <= np.mean(held) <= 0.99
    assert np.mean(noticed) == pytest.approx(float(correlation > 0), abs=0.03)


def test_a_fit_says_that_it_allowed_for_it():
    def decaying(rate):
        return pf.Problem(pf.Axis((0, 1), 2, 2, boundary="periodic"), 1, reaction=f"-{rate} * u")

    table = {"time": TIMES, "x": 0 * TIMES, "value": np.exp(-TIMES / 10) + noise(1, 0.9) / 50}
    found = pf.fit(decaying, table, {"rate": [0, 1]}, parameters={"rate": 0.2}, starts=1)
    assert found.summary["noise_persistence"] == pytest.approx(0.92, rel=0.5)
    assert "correlated over a time" in str(found)
    assert found.intervals["rate"][0] < 0.1 < found.intervals["rate"][1]
