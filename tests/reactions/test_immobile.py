"""Memory, against closed forms and numerical Laplace inversions."""

import math

import mpmath
import numpy as np
import oracles
import pytest
import scipy.linalg
import scipy.special

import parfrac as pf
from parfrac.problem.memory import PowerLaw

AXIS = {
    "range": (0, 4),
    "cells": 40,
    "order": 1.6,
    "d_left": 0.05,
    "d_right": 0.02,
    "velocity": 0.3,
}
RING = pf.Axis((0, 1), 4, 1.5, riesz=1, boundary="periodic")
X = oracles.interior(AXIS)
BUMP, LINE = np.exp(-8 * (X - 1.5) ** 2), oracles.line_matrix(AXIS)


def solve(memory, end, steps, scheme="factored", **equation):
    problem = pf.Problem(pf.Axis(**AXIS), "exp(-8*(x-1.5)^2)", memory=memory, **equation)
    return pf.solve(problem, end, steps, scheme=scheme, estimate=False)


def inverted(storage, time, terms=24):
    """Of (s storage(s) - L) U = u0, on Talbot's contour as Abate and Valko fix it."""
    radius, total = 2 * terms / (5 * time), 0
    for angle in np.pi * np.arange(terms) / terms:
        s = radius * (angle / np.tan(angle) + 1j * angle if angle else 1)
        weight = 1 + 1j * (angle / np.sin(angle) ** 2 - 1 / np.tan(angle)) if angle else 0.5
        transform = np.linalg.solve(s * storage(s) * np.eye(len(X)) - LINE, BUMP)
        total += (np.exp(s * time) * weight * transform).real
    return np.pad(radius / terms * total, 1)


@pytest.mark.parametrize("order", [0.02, 0.33, 0.5, 0.98])
def test_zones_stand_for_a_power_law(order):
    rates, capacities = PowerLaw(order, 0.7).zones(30)
    times = 30 * np.geomspace(1e-5, 50, 60)
    held = -np.expm1(-np.outer(times, rates)) @ capacities  # after u has been 1 for that long
    np.testing.assert_allclose(held, 0.7 * times ** (1 - order) / math.gamma(2 - order), rtol=3e-4)


@pytest.mark.parametrize("order", [0.2, 0.5, 0.8])
def test_the_mobile_mass_is_a_mittag_leffler_function(order):
    problem = pf.Problem(RING, 1, memory={"order": order, "capacity": 0.8})
    summary = pf.solve(problem, 4, 3, estimate=False).summary
    z = -0.8 * 4 ** (1 - order)
    wanted = float(mpmath.nsum(lambda k: z**k / mpmath.gamma(1 + (1 - order) * k), [0, 300]))
    assert summary["mass"] == pytest.approx(wanted, rel=1e-4)
    assert order != 0.5 or wanted == pytest.approx(scipy.special.erfcx(1.6))
    assert summary["mass"] + summary["budget"]["immobile"] == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("scheme", ["factored", "exponential"])
def test_a_profile_under_a_power_law(scheme):
    got = solve({"order": 0.33, "capacity": 0.6}, 3, 200, scheme).gather()
    wanted = inverted(lambda s: 1 + 0.6 * s ** (0.33 - 1), 3)
    assert np.abs(got - wanted).max() < 2e-4 * wanted.max()


@pytest.mark.parametrize("scheme", ["factored", "exponential"])
@pytest.mark.parametrize("rates", [[0.5, 3], [1e9, 0.5], [1e7, 1e12]])
def test_second_order_however_fast_the_rates(scheme, rates):
    """With decay, a source and retardation, against one exponential of the whole system."""
    eye, size = np.eye(len(X)), len(X)
    slow = [(rate, capacity) for rate, capacity in zip(rates, (2, 1), strict=True) if rate < 100]
    retardation = 1.5 + 3 - sum(capacity for _, capacity in slow)  # fast zones are in equilibrium
    whole = np.zeros((size * (1 + len(slow)) + 1,) * 2)
    whole[:size, :size], whole[:size, -1] = LINE - 0.2 * eye, 0.1 * BUMP
    for index, (rate, capacity) in enumerate(slow, 1):
        zone = slice(index * size, (index + 1) * size)
        whole[zone, :size], whole[zone, zone] = rate * eye, -rate * eye
        whole[:size] -= capacity * whole[zone]
    whole[:size] /= retardation
    start = np.concatenate([BUMP * 1.5 / retardation, np.zeros(size * len(slow)), [1]])
    wanted = np.pad((scipy.linalg.expm(4 * whole) @ start)[:size], 1)
    equation = {"retardation": 1.5, "reaction": "-0.2*u", "source": "0.1*exp(-8*(x-1.5)^2)"}
    memory = {"rates": rates, "capacities": [2, 1]}
    errors = [
        np.abs(solve(memory, 4, n, scheme, **equation).gather() - wanted).max() for n in (128, 256)
    ]
    assert errors[1] < 1e-8 or (errors[1] < 2e-5 and oracles.orders(errors)[0] > 1.9)


@pytest.mark.filterwarnings("ignore::parfrac.ParfracWarning")
@pytest.mark.parametrize("scheme", ["factored", "exponential"])
@pytest.mark.parametrize("rate", [0.01, 1, 3, 30, 1e8])
@pytest.mark.parametrize("capacity", [0.3, 1e3])
def test_stable_at_any_step(scheme, rate, capacity):
    """Rough data on a ring hold modes from the smoothest to the stiffest."""
    ring = pf.Axis((0, 1), 64, 1.2, d_left=300, velocity=2000, boundary="periodic")
    rough = np.random.default_rng(0).normal(size=65)
    rough[-1] = rough[0]
    problem = pf.Problem(ring, rough, memory={"rates": [rate], "capacities": [capacity]})
    got = pf.solve(problem, 150, 150, scheme=scheme, estimate=False).gather()
    assert np.linalg.norm(got) <= np.linalg.norm(rough)


def test_the_two_region_model_in_a_column():
    def transform(s, x):
        root = mpmath.sqrt(1 + 4 * 0.05 * s * (1 + 0.5 * 0.8 / (s + 0.8)))
        return 2 / (s * (1 + root)) * mpmath.exp((1 - root) * x / (2 * 0.05))

    places, errors = np.arange(1, 7) * 0.28, []
    wanted = [float(mpmath.invertlaplace(lambda s, x=x: transform(s, x), 1.5)) for x in places]
    for cells in (75, 150):
        x = pf.Axis((0, 3), cells, 2, riesz=0.05, velocity=1, boundary=[{"inflow": 1}, "outflow"])
        problem = pf.Problem(x, memory={"rates": [0.8], "capacities": [0.5]})
        got = pf.solve(problem, 1.5, cells, estimate=False).gather()
        errors.append(np.abs(np.interp(places, x.nodes, got) - np.ravel(wanted)).max())
    assert errors[1] < 1e-3 and oracles.orders(errors)[0] > 1.9


@pytest.mark.parametrize(
    "zones", [{"rates": [0.01], "capacities": [2]}, {"order": 0.5, "capacity": 0.3}]
)
def test_zones_in_equilibrium_keep_a_background(zones):
    ends = [{"inflow": 200}, "outflow"]
    axis = pf.Axis((0, 100), 200, 2, riesz=0.3, velocity=0.5, boundary=ends)

    def solve(**start):
        problem = pf.Problem(axis, 200, memory=zones | start, retardation=1.5)
        return pf.solve(problem, 100, 100, estimate=False)

    result = solve(initial="equilibrium")
    assert result.gather() == pytest.approx(200, rel=1e-9)
    budget = result.summary["budget"]
    assert budget["initial"] == pytest.approx(budget["remaining"])
    assert budget["left"] == pytest.approx(200 * 0.5 * 100)
    with pytest.warns(pf.ParfracWarning, match="zones start empty"):
        assert np.array_equal(solve().gather(), solve(initial="empty").gather())
