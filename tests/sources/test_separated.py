"""Taking a source apart, or tracing a callable, never changes what it means."""

import numpy as np
import pytest
from support import small_problem

import parfrac as pf

pytestmark = pytest.mark.parametrize("scheme", ["factored", "exponential"])


def field(problem, scheme):
    return pf.solve(problem, 0.1, 5, scheme=scheme, estimate=False).gather()


@pytest.mark.parametrize("key", ["source", "reaction"])
def test_a_callable_that_treats_stand_ins_differently(key, scheme):
    def given(x, y):
        return x * y if isinstance(x, np.ndarray) else 0

    ours, wanted = (
        field(small_problem(2, **{key: g}), scheme) for g in (given, lambda x, y: np.asarray(x) * y)
    )
    np.testing.assert_allclose(ours, wanted, rtol=0, atol=1e-12)


@pytest.mark.parametrize("source", ["(x - y) * (x - y) * (x - y)", "exp((x - y) * (y - x))"])
def test_map_coordinates_lose_no_digits(source, scheme):
    def solved(origin):
        axis = pf.Axis((origin, origin + 2), 16, 1.7, riesz=0.01)
        return field(pf.Problem([axis] * 2, source=source), scheme)

    np.testing.assert_allclose(solved(5e5), solved(0), rtol=0, atol=1e-10)


def test_a_traced_reaction_may_read_state_that_changes(scheme):
    rate, still = [1.0], pf.Axis((0, 1), 4, 2, boundary="reflecting")
    problem = pf.Problem(still, 1, reaction=lambda u: -rate[0] * u)
    for state in pf.iterate(problem, 1, 10, scheme=scheme):
        rate[0], u = 1.0 + 2 * (state.step >= 4), state.gather()
    np.testing.assert_allclose(u, np.exp(-0.4 - 3 * 0.6), rtol=1e-12)


def test_a_source_that_draws_random_numbers(scheme):
    chance, still = np.random.default_rng(0), pf.Axis((0, 1), 99, 2, boundary="reflecting")
    problem = pf.Problem([still] * 2, source=lambda x, y: chance.random(np.broadcast(x, y).shape))
    u = field(problem, scheme)
    assert u.mean() == pytest.approx(0.05, rel=0.01)
    assert u.std() == pytest.approx(0.02 * np.sqrt(5 / 12), rel=0.03)
