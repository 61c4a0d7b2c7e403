import math

import numpy as np
import oracles
import pytest
from support import AXES, lumpy, small_problem

import parfrac as pf
from parfrac.formulas.parser import parse
from parfrac.lines import products
from parfrac.lines.quadrature import fractional_derivative

pytestmark = pytest.mark.filterwarnings("ignore:.*ring:parfrac.ParfracWarning")

CHEAP = {
    "exp(-t) * sin(x) * y * z^2": lambda x, y, z, t: np.exp(-t) * np.sin(x) * y * z**2,
    "exp(-((x - t)^2 + y^2 + z^2) / 2)": lambda x, y, z, t: np.exp(
        -((x - t) ** 2 + y**2 + z**2) / 2
    ),
    "cos(t) * sin(x*y*z) + t * x - y": lambda x, y, z, t: (
        math.cos(t) * np.sin(x * y * z) + t * x - y
    ),
    "where(t < 0.07, sqrt(x + z), 0) / z": lambda x, y, z, t: (t < 0.07) * np.sqrt(x + z) / z,
    "(x > 0.3) * (y < 1) * (1 + t)": lambda x, y, z, t: np.where((x > 0.3) & (y < 1), 1 + t, 0),
    "2": lambda x, y, z, t: 2,
}
OTHER = {
    "sin(x*y*z*t)": lambda x, y, z, t: np.sin(x * y * z * t),
    "sqrt((x - 5) * (z - 5))": lambda x, y, z, t: np.sqrt((x - 5) * (z - 5)),
    "exp((x + 800) - (z + 800))": lambda x, y, z, t: np.exp(np.asarray(x) - z),
    "where(y > 0, sqrt(y) * sin(x*z), t)": lambda x, y, z, t: np.where(
        y > 0, np.sqrt(abs(y)) * np.sin(x * z), t
    ),
    "max(x > 0.3, y > 1)": lambda x, y, z, t: 1.0 * ((x > 0.3) + (y > 1)),
    "where(t < 0.05, x, sin(x*y*t))": lambda x, y, z, t: x if t < 0.05 else np.sin(x * y * t),
}


def mean_over_steps(function, step):
    roots, weights = np.polynomial.legendre.leggauss(6)
    offsets = step / 4 * np.concatenate([roots - 1, roots + 1])
    return lambda *at: sum(
        w / 4 * function(*at[:3], at[3] + s) for s, w in zip(offsets, [*weights] * 2, strict=True)
    )


@pytest.mark.parametrize("as_formula", [True, False])
@pytest.mark.parametrize(("formula", "function"), (CHEAP | OTHER).items())
def test_any_source_gives_the_dense_solve(formula, function, as_formula):
    result = pf.solve(
        small_problem(source=formula if as_formula else function), 0.1, 5, estimate=False
    )
    if "t <" in formula:  # a source that switches releases its mean over each step
        function = mean_over_steps(function, 0.02)
    expected = oracles.dense_solve("factored", AXES, lumpy, function, 0.1, 5)
    np.testing.assert_allclose(result.gather(), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("scheme", "gemms"), [("factored", 3), ("exponential", 3), ("douglas", 4), ("douglas-ii", 5)]
)
@pytest.mark.parametrize("source", [*CHEAP, *CHEAP.values()])
def test_a_source_that_separates_costs_no_gemm(source, scheme, gemms, monkeypatch):
    states = pf.iterate(small_problem(source=source), 0.05, 5, scheme=scheme)
    next(states), next(states), next(states)
    sizes, apply = [], products.Dense.apply
    monkeypatch.setattr(
        products.Dense,
        "apply",
        lambda m, lines, *a: sizes.append(lines.size) or apply(m, lines, *a),
    )
    assert len(list(states)) == 3
    assert sum(size > 10 for size in sizes) == 3 * gemms


def test_a_callable_may_read_state_that_changes():
    rate = [1.0]
    problem = small_problem(source=lambda x, y, z, t: np.sin(rate[0] * x * y) * rate[0])
    for state in pf.iterate(problem, 0.1, 5):
        rate[0], u = 1.0 + state.step // 3, state.gather()
    expected = oracles.dense_solve(
        "factored",
        AXES,
        lumpy,
        lambda x, y, z, t: np.sin((1 + (t > 0.06)) * x * y) * (1 + (t > 0.06)),
        0.1,
        5,
    )
    np.testing.assert_allclose(u, expected, rtol=0, atol=1e-12)


def test_a_source_may_be_an_array():
    nodes = np.meshgrid(*(axis.nodes for axis in small_problem().axes), indexing="ij")
    result = pf.solve(small_problem(source=lumpy(*nodes)), 0.1, 5)
    expected = oracles.dense_solve("factored", AXES, lumpy, lambda *a: lumpy(*a[:3]), 0.1, 5)
    np.testing.assert_allclose(result.gather(), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("order", [1.05, 1.5, 1.95, 2])
@pytest.mark.parametrize("power", [0.75, 1, 2, 3.6])
def test_fractional_derivatives_of_powers(order, power):
    axis = pf.Axis((1, 3), 200, order)
    scale = math.gamma(power + 1) / math.gamma(power + 1 - order) if (order, power) != (2, 1) else 0
    for side, text, distance in ((1, "x - 1", axis.points - 1), (-1, "3 - x", 3 - axis.points)):
        ours = fractional_derivative(axis, "x", parse(f"({text})^{power}", "x"), side)
        np.testing.assert_allclose(
            ours, scale * distance ** (power - order), rtol=1e-10, atol=1e-10
        )


def test_the_fractional_derivative_of_section_3_3():
    mpmath, axis = oracles.mpmath, pf.Axis((0, 1), 100, 1.9)
    ours = fractional_derivative(axis, "x", parse("sin((2*x)^4) * sin((2 - 2*x)^4)", "x"), 1)

    def profile(x):
        return mpmath.sin((2 * x) ** 4) * mpmath.sin((2 - 2 * x) ** 4)

    for index in (3, 30, 49, 98):
        x = axis.points[index]
        # Caputo's form, which is the same here, with the lag as s^10 to remove the singularity.
        curvature = mpmath.quad(
            lambda s, x=x: mpmath.diff(profile, x - s**10, 2), mpmath.linspace(0, x**0.1, 30)
        )
        assert ours[index] == pytest.approx(
            float(curvature) / math.gamma(1.1), abs=1e-10 * np.abs(ours).max()
        )


@pytest.mark.parametrize(
    ("keys", "equation"),
    [
        ({"d_left": "1 + x", "velocity": "x"}, {}),
        ({"d_right": 1, "d_left": 0.3, "tempering": 2, "form": "flux"}, {}),
        ({"riesz": 0.5}, {"reaction": "u * (1 - u) + x"}),
        ({"riesz": 0.5}, {"reaction": "-2 * u"}),
        (
            {"riesz": 1},
            {"exact": lambda x, t: np.cos(t) * np.sin(np.pi * x) ** 4 + t * x**3.6 * (1 - x) ** 4},
        ),
    ],
)
def test_from_exact_converges_at_second_order(keys, equation):
    equation = {"exact": "50 * exp(-t) * x^3.6 * (1 - x)^3.6", "source": "from-exact"} | equation
    errors = [
        pf.solve(pf.Problem(pf.Axis((0, 1), n, 1.6, **keys), **equation), 1, n).max_error
        for n in (80, 160)
    ]
    assert oracles.orders(errors)[0] == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("exact", "keys", "message"),
    [
        (
            "sin(pi*x*y) * (1-x) * (1-y)",
            {},
            "exact: it does not separate: one factor holds x and y",
        ),
        ("sin(pi*x*t) * (1-x) * y * (1-y)", {}, "does not separate"),
        ("x * y * (1-y)", {}, "exact: it breaks the boundary condition: .* at x = 1"),
        ("abs(x - 0.43) * x * (1-x) * y * (1-y)", {}, "does not settle"),
        (lambda x, y, t: math.exp(t) * x * y, {}, "cannot see what this callable computes"),
        ("x * (1-x) * y * (1-y)", {"boundary": "periodic"}, "does not cover the periodic end of x"),
        (
            "x * (1-x) * y * (1-y)",
            {"form": "flux", "velocity": np.sin},
            "does not cover the flux form",
        ),
    ],
)
def test_from_exact_says_what_it_cannot_do(exact, keys, message):
    problem = pf.Problem(
        [pf.Axis((0, 1), 10, 1.5, d_left=1, **keys)] * 2, exact=exact, source="from-exact"
    )
    with pytest.raises(pf.InputError, match=message):
        pf.solve(problem, 1, 10)
