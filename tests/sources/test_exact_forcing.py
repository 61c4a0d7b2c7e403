"""With `exponential`, a linear problem has no time error at any step."""

import math

import numpy as np
import oracles
import pytest
from support import AXES

import parfrac as pf

SMALL = [axis | {"cells": cells} for axis, cells in zip(AXES, (6, 5, 4), strict=True)]
END = 3.0
# Each rate, and the same as pieces (start, stop, value, slope, frequency).
RATES = {
    "2": [(0, END, 2, 0)],
    "cos(7*t)": [(0, END, 1, 0, 7)],
    "where(1.1 < t < 1.1003, 500, 0) + t": [(1.1, 1.1003, 500, 0), (0, END, 0, 1)],
    "max(0, 1 - t / 2.2)": [(0, 2.2, 1, -1 / 2.2)],
}
SHAPES = {
    "(1 + x) * {last}^2": lambda x, last: (1 + x) * last**2,
    "sin(3 * x * {last})": lambda x, last: np.sin(3 * x * last),
}


def solved(axes, steps, end=END, **equation):
    problem = pf.Problem([pf.Axis(**axis) for axis in axes], **equation)
    result = pf.solve(problem, end, steps, scheme="exponential", skip=False, estimate=False)
    return result.gather()[(slice(1, -1),) * len(axes)].ravel(), result.summary["budget"]


def grid(axes):
    return np.meshgrid(*map(oracles.interior, axes), indexing="ij")


def assert_exact(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-10 * np.abs(theirs).max())


@pytest.mark.parametrize(
    ("dimension", "steps", "k"), [(1, 7, 0), (2, 1, -3), (3, 4, 0.8), (2, 40, -1)]
)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("rate", RATES)
def test_sources_and_decay_at_any_step(rate, shape, dimension, steps, k):
    axes = SMALL[:dimension]
    x, *_, last = grid(axes) * 2
    source = f"({rate}) * {shape.format(last='xyz'[dimension - 1])}"
    u, budget = solved(axes, steps, initial="x", source=source, reaction=f"{k} * u")
    releases = [(SHAPES[shape](x, last), *piece) for piece in RATES[rate]]
    expected, integral = oracles.exact_in_time(axes, x, END, k, releases)
    assert_exact(u, expected)
    cell = math.prod(np.ptp(axis["range"]) / axis["cells"] for axis in axes)
    assert budget["reacted"] == pytest.approx(-k * integral.sum() * cell, rel=1e-9)


@pytest.mark.parametrize("steps", [1, 5])
@pytest.mark.parametrize(
    "rate",
    [
        [[0.3, 1], [1.7, 4], [1.7, 0.5], [2.9, 0.5]],
        lambda t: np.interp(t, [0.3, 1.7], [1, 4], 0, 0) + (0.5 if 1.7 < t < 2.9 else 0),
    ],
)
def test_a_well_with_a_table_or_a_callable(rate, steps):
    axes = SMALL[:2]
    x, y = grid(axes)
    well = (np.isclose(x, 0.5) & np.isclose(y, 0.8)) / (1 / 6 * 3 / 5)
    u, _ = solved(axes, steps, point_sources=[{"position": [0.5, 0.8], "rate": rate}])
    pieces = [(well, 0.3, 1.7, 1, 3 / 1.4), (well, 1.7, 2.9, 0.5, 0)]
    assert_exact(u, oracles.exact_in_time(axes, 0 * x, END, 0, pieces)[0])


@pytest.mark.parametrize(
    "source",
    [
        np.pad(np.sin(3 * math.prod(grid(SMALL[:2]))), 1),
        lambda x, y: np.sin(3 * np.asarray(x) * y),
        lambda x, y, t: np.sin(3 * x * y) * (math.cos(0 * t) if t < 9 else 0),
    ],
)
def test_a_steady_source_as_data_or_as_a_callable_that_cannot_be_read(source):
    x, y = grid(SMALL[:2])
    expected, _ = oracles.exact_in_time(
        SMALL[:2], 0 * x, END, 0, [(np.sin(3 * x * y), 0, END, 1, 0)]
    )
    assert_exact(solved(SMALL[:2], 2, source=source)[0], expected)


def test_a_callable_that_only_seems_to_keep_its_shape_is_evaluated_as_it_is():
    def source(x, y, t):
        return 1 + t * (np.isclose(x, 1 / 3) & np.isclose(y, 0.2))

    x, y = grid(SMALL[:2])
    pieces = [(1 + 0 * x, 0, END, 1, 0), (source(x, y, 1) - 1, 0, END, 0, 1)]
    expected, _ = oracles.exact_in_time(SMALL[:2], 0 * x, END, 0, pieces)
    np.testing.assert_allclose(solved(SMALL[:2], 300, source=source)[0], expected, rtol=1e-3)


@pytest.mark.parametrize(
    "reaction",
    ["-(2 + 5 * (x > 0.4) - y) * u + y", lambda u, x, y: y - (2 + 5 * (x > 0.4) - y) * u],
)
def test_a_reaction_that_varies_along_the_axes_and_has_a_part_without_u(reaction):
    x, y = grid(SMALL[:2])
    expected, _ = oracles.exact_in_time(
        SMALL[:2], x, END, y - 2 - 5 * (x > 0.4), [(y, 0, END, 1, 0)]
    )
    assert_exact(solved(SMALL[:2], 2, initial="x", reaction=reaction)[0], expected)


def test_the_steady_state_of_a_cube_in_long_steps():
    cube = [{"range": (0, 1), "cells": 16, "order": 2, "riesz": 1}] * 3
    u, _ = solved(cube, 10, 10, source="sin(pi*x) * sin(pi*y) * sin(pi*z)")
    assert u.max() == pytest.approx(1 / (3 * (32 * math.sin(math.pi / 32)) ** 2), rel=1e-10)


def test_the_axes_are_treated_alike():
    axis = pf.Axis((0, 20), 40, 1.7, riesz=0.5)
    well = {"position": [10, 10], "rate": 1}
    problem = pf.Problem([axis] * 2, reaction="-u", point_sources=[well])
    u = pf.solve(problem, 20, 20, scheme="exponential").gather()
    assert u[26, 20] == pytest.approx(0.00473, rel=2e-3)
    np.testing.assert_allclose(u, u.T, rtol=0, atol=1e-13)


@pytest.mark.parametrize("scheme", ["exponential", "factored"])
def test_a_reaction_that_relaxes_toward_a_level(scheme):
    problem = pf.Problem(pf.Axis((0, 1), 100, 2, riesz=1), reaction="1 - u")
    u = pf.solve(problem, 10, 10, scheme=scheme).gather()
    assert u[50] == pytest.approx(1 - 1 / math.cosh(0.5), rel=1e-4)


@pytest.mark.parametrize("end", [5, 2000])
def test_waves_that_go_round_many_times_in_a_step(end):
    cells, velocity = 16, 1.0
    axis = pf.Axis((0, 2 * math.pi), cells, 2, velocity=velocity, d_left=1e-4, boundary="periodic")
    problem = pf.Problem([axis] * 3, source="cos(t/3) * sin(x) * sin(y) * sin(z)")
    with pytest.warns(pf.ParfracWarning, match="Peclet"):
        u = pf.solve(problem, end, 1, scheme="exponential", estimate=False).gather()
    h, expected = axis.spacing, 0
    rate = -1j * velocity * math.sin(h) / h - 4e-4 * math.sin(h / 2) ** 2 / h**2
    for signs in np.ndindex(2, 2, 2):
        g = sum(rate.conjugate() if s else rate for s in signs)
        waves = [np.exp((-1) ** s * 1j * axis.nodes) / ((-1) ** s * 2j) for s in signs]
        amount = sum((np.exp(g * end) - np.exp(w * end)) / (g - w) / 2 for w in (1j / 3, -1j / 3))
        expected += (amount * math.prod(np.ix_(*waves))).real
    assert_exact(u, expected)


@pytest.mark.parametrize("source", ["(t < 0.3) * (abs(x - 1) + abs(y - 1) < 0.2)", None])
def test_grunwald_stays_at_or_above_zero_with_sources(source):
    axis = pf.Axis((0, 8), 40, 2, d_left=0.01, velocity=1, stencil="grunwald")
    wells = [{"position": [2, 2], "rate": "exp(-t) * (t < 0.37)"}]
    problem = pf.Problem([axis] * 2, source=source, point_sources=wells)
    for skip in (False, True):
        assert pf.solve(problem, 1, 5, scheme="exponential", skip=skip).summary["min"] == 0
