"""Where the mass went, against integrals over time that share no code with the budget."""

import math

import numpy as np
import oracles
import pytest
from support import AXES, assert_same_budget, lumpy, small_problem

import parfrac as pf

pytestmark = pytest.mark.filterwarnings("ignore:.*ring:parfrac.ParfracWarning")


def closes(budget):
    gained = budget["initial"] + budget["released"]
    return gained == pytest.approx(
        budget["reacted"] + budget["left"] + budget["remaining"], rel=1e-13
    )


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("skip", [True, False])
@pytest.mark.parametrize("reaction", ["-2 * u", "-2 * u * (1 + 0 * u)"])
@pytest.mark.parametrize("scheme", ["factored", "exponential"])
def test_what_left_is_what_crossed_the_ends(scheme, reaction, skip, dimension):
    axes = AXES[:dimension]
    grid = np.meshgrid(*map(oracles.interior, axes), indexing="ij")
    cell = math.prod(np.ptp(axis["range"]) / axis["cells"] for axis in axes)
    _, integral = oracles.exact_in_time(axes, lumpy(*grid), 1, -2, [(grid[0], 0, 0.33, 1, 0)])
    problem = small_problem(dimension, source="x * (t < 0.33)", reaction=reaction)
    budget = pf.solve(problem, 1, 200, scheme=scheme, skip=skip, estimate=False).summary["budget"]
    assert closes(budget)
    assert budget["initial"] == pytest.approx(lumpy(*grid).sum() * cell, rel=1e-13)
    assert budget["released"] == pytest.approx(0.33 * grid[0].sum() * cell, rel=1e-13)
    assert budget["reacted"] == pytest.approx(2 * integral.sum() * cell, rel=1e-4)
    crossed = -(sum(oracles.kronecker_matrices(axes)) @ integral).sum() * cell
    assert budget["left"] == pytest.approx(crossed, rel=1e-4)


@pytest.mark.parametrize(
    ("scheme", "reaction"),
    [
        ("factored", "u * (1 - u)"),
        ("exponential", "-x * u"),
        ("douglas-ii", None),
        ("fractional-step", None),
    ],
)
def test_nothing_leaves_a_closed_box(scheme, reaction):
    axis = pf.Axis((0, 1), 12, 1.5, d_left=0.1, boundary="reflecting")
    wells = [{"position": [0.3, 0.4], "rate": "t < 0.13"}]
    problem = pf.Problem([axis] * 2, "x", "sin(x * y * t)", reaction=reaction, point_sources=wells)
    budget = pf.solve(problem, 1, 20, scheme=scheme, estimate=False).summary["budget"]
    assert closes(budget) and abs(budget["left"]) < 1e-13 and budget["released"] > 0.13


def test_the_budget_goes_on_across_a_resume(here):
    problem = small_problem(2, source="cos(t)", reaction="-u")
    pf.solve(problem, 0.5, 50, output="run")
    resumed = pf.solve(problem, 1, 100, output="run", resume=True).summary["budget"]
    assert_same_budget(resumed, pf.solve(problem, 1, 100).summary["budget"], 1e-11)
