"""One problem, said in several ways, has one result."""

import random
from dataclasses import replace

import numpy as np
import pytest

import parfrac as pf

pytestmark = pytest.mark.filterwarnings("ignore::parfrac.ParfracWarning")

ENDS = [
    "absorbing",
    "reflecting",
    "periodic",
    [{"value": "1 + t"}, "outflow"],
    [{"inflow": "t < 0.22"}, "outflow"],
    ["reflecting", {"value": 0.5}],
]
PORES = 0.3


class Said:
    """A random problem in its plain form, and the other ways to say it."""

    def __init__(self, seed):
        pick = random.Random(seed).choice
        self.names = "xyz"[: pick([1, 1, 2, 2, 3])]
        self.axes = [
            {"range": (0, 1), "cells": cells, "order": pick([1.4, 1.8, 2]), "form": "flux"}
            | {pick(["d_left", "riesz"]): f"0.1 * (1 + {pick([0, 1])} * {name} * {name})"}
            | {"velocity": pick(["0", "0.3", f"0.3 + 0.1 * {name} * {name}"])}
            | {"boundary": pick(ENDS)}
            for name, cells in zip(self.names, (12, 6, 5), strict=False)
        ]
        self.middle = [0.45] * len(self.names)
        self.keys = {
            "initial": pick(["x * (1 - x)", {"position": self.middle, "mass": 0.1}]),
            "source": pick(["x", "(0.11 < t) * (t < 0.12) * 20 * x"]),
            "reaction": pick([None, "-3 * u", "2 * u", "u * (1 - u)"]),
            "point_sources": pick([[], [{"position": self.middle, "rate": 0.2}]]),
            "retardation": pick([1, 2.5]),
        }
        self.run = {
            "end": 0.5,
            "steps": 10,
            "scheme": pick(["factored", "factored", "exponential"]),
        }
        if self.keys["reaction"] in (None, "-3 * u"):
            self.run |= pick([{}, {}, {"steps": None, "tolerance": 1e-3}])

    def problem(self, axes=None, **keys):
        return pf.Problem([pf.Axis(**axis) for axis in axes or self.axes], **self.keys | keys)

    def with_a_porosity(self, given=PORES):
        initial, wells = self.keys["initial"], self.keys["point_sources"]
        return self.problem(
            porosity=given,
            initial=initial if isinstance(initial, str) else initial | {"mass": 0.1 * PORES},
            point_sources=[well | {"rate": 0.2 * PORES} for well in wells],
        )

    def with_a_porosity_array(self):
        return self.with_a_porosity(np.full(self.problem().shape, PORES))

    def as_a_species(self):
        reaction = (self.keys["reaction"] or "0").replace("u", "c")
        axes = [pf.Axis(**axis) for axis in self.axes]
        return pf.Problem(axes, species={"c": self.keys | {"reaction": reaction}})

    def with_a_load(self):
        return self.problem(source=None, load=self.keys["source"])

    def with_callables(self):
        def axis_with_callables(name, axis):
            formulas = {k: v for k, v in axis.items() if k in ("d_left", "riesz", "velocity")}
            return axis | {k: eval(f"lambda {name}: {v} + 0 * {name}") for k, v in formulas.items()}

        return self.problem(
            list(map(axis_with_callables, self.names, self.axes)),
            source=eval(f"lambda x, t: {self.keys['source']}"),
            reaction=self.keys["reaction"] and eval(f"lambda u: {self.keys['reaction']}"),
        )

    def seeming_to_vary(self):
        first = self.axes[0]
        velocity = f"{first['velocity']} + 1e-300 * (t + {self.names[-1]})"
        key = "riesz" if "riesz" in first else "d_left"
        changed = {key: f"{first[key]} + 1e-300 * t"} | (
            {"velocity": velocity} if first["velocity"] != "0" else {}
        )
        return self.problem([first | changed, *self.axes[1:]])

    def outcome(self, problem):
        result = pf.solve(problem, **self.run, estimate=False)
        summary = result.summary
        budget = summary.get("budget") or summary["species"]["c"]["budget"]
        return result.gather(), np.array([*budget.get("c", budget).values()])


WAYS = [name for name in vars(Said) if name.startswith(("with_", "as_", "seeming_"))]


@pytest.mark.parametrize("seed", range(24))
def test_each_way_to_say_a_problem_gives_its_result(seed):
    said = Said(seed)
    u, budget = said.outcome(said.problem())
    for way in WAYS:
        got_u, got_budget = said.outcome(getattr(said, way)())
        np.testing.assert_allclose(got_u, u, atol=1e-9 * u.max(), err_msg=way)
        wanted = budget * (PORES if "porosity" in way else 1)
        np.testing.assert_allclose(got_budget, wanted, atol=1e-9 * wanted.max(), err_msg=way)


@pytest.mark.parametrize("way", ["with_a_porosity", "as_a_species"])
def test_a_porosity_or_a_name_costs_no_fast_path(way):
    said = Said(0)
    said.keys["reaction"] = None

    def steps(problem):
        return str(pf.check(problem, end=1, steps=4000)).split("time: ")[1].splitlines()[0]

    assert "leaping" in steps(said.problem()) == steps(getattr(said, way)())


@pytest.mark.parametrize("seed", range(40))
def test_lines_that_may_differ_have_the_matrix_of_lines_that_may_not(seed, override):
    said = Said(seed)
    said.names, said.axes, said.run = "x", said.axes[:1], {"end": 0.5, "steps": 10}
    said.keys = {"initial": "x * (1 - x)", "source": "x"}
    said.axes[0]["boundary"] = ENDS[seed % 6] if seed % 6 != 3 else [{"value": 1}, "outflow"]
    u, budget = said.outcome(said.problem())
    override(keeps_varying=True)
    got_u, got_budget = said.outcome(said.seeming_to_vary())
    np.testing.assert_allclose(got_u, u, atol=1e-8 * u.max())
    np.testing.assert_allclose(got_budget, budget, atol=1e-8 * budget.max())


def line(cells, **keys):
    return pf.Axis((0, 1), cells, 2, **keys)


@pytest.mark.parametrize(("d", "medium"), [(1, {"porosity": 0.3}), ("1 + 1e-9 * t", {})])
def test_growth_does_not_amplify_stiff_waves(d, medium):
    problem = pf.Problem(line(200, d_left=d), "sin(pi * x)", reaction="9 * u", **medium)
    peak = pf.solve(problem, 10, 200, estimate=False).gather().max()
    assert peak == pytest.approx(np.exp(10 * (9 - np.pi**2)), rel=4e-3)


@pytest.mark.parametrize("porosity", [0.3, "0.3 + 1e-9 * x"])
def test_a_source_balances_a_fast_decay(porosity):
    axis = line(50, d_left=0.01, form="flux")
    problem = pf.Problem(axis, source=1, reaction="-10 * u", porosity=porosity)
    mass = pf.solve(problem, 20, 40).summary["budget"]["remaining"]
    assert mass == pytest.approx(0.3 * 0.09337, rel=1e-3)


@pytest.mark.parametrize("species", [None, {"v": {"reaction": "1000 * u^2"}}])
def test_a_stiff_reaction_is_followed_with_or_without_its_product(species):
    axis, keys = line(8, riesz=1, boundary="reflecting"), {"initial": 1, "reaction": "-1000 * u^2"}
    problem = pf.Problem(axis, **({"species": {"u": keys} | species} if species else keys))
    np.testing.assert_allclose(pf.solve(problem, 1, 10).gather(species="u"), 1 / 1001, rtol=2e-3)


@pytest.mark.parametrize("d", [1, "1 + 1e-3 * t"])
@pytest.mark.parametrize(
    "load",
    [
        "(40<t<41) * exp(-(x-30)^2/8)",
        lambda x, t: (t > 40) * (t < 41) * np.exp(-((x - 30) ** 2) / 8),
    ],
    ids=type,
)
def test_a_pulse_of_load_within_one_step_is_not_lost(d, load):
    axis = pf.Axis((0, 200), 400, 2, d_left=d, velocity=0.2, form="flux")
    budget = pf.solve(pf.Problem(axis, load=load), 365, 100, estimate=False).summary["budget"]
    assert budget["released"] == pytest.approx(np.sqrt(8 * np.pi), rel=1e-6)
    assert budget["remaining"] == pytest.approx(5.0, rel=0.01)


def test_a_pulse_in_a_coefficient_is_not_taken_for_a_constant():
    def variance(d):
        axis = pf.Axis((-20, 20), 100, 2, d_left=d)
        u = pf.solve(pf.Problem(axis, "exp(-x^2)"), 100, 1000, estimate=False).gather()
        return u @ axis.nodes**2 / u.sum()

    assert variance("0.01 + (50 < t < 50.5)") - variance(0.01) == pytest.approx(1)


@pytest.mark.parametrize("given", [np.full(51, 30.0), "30 + 0.1 * x", lambda x: 30 + x], ids=type)
def test_a_porosity_in_percent_is_refused(given):
    with pytest.raises(pf.InputError, match=r"porosity: 3.* is outside \[0, 1\]"):
        pf.solve(pf.Problem(line(50, d_left=1, form="flux"), 1, porosity=given), 1, 1)


@pytest.mark.parametrize(
    "keys",
    [{"riesz": lambda u: 1 + u}, {"velocity": lambda u: u}, {"boundary": {"value": lambda u: u}}],
    ids=lambda keys: next(iter(keys)),
)
def test_an_argument_named_for_the_field_is_pointed_out(keys):
    problem = pf.Problem(replace(line(8, riesz=1), **keys), retardation=2)
    assert any("it cannot depend on u" in told for told in pf.check(problem, 1, 100).warnings)
