import re

import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import parfrac as pf
from parfrac.planning.stability import Spectra
from parfrac.schemes.registry import SCHEMES

ADVECTIVE = {
    "range": (0, 1),
    "cells": 32,
    "order": 1.2,
    "d_left": 0.1,
    "d_right": 0.1,
    "velocity": -1,
}
GAUSSIAN = "exp(-20 * ((x-0.5)^2 + (y-0.5)^2 + (z-0.5)^2))"
UNSTABLE = pf.Problem([pf.Axis(**ADVECTIVE)] * 3, GAUSSIAN)
ignore_oscillation = pytest.mark.filterwarnings("ignore:.*(Peclet|ring):parfrac.ParfracWarning")


@pytest.mark.parametrize(
    ("scheme", "dimension", "radius"),
    [
        ("douglas", 3, 1.3308),
        ("factored", 3, 0.6697),
        ("douglas-ii", 2, 1.5202),
        ("douglas-ii", 3, 2.3099),
    ],
)
def test_the_radii_of_the_unstable_case(scheme, dimension, radius):
    assert Spectra(UNSTABLE.axes[:dimension]).radius(SCHEMES[scheme], 0.1) == pytest.approx(
        radius, abs=5e-5
    )


@pytest.mark.parametrize("scheme", ["factored", "douglas", "fractional-step"])
def test_the_radius_is_that_of_the_dense_step(scheme):
    axes = [ADVECTIVE | {"cells": n} for n in (4, 5, 6)]
    columns = [
        oracles.dense_solve(scheme, axes, lambda *_, unit=unit: unit, None, 0.9, 1)[
            1:-1, 1:-1, 1:-1
        ].ravel()
        for unit in np.eye(60)
    ]
    ours = Spectra([pf.Axis(**axis) for axis in axes]).radius(SCHEMES[scheme], 0.9)
    assert ours == pytest.approx(np.abs(np.linalg.eigvals(np.array(columns))).max(), rel=1e-9)


ANY_AXIS = st.builds(
    pf.Axis,
    st.just((0, 1)),
    st.just(70),
    st.floats(1.05, 2),
    d_left=st.floats(0.01, 1),
    d_right=st.floats(0.001, 0.11),
    velocity=st.floats(-6, 6),
)


@settings(derandomize=True, database=None, deadline=None, max_examples=12)
@given(st.tuples(ANY_AXIS, ANY_AXIS, ANY_AXIS), st.floats(-3, 0))
def test_the_search_finds_the_worst_mode(axes, exponent):
    spectra, step = Spectra(axes), 10**exponent
    for scheme in SCHEMES.values():
        everything = scheme.amplification(
            np.ix_(*(step / 2 * values for values in spectra.eigenvalues))
        )
        assert spectra.radius(scheme, step) == pytest.approx(everything.max(), rel=2e-3)


@pytest.mark.parametrize("step", [1e-3, 0.01, 0.3])
def test_the_estimate_for_long_lines_is_close(step):
    axes = [pf.Axis(**ADVECTIVE | {"cells": 600})] * 2
    estimate, exact = (
        Spectra(axes, flag).radius(SCHEMES["douglas-ii"], step) for flag in (False, True)
    )
    assert estimate == pytest.approx(exact, rel=0.02)


@ignore_oscillation
@pytest.mark.parametrize("steps", [5, 100])
def test_douglas_is_refused_with_a_step_that_would_do(steps):
    with pytest.raises(pf.InputError, match=r'1.3308 .*"factored".*--allow-unstable') as refusal:
        pf.solve(UNSTABLE, 0.1 * steps, steps, scheme="douglas")
    enough = int(re.search(r"steps = (\d+)", str(refusal.value))[1])
    for scheme, count in (("factored", steps), ("douglas", enough)):
        first, last = (
            np.linalg.norm(state.gather())
            for state in pf.iterate(UNSTABLE, 0.1 * steps, count, scheme=scheme, every=0.1 * steps)
        )
        assert last < first


@ignore_oscillation
def test_insisting_shows_that_the_refusal_was_right():
    with pytest.warns(pf.ParfracWarning, match="unstable"):
        assert (
            np.abs(
                pf.solve(UNSTABLE, 15, 150, scheme="douglas", allow_unstable=True).gather()
            ).max()
            > 1e7
        )
    with (
        pytest.warns(pf.ParfracWarning),
        pytest.raises(pf.RunError, match=r"at step \d+ .*unstable"),
    ):
        pf.solve(UNSTABLE, 100, 1000, scheme="douglas-ii", allow_unstable=True)


@pytest.mark.filterwarnings("ignore::parfrac.ParfracWarning")
def test_a_problem_that_grows_is_not_refused():
    axis = {
        "range": (0, 1),
        "cells": 8,
        "order": 1.2,
        "d_left": lambda x: x**8,
        "velocity": lambda x: np.cos(25 * x),
    }
    growing = pf.Problem([pf.Axis(**axis)] * 3, GAUSSIAN)
    assert np.linalg.eigvals(oracles.line_matrix(axis)).real.max() > 0.1
    assert pf.solve(growing, 1, 10, scheme="douglas").step == 10


def test_the_peclet_warning_names_cells_that_would_do():
    def run(cells, **keys):
        pf.solve(
            pf.Problem(pf.Axis((0, 1), cells, 1.8, d_left=0.01, velocity=1, **keys), "sin(pi*x)"),
            0.01,
            10,
        )

    with pytest.warns(pf.ParfracWarning, match="Peclet number on x .*grunwald.*price") as caught:
        run(20)
    run(int(re.search(r"x.cells = (\d+)", str(caught[0].message))[1]))
    run(20, stencil="grunwald")


def test_the_ringing_warning_names_a_step_that_would_do():
    problem = pf.Problem(
        [pf.Axis((0, 1), 50, 1.8, riesz=1)] * 2, "(abs(x - 0.5) < 0.1) * sin(pi*y)"
    )
    with pytest.warns(pf.ParfracWarning, match="ring; use a tolerance") as caught:
        assert pf.solve(problem, 0.1, 3, scheme="douglas").gather().min() < -0.05
    steps = int(re.search(r"steps = (\d+)", str(caught[0].message))[1])
    pf.solve(problem, 0.1, steps, scheme="douglas")
    damped, exact = (
        pf.solve(problem, 0.1, 3, scheme=s).gather() for s in ("factored", "exponential")
    )
    assert np.abs(damped - exact).max() < 0.03 * exact.max()
