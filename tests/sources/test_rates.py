"""What a source releases does not depend on the step."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import parfrac as pf

pytestmark = pytest.mark.filterwarnings("ignore:.*ring:parfrac.ParfracWarning")
BOX = pf.Axis((0, 200), 20, 1.6, riesz=0.4, boundary="reflecting")
FORMULAS = {
    "where(3 < t < 3.5, 100, 0)": 50,
    "1e7 * (abs(t - 41.3) < 1e-6)": 20,
    "exp(-5000 * t)": 1 / 5000,
    "t * exp(-1e5 * t)": 1e-10,
    "exp(-((t - 33.3) / 1e-3)^2)": 1e-3 * math.sqrt(math.pi),
    "t - 7 * floor(t / 7) < 0.01": 0.15,
    "sin(t) > 0.99999": 32 * math.acos(0.99999),
    "(t < 43) * exp(-t / 100)": 100 * (1 - math.exp(-0.43)),
    "1 + sin(40 * t)": 100 + (1 - math.cos(4000)) / 40,
    "1 / sqrt(t)": 20,
}
CALLABLES = [
    (lambda t: 100 if 3 < t < 3.5 else 0, 50),
    (lambda t: 1 + (1e5 if 61 < t <= 61.00001 else 0), 101),
    (lambda t: np.where(np.abs(t - 41.3) < 1e-4, 1e4, 0), 2),
    (lambda t: math.exp(-50 * t), 1 / 50),
    (lambda t: float(int(t / 0.7) == 9), 0.7),
]


def mass(dimension, scheme, **equation):
    result = pf.solve(
        pf.Problem([BOX] * dimension, **equation), 100, 10, scheme=scheme, estimate=False
    )
    budget = result.summary["budget"]
    assert budget["released"] == pytest.approx(budget["remaining"], rel=1e-9)
    return result.summary["mass"]


@pytest.mark.parametrize("scheme", ["factored", "exponential", "douglas"])
@pytest.mark.parametrize(("rate", "released"), [*FORMULAS.items(), *CALLABLES])
def test_a_well(rate, released, scheme):
    wells = [{"position": [100], "rate": rate}]
    assert mass(1, scheme, point_sources=wells) == pytest.approx(released, rel=1e-8)


@pytest.mark.parametrize(
    ("shape", "scheme"),
    [
        ("x / 100", "peaceman-rachford"),
        ("1 + sin(pi * (x + y) / 100)", "factored"),
        ("1 + sin(pi * (x + y) / 100)", "exponential"),
        ("1 + sin(pi * (x + y - t) / 100)", "factored"),
        ("1 + sin(pi * (x - t) / 100)", "exponential"),
    ],
)
@pytest.mark.parametrize("rate", list(FORMULAS)[:8:2])
def test_a_field_source(rate, shape, scheme):
    source = f"({rate}) * ({shape})"
    assert mass(2, scheme, source=source) == pytest.approx(200**2 * FORMULAS[rate], rel=1e-8)


@pytest.mark.parametrize("scheme", ["factored", "exponential"])
@pytest.mark.parametrize("speed", [0, 1])
@pytest.mark.parametrize(("rate", "released"), [CALLABLES[i] for i in (0, 1, 3, 4)])
def test_a_callable_field_source(rate, released, speed, scheme):
    def source(x, y, t):
        return rate(t) * (1 + np.sin(np.pi * (np.asarray(x) + y - speed * t) / 100))

    assert mass(2, scheme, source=source) == pytest.approx(200**2 * released, rel=1e-7)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.floats(0, 99), st.floats(-7, 0), st.sampled_from(["factored", "exponential"]))
def test_a_pulse_anywhere(start, log_length, scheme):
    stop = start + 10**log_length
    wells = [{"position": [100], "rate": f"{start!r} < t < {stop!r}"}]
    assert mass(1, scheme, point_sources=wells) == pytest.approx(stop - start, rel=1e-6)


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        (lambda t: float(int(t * 1e6) == 41_234_567), "gave 0 wherever"),
        (lambda t: 1 + math.sin(1e7 * t), "could not be resolved"),
        ("1 / t", "could not be resolved"),
    ],
)
def test_what_cannot_be_resolved_is_told(rate, words):
    problem = pf.Problem(BOX, point_sources=[{"position": [100], "rate": rate}])
    with pytest.warns(pf.ParfracWarning, match=f"point_sources.0.rate: .*{words}"):
        pf.solve(problem, 100, 10, estimate=False)


@pytest.mark.parametrize(
    ("source", "function"), [("t^2", np.square), ("exp(-t)", lambda t: np.exp(-t))]
)
def test_a_smooth_source_keeps_the_papers_half_step_value(source, function):
    result = pf.solve(pf.Problem(BOX, source=source), 1, 10, estimate=False)
    assert result.summary["mass"] / 200 == pytest.approx(
        function(np.arange(0.05, 1, 0.1)).mean(), rel=1e-13
    )
