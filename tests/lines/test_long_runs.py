"""Whole runs on long lines."""

import math

import numpy as np
import oracles
import pytest

import parfrac as pf
from parfrac.lines.solvers import LongOperator


@pytest.mark.parametrize(
    ("scheme", "cells", "reaction"),
    [
        ("factored", (300,), "-u"),
        pytest.param("factored", (5, 300, 4), None, marks=pytest.mark.mpi),
        ("peaceman-rachford", (300, 9), None),
        ("douglas", (4, 5, 300), None),
    ],
)
def test_a_run_without_matrices_equals_the_dense_one(scheme, cells, reaction, override):
    override(avoids_compiled=True)
    axes = [pf.Axis((0, 1), n, 1.6, d_left=0.02, d_right=lambda c: c / 50) for n in cells]
    bump = " * ".join(f"sin(pi*{name})^4" for name in "xyz"[: len(cells)])
    problem = pf.Problem(axes, bump, source=f"t * {bump}", reaction=reaction)
    expected = pf.solve(problem, 0.1, 4, scheme=scheme, estimate=False).gather()
    override(longest_dense=1)
    u = pf.solve(problem, 0.1, 4, scheme=scheme, estimate=False).gather()
    np.testing.assert_allclose(u, expected, rtol=0, atol=1e-12)
    assert not np.array_equal(u, expected)


@pytest.mark.parametrize("avoids_compiled", [False, True])
def test_a_line_beyond_the_dense_limit_converges_to_free_space(avoids_compiled, override):
    override(avoids_compiled=avoids_compiled)
    keys = {"range": (-300, 300), "order": 1.6, "d_left": 0.08, "d_right": 0.02, "velocity": 0.5}
    errors = []
    for refined in (1, 2):
        axis = pf.Axis(cells=17_000 * refined, **keys)
        u = pf.solve(pf.Problem(axis, "exp(-x^2)"), 0.5, 10 * refined, estimate=False).gather()
        near = np.abs(axis.nodes) < 3
        errors.append(np.abs(u[near] - oracles.free_space(keys, axis.nodes[near], 0, 0.5)).max())
    assert errors[1] < 1e-4 and oracles.orders(errors)[0] == pytest.approx(2, abs=0.05)


def test_exponential_names_its_own_limit():
    problem = pf.Problem(pf.Axis((0, 1), 16385, 1.5, riesz=1), "x")
    with pytest.raises(pf.InputError, match=r'scheme: .* at most 16384 cells .* use "factored"'):
        pf.solve(problem, 1, 1, scheme="exponential")


@pytest.mark.filterwarnings("ignore::parfrac.ParfracWarning")
def test_more_cells_confine_the_oscillation_at_a_wall_near_order_1():
    axis = pf.Axis((0, 1), 25_600, 1.1, d_left=1, velocity=1, boundary="reflecting")
    u = np.ones((len(axis.points), 1))
    solve = LongOperator(axis, 4).resolvent(1e6)
    for _ in range(3):
        solve.apply(u.copy(), u)
    # The steady state has the mass E(x^0.1) - 1 up to x, with Mittag-Leffler's E of order 0.1.
    powers = np.arange(1, 300) / 10
    gammas = np.vectorize(math.gamma)(powers + 1)
    expected = (powers * 0.005 ** (powers - 1) / gammas).sum() / (1 / gammas).sum()
    assert expected == pytest.approx(3.4, abs=0.05)
    assert u[128, 0] == pytest.approx(expected, rel=0.01)
