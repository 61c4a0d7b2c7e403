"""Functions of a line's matrix at absurd steps: the right value, or a message."""

import numpy as np
import pytest

import parfrac as pf
from parfrac.lines.dense import line_matrix
from parfrac.lines.matrix_functions import exponential, keeps_sign, phi, resolvent
from parfrac.lines.solvers import DenseOperator

RING = {"range": (0, 1), "cells": 64, "order": 1.5, "boundary": "periodic"}
SWAMPED = "step: it is so long .* round-off would swamp"


@pytest.mark.filterwarnings("ignore::parfrac.ParfracWarning")
@pytest.mark.parametrize(("riesz", "step"), [(1, 1e15), (1e15, 1), (1, 1e60)])
def test_an_absurd_implicit_step_on_a_ring_is_refused(riesz, step):
    problem = pf.Problem(pf.Axis(**RING, riesz=riesz), "1 + sin(2*pi*x)")
    with pytest.raises(pf.InputError, match=SWAMPED):
        pf.solve(problem, step, 1)


def test_overflowing_coefficients_are_refused():
    with pytest.raises(pf.InputError, match="overflow"):
        resolvent(pf.Axis(**RING, riesz=1e300), 1e10)


@pytest.mark.parametrize("step", [1e6, 1e10, 1e15, 1e40])
@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"riesz": 1}, lambda x: 1),
        ({"d_left": 1, "velocity": 3, "stencil": "grunwald"}, lambda x: 1),
        ({"order": 2, "riesz": 1, "boundary": "reflecting"}, lambda x: 1),
        ({"riesz": 1, "boundary": "absorbing"}, lambda x: 0),
        # The pointwise form keeps the sum of u / d instead of the mass.
        ({"riesz": "1 / (2 + cos(2*pi*x))"}, lambda x: 1.25),
    ],
)
def test_an_absurd_exponential_step_gives_the_steady_state(keys, expected, step):
    axis = pf.Axis(**RING | keys)
    u = exponential(axis, step) @ (1 + np.cos(2 * np.pi * axis.points))
    np.testing.assert_allclose(u, expected(axis.points), rtol=0, atol=1e-11)


def test_a_flow_that_never_settles_refuses_an_absurd_step():
    axis = pf.Axis(**RING, velocity=1)
    for function in (exponential, phi, resolvent):
        with pytest.raises(pf.InputError, match=SWAMPED):
            function(axis, 1e15)


def test_an_absurd_step_between_absorbing_ends_inverts_the_matrix():
    axis = pf.Axis((0, 1), 50, 1.5, d_left=1)
    inverse = np.linalg.inv(line_matrix(axis))
    np.testing.assert_allclose(resolvent(axis, 2e30), -inverse / 1e30, rtol=0, atol=1e-43)
    np.testing.assert_allclose(phi(axis, 1e30), -inverse / 1e30, rtol=0, atol=1e-41)


@pytest.mark.parametrize("boundary", ["absorbing", "reflecting", "periodic"])
@pytest.mark.parametrize(("step", "shift"), [(0.1, 3), (1e30, -2)])
def test_a_shifted_resolvent_solves_its_system(boundary, step, shift):
    axis = pf.Axis((0, 1), 200, 1.5, d_left=1, velocity=1, boundary=boundary)
    eye = np.eye(len(axis.points))
    solved = np.empty_like(eye)
    system = eye - step / 2 * (line_matrix(axis) + shift * eye)
    DenseOperator(axis, True).resolvent(step, shift).apply(system, solved)
    np.testing.assert_allclose(solved, eye, rtol=0, atol=1e-9)


@pytest.mark.parametrize("boundary", ["absorbing", "reflecting", "periodic"])
@pytest.mark.parametrize("d_left", ["1 + x/9", "exp(9*x)", "1 + (x > 0.5)"])
def test_a_sample_of_a_long_line_shows_its_signs(d_left, boundary, override):
    axis = pf.Axis(
        (0, 1), 300, 1.2, d_left=d_left, stencil="grunwald", form="flux", boundary=boundary
    )
    expected = keeps_sign(axis)
    override(finds_few_signs=True)
    assert keeps_sign(axis) == expected == (d_left == "1 + x/9")
