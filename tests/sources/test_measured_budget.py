"""The budget's measured parts: what crossed each end, what each well took, and the imbalance."""

import random

import numpy as np
import pytest

import parfrac as pf
from parfrac.overrides import overriding

pytestmark = pytest.mark.filterwarnings("ignore::parfrac.ParfracWarning")
ENDS = ["absorbing", "reflecting", "outflow", {"value": "1 + t"}, {"inflow": "t < 0.3"}]


def budget(problem, end=1, steps=20, **options):
    if end == "steady":
        return pf.solve(problem, end, estimate=False, **options).summary["budget"]
    return pf.solve(problem, end, steps, estimate=False, **options).summary["budget"]


def draw(seed):
    """A linear problem in the flux form, and how to run it."""
    dice = random.Random(seed)
    pick, names = dice.choice, "xyz"[: dice.choice([1, 1, 2, 2, 3])]
    varies, way = dice.random() < 0.35, pick(["steps", "steps", "leaps", "exponential", "other"])
    axes = [
        pf.Axis(
            (0, 1),
            pick([9, 12]),
            pick([1.3, 1.7, 2]),
            d_left=f"0.05 * (1 + {name})" + f" * (1 + {names[0]} * t)" * varies,
            d_right=pick([0, 0.03]),
            velocity=0.2,
            tempering=pick([0, 0, 2]),
            stencil=pick(["second-order", "grunwald"]),
            boundary=pick(["periodic", *[[pick(ENDS), pick(ENDS[:4])]] * 7]),
            form="flux",
        )
        for name in names
    ]
    bump = "exp(-20 * (" + " + ".join(f"({name} - 0.4)^2" for name in names) + "))"
    keys = {"initial": bump, "retardation": pick([1, 2]), "reaction": pick([None, "-0.7 * u"])}
    keys["source"] = pick([None, f"cos(3 * t) * {bump}", f"sin({' * '.join(names)} + 1)"])
    keys["porosity"] = pick([None, 0.3, "0.3 + 0.1 * x" if varies else None])
    keys["memory"] = pick([None, None, {"rates": [2], "capacities": [1]}])
    if varies:
        keys |= {"withdrawal": pick([None, "0.3 < x < 0.5"]), "load": pick([None, bump])}
        way = "steps"
    options = {"skip": way == "leaps"}
    if way == "exponential":
        options = {"scheme": way, "skip": pick([True, False])}
    if way == "other" and len(names) > 1:
        keys |= {"reaction": None, "memory": None}
        options["scheme"] = pick(["douglas", "douglas-ii", "fractional-step"])
    return pf.Problem(axes, **keys), options


def assert_closes(found):
    parts = sum(v for k, v in found.items() if k.startswith("left_") or k == "withdrawn")
    size = max(map(abs, found.values()))
    assert abs(found["imbalance"]) < 1e-9 * size
    assert abs(parts + found["imbalance"] - found["left"]) < 1e-12 * size


@pytest.mark.parametrize("seed", range(80))
def test_the_fluxes_explain_all_that_has_left(seed):
    problem, options = draw(seed)
    with overriding(leaps_always_pay=True, sweeps_always_pay=seed % 3 == 0):
        assert_closes(budget(problem, **options))


@pytest.mark.mpi
@pytest.mark.parametrize("seed", range(200, 212))
def test_the_parts_do_not_depend_on_the_ranks(seed):
    from mpi4py import MPI

    problem, options = draw(seed)
    with overriding(leaps_always_pay=True):
        alone = budget(problem, comm=MPI.COMM_SELF, **options)
        assert budget(problem, **options) == pytest.approx(alone, abs=1e-11)


@pytest.mark.parametrize("order", [1.4, 2])
@pytest.mark.parametrize(
    "options", [{"steps": 4000}, {"steps": 1, "scheme": "exponential"}], ids=["leap", "exact"]
)
def test_a_stable_flight_leaves_by_each_end_with_the_known_chance(order, options):
    """Blumenthal, Getoor and Ray's chance of first passing the high end is a beta distribution."""
    from scipy.stats import beta

    problem = pf.Problem(pf.Axis((0, 1), 400, order, riesz=1), {"position": [0.3]})
    found = budget(problem, 8, **options)
    assert found["left_x_high"] == pytest.approx(beta.cdf(0.3, order / 2, order / 2), abs=1e-3)


@pytest.mark.parametrize(
    "options",
    [{"skip": False}, {}, {"scheme": "exponential", "steps": 1}, {"varies": True}],
    ids=str,
)
def test_the_sides_of_a_rectangle_take_their_harmonic_measure(options):
    options, odd = {"steps": 300, **options}, np.arange(1, 40, 2)
    x = pf.Axis((0, 2), 40, 2, d_left="1 + 1e-9 * y" if options.pop("varies", 0) else 1)
    problem = pf.Problem([x, pf.Axis((0, 1), 20, 2, d_left=1)], {"position": [1, 0.5]})
    with overriding(leaps_always_pay=True):
        found = budget(problem, 1.5, **options)
    wanted = np.sum(2 / np.pi * np.sin(odd * np.pi / 2) / odd / np.cosh(odd * np.pi))
    assert found["left_x_low"] == pytest.approx(wanted, rel=0.01)
    assert found["left_y_high"] == pytest.approx(0.5 - wanted, rel=2e-3)


@pytest.mark.parametrize("d", [1, "1 + 1e-9 * y"])
def test_a_steady_flux_comes_in_by_one_value_end_and_leaves_by_the_other(d):
    x = pf.Axis((0, 1), 200, 2, d_left=d, boundary=[{"value": 2}, {"value": 1}], form="flux")
    y = pf.Axis((0, 1), 4, 2, d_left=1, boundary="reflecting")
    found = budget(pf.Problem([x, y], reaction="-u"), "steady")
    assert_closes(found)
    assert found["left_x_low"] == pytest.approx((1 - 2 * np.cosh(1)) / np.sinh(1), rel=1e-4)
    assert found["left_x_high"] == pytest.approx((2 - np.cosh(1)) / np.sinh(1), rel=1e-4)


def test_each_well_takes_its_water_with_what_is_in_it():
    axes = [pf.Axis((0, 10), 10, 2, boundary="reflecting", form="flux")] * 2
    wells = (
        "(abs(x - 2) < 0.5) * (abs(y - 3) < 0.5) + 0.5 * (abs(x - 7.5) < 1) * (abs(y - 6) < 0.5)"
    )
    found = budget(pf.Problem(axes, 1, withdrawal=wells), 1, 200)
    assert_closes(found)
    assert found["withdrawn_at_2_3"] == pytest.approx(1 - np.exp(-1), rel=1e-5)
    assert found["withdrawn_at_7.5_6"] == pytest.approx(2 * (1 - np.exp(-0.5)), rel=1e-5)


def test_the_imbalance_shows_what_the_pointwise_form_does_not_keep():
    x = pf.Axis((0, 1), 100, 2, d_left=0.01, velocity="x", boundary="absorbing")
    found = budget(pf.Problem(x, "exp(-200 * (x - 0.3)^2)"), 0.2, 50)
    assert found["imbalance"] == pytest.approx(found["initial"] * -np.expm1(0.2), rel=1e-2)
