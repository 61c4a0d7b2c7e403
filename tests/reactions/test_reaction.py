import math

import numpy as np
import oracles
import pytest
from scipy.integrate import solve_ivp
from support import AXES, lumpy, small_problem

import parfrac as pf

pytestmark = [
    pytest.mark.parametrize("scheme", ["factored", "exponential"]),
    pytest.mark.filterwarnings("ignore:.*ring:parfrac.ParfracWarning"),
]
STILL = pf.Axis((0, 1), 4, 2, boundary="reflecting")


def test_the_fisher_travelling_wave(scheme):
    wave, errors = "(1 + exp(x / sqrt(6) - 5*t/6))^-2", []
    for cells in (300, 600):
        axis = pf.Axis((-50, 50), cells, 2, d_left=1, boundary=["reflecting", "absorbing"])
        problem = pf.Problem(axis, reaction="u * (1 - u)", exact=wave)
        errors.append(pf.solve(problem, 4, cells // 10, scheme=scheme, estimate=False).max_error)
    assert errors[1] < 2e-4 and oracles.orders(errors)[0] == pytest.approx(2, abs=0.1)


def test_a_reaction_in_every_variable_is_second_order_in_time(scheme):
    x, y, z = (c.ravel() for c in np.meshgrid(*map(oracles.interior, AXES), indexing="ij"))
    matrix = sum(oracles.kronecker_matrices(AXES))

    def reaction(u, x, y, z, t):
        return -x * u**2 + np.sin(u * z + 5 * t) * y

    expected = solve_ivp(
        lambda t, u: matrix @ u + reaction(u, x, y, z, t) + t * x,
        (0, 0.3),
        lumpy(x, y, z),
        "DOP853",
        rtol=1e-11,
        atol=1e-12,
    ).y[:, -1]
    problem = small_problem(reaction=reaction, source="t * x")
    fields = [
        pf.solve(problem, 0.3, n, scheme=scheme, estimate=False).gather()[1:-1, 1:-1, 1:-1].ravel()
        for n in (30, 60)
    ]
    assert oracles.orders([np.abs(u - expected).max() for u in fields])[0] == pytest.approx(
        2, abs=0.1
    )


@pytest.mark.parametrize("rate", [0.7, 60])
@pytest.mark.parametrize("as_formula", [True, False])
def test_linear_decay_is_exact(scheme, rate, as_formula):
    reaction = f"-{rate} * u / 2 - u * {rate / 2}" if as_formula else lambda u: -rate * u
    plain, decayed = (
        pf.solve(small_problem(2, reaction=r), 0.2, 2, scheme=scheme).gather()
        for r in (None, reaction)
    )
    np.testing.assert_allclose(decayed, math.exp(-0.2 * rate) * plain, rtol=1e-12)


def test_stiff_linear_decay_balances_a_source(scheme):
    result = pf.solve(pf.Problem([STILL] * 2, source=3, reaction="-1000 * u"), 1, 5, scheme=scheme)
    np.testing.assert_allclose(result.gather(), 0.003, rtol=1e-12)


@pytest.mark.parametrize(("reaction", "source"), [("1000 * u * (1 - u)", 0), ("-1e4 * u^3", 1)])
def test_stiff_growth_or_a_stiff_balance_gets_a_message(scheme, reaction, source):
    problem = pf.Problem(STILL, "0.2 + x/2", source, reaction=reaction)
    with pytest.raises(
        pf.RunError, match=r"at step 1 .*too stiff for a step of 0.1.*use a step below"
    ):
        pf.solve(problem, 1, 10, scheme=scheme)


@pytest.mark.parametrize("rate", [1e4, 1e9])
def test_a_stiff_decay_is_followed(scheme, rate):
    problem = pf.Problem(STILL, "0.2 + x/2", reaction=f"-{rate} * u^3")
    wanted = ((0.2 + STILL.nodes / 2) ** -2 + 2 * rate) ** -0.5
    got = pf.solve(problem, 1, 10, scheme=scheme, estimate=False).gather()
    np.testing.assert_allclose(got, wanted, rtol=1e-3)


def test_blowing_up_names_the_step_and_the_cause(scheme):
    with pytest.raises(pf.RunError, match=r"NaN or infinite at step 8 .*the reaction"):
        pf.solve(
            pf.Problem(STILL, 1, reaction="100 * u"), 20, 20, scheme=scheme, diagnostics_every=1
        )


def test_other_schemes_refuse_a_reaction(scheme):
    with pytest.raises(pf.InputError, match=f'"douglas-ii" takes no reaction; use .*{scheme}'):
        pf.solve(small_problem(reaction="-u"), 1, 10, scheme="douglas-ii")


@pytest.mark.parametrize(
    "reaction", ["u * (1 - u)", "u - u^3", "0.2 - u / (0.5 + u)", "-sqrt(abs(u))"]
)
@pytest.mark.parametrize("initial", ["exp(-300 * x^2)", "0.9 * cos(40 * x)^3 + 0.6"])
def test_a_fitted_half_step_equals_the_plain_one(scheme, reaction, initial):
    axis = pf.Axis((0, 1), 40, 2, boundary="reflecting")
    plain = f"({reaction}) * (1 + 0 * x)"
    if "sqrt" in reaction:
        initial = f"1 + {initial}"
    ours, wanted = (
        pf.solve(pf.Problem(axis, initial, reaction=r), 0.2, 20, scheme=scheme).gather()
        for r in (reaction, plain)
    )
    np.testing.assert_allclose(ours, wanted, rtol=1e-13, atol=1e-15 * reaction.startswith("0.2"))


def test_growth_does_not_amplify_stiff_modes(scheme):
    problem = pf.Problem(pf.Axis((-1, 1), 400, 1.8, riesz=1), "1 - x^2", reaction="u")
    summary = pf.solve(problem, 20, 400, scheme=scheme).summary
    assert summary["max"] == pytest.approx(7.9e-10, rel=0.02) and summary["min"] == 0


@pytest.mark.parametrize("step", [1e-3, 0.1, 10, 1e3])
@pytest.mark.parametrize("rate", [-1e4, -1, 0.5, 9.5])
def test_stable_at_any_step_with_a_rate_of_either_sign(scheme, rate, step):
    # The slowest mode loses 9.86 a unit of time through the ends of x alone.
    axes = [pf.Axis((0, 1), 30, 2, riesz=1), pf.Axis((0, 1), 9, 2, riesz=1, boundary="periodic")]
    problem = pf.Problem(axes, "cos(2000 * x * y) + 1", reaction=f"{rate} * u")
    sizes = [
        np.linalg.norm(s.gather()[:, 1:]) for s in pf.iterate(problem, 12 * step, 12, scheme=scheme)
    ]
    assert (np.diff(sizes) <= 0).all()


@pytest.mark.parametrize("rate", [1e-7, 0.3, 10, 1e6])
@pytest.mark.parametrize("step", [0.05, 1])
def test_the_steady_state_of_a_line_with_decay(scheme, rate, step):
    problem = pf.Problem(
        pf.Axis((0, 1), 64, 2, riesz=1), source="sin(pi*x)", reaction=f"-{rate} * u"
    )
    peak = pf.solve(problem, 100 * step, 100, scheme=scheme, estimate=False).summary["max"]
    assert peak == pytest.approx(1 / ((128 * math.sin(math.pi / 128)) ** 2 + rate), rel=1e-10)


def test_growth_that_makes_up_for_a_loss_too_large_for_floats(scheme):
    rate = (32 * math.sin(math.pi / 32)) ** 2
    problem = pf.Problem(
        [pf.Axis((0, 1), 16, 2, riesz=1)] * 2, "sin(pi*x) * sin(pi*y)", reaction=f"{2 * rate!r} * u"
    )
    peak = pf.solve(problem, 200, 2_000_000, scheme=scheme, estimate=False).summary["max"]
    assert peak == pytest.approx(1, rel=1e-3)


def test_a_front_is_not_fed_by_the_noise_of_compression(scheme):
    axis = pf.Axis((-150, 350), 1000, 1.6, d_left=0.5)
    problem = pf.Problem(axis, "exp(-(x/5)^4)", reaction="u * (1 - u)")
    summary = pf.solve(problem, 40, 800, scheme=scheme, estimate=False).summary
    assert summary["min"] > -1e-9 and summary["mass"] == pytest.approx(404.19, rel=1e-4)


@pytest.mark.filterwarnings("ignore::parfrac.ParfracWarning")
@pytest.mark.parametrize("half", [1e-2, 1e-7])
def test_monod_decay_stops_at_zero(half, scheme):
    problem = pf.Problem(
        pf.Axis((0, 1), 4, 2, boundary="periodic"), 1, reaction=f"-u / ({half} + u)"
    )
    assert np.abs(pf.solve(problem, 3, 7, scheme=scheme, estimate=False).gather()).max() < 1e-9
