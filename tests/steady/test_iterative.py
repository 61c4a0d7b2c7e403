"""Steady states that take the Krylov driver, against closed forms, dense solves and long runs."""

import numpy as np
import oracles
import pytest
from support import steady

import parfrac as pf
from parfrac.parallel import runtime
from parfrac.parallel.team import Team
from parfrac.planning.settings_keys import read_settings
from parfrac.stepping.solver import set_up

pytestmark = pytest.mark.filterwarnings("ignore:the cell Peclet")
ZONES = {"rates": [3, 1], "capacities": [0.5, 1.5]}


def axis(cells, order=2, **keys):
    return pf.Axis((0, 1), cells, order, **{"form": "flux"} | keys)


@pytest.mark.parametrize("cells", [200, 100_000])
def test_what_a_column_of_changing_porosity_lets_through(cells):
    """With a porosity of exp(x - 1), the flux is the same everywhere if u' goes as exp(-x)."""
    x = axis(cells, riesz=1, boundary=[{"value": 1}, "absorbing"])
    u = steady(pf.Problem(x, porosity="exp(x - 1)")).gather()
    wanted = (np.exp(-x.nodes) - np.exp(-1)) / (1 - np.exp(-1))
    np.testing.assert_allclose(u, wanted, atol=1e-6)


def test_species_that_feed_each_other_solve_the_dense_system():
    x = {"range": (0, 1), "cells": 12, "order": 1.6, "d_left": 0.3, "velocity": 0.2}
    species = {
        "a": {"source": "x", "reaction": "2 * x * b - 3 * a + s", "retardation": 2},
        "b": {"reaction": "3 * a - 4 * b + 1"},
        "s": {"reaction": "b - 2 * s", "mobile": False},
    }
    result, at = steady(pf.Problem(pf.Axis(**x), species=species)), oracles.interior(x)
    transport, one = oracles.line_matrix(x), np.eye(len(at))
    matrix = np.block(
        [
            [transport - 3 * one, np.diag(2 * at), one],
            [3 * one, transport - 4 * one, 0 * one],
            [0 * one, one, -2 * one],
        ]
    )
    wanted = np.linalg.solve(matrix, -np.concatenate([at, 1 + 0 * at, 0 * at]))
    got = np.concatenate([result.gather(species=name)[1:-1] for name in species])
    np.testing.assert_allclose(got, wanted, atol=1e-9)


def river(**keys):
    x = axis(
        12, 1.7, riesz="0.1 * (1 + y)", velocity="1 + y", boundary=[{"inflow": "y"}, "outflow"]
    )
    y = axis(8, riesz="0.1 + 0.1 * x", boundary=[{"value": "x"}, "reflecting"])
    return pf.Problem([x, y], **keys)


CLOSED = [axis(8, 1.6, riesz="1 + x * y", boundary="reflecting")] * 2
EXCHANGE = {"a": {"initial": "x", "reaction": "b - 2 * a", "retardation": 2}}
SETTLING = {
    "river": river(source="x", reaction="-x * y * u + 0.2", porosity="0.2 + 0.2 * x"),
    "wells": river(
        withdrawal="2 * x", load="y", point_sources=[{"position": [0.5, 0.5], "rate": 0.1}]
    ),
    "growth": river(reaction="0.5 * x * y * u", retardation=1.5),
    "memory": river(memory=ZONES, porosity="where((x > 0.6) * (y > 0.6), 0, 0.3)"),
    "closed": pf.Problem(CLOSED, "x", memory=ZONES, porosity="0.2 + 0.2 * y"),
    "closed and uniform": pf.Problem(axis(8, riesz=1, boundary="reflecting"), "x", memory=ZONES),
    "two pockets": pf.Problem(CLOSED, "x", porosity="0.3 * (abs(x - 0.5) > 0.1)"),
    "closed pair": pf.Problem(CLOSED, species=EXCHANGE | {"b": {"reaction": "2 * a - b"}}),
    "closed, with an immobile one": pf.Problem(
        CLOSED, species=EXCHANGE | {"b": {"initial": "y", "reaction": "2*a - b", "mobile": False}}
    ),
}


@pytest.mark.parametrize("name", SETTLING)
def test_it_is_where_a_long_run_ends(name):
    problem = SETTLING[name]
    result, late = steady(problem), pf.solve(problem, 30, 1000, estimate=False)
    for species in result.species:
        wanted = late.gather(species=species)
        assert np.abs(result.gather(species=species) - wanted).max() < 5e-3 * wanted.max()
    if len(result.species) == 1:  # and its budget is that of the run's last unit of time
        budget, now = result.summary["budget"], late.summary["budget"]
        earlier = pf.solve(problem, 27, 900, estimate=False).summary["budget"]
        for key in ("released", "reacted", "left"):
            assert budget[key] == pytest.approx((now[key] - earlier[key]) / 3, rel=0.01, abs=1e-4)
        assert budget["remaining"] == pytest.approx(now["remaining"], rel=5e-3)


def test_a_power_law_takes_in_all_of_a_closed_box_and_nothing_of_an_open_one():
    memory = {"order": 0.5, "capacity": 1}
    assert not steady(pf.Problem(CLOSED, "x", memory=memory)).gather().any()
    result = steady(river(memory=memory))
    np.testing.assert_allclose(result.gather(), steady(river()).gather(), atol=1e-12)
    assert "immobile" not in result.summary["budget"]


def test_a_long_axis_in_two_dimensions(override):
    problem = pf.Problem([axis(60, 1.6, d_left=1, velocity=1), axis(6, riesz=1)], source="x * y")
    wanted = steady(problem).gather()
    override(longest_dense=50)
    np.testing.assert_allclose(steady(problem).gather(), wanted, atol=1e-10)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"source": 1}, "hardly leaves"),
        ({"reaction": "0.1 * x * y * u", "initial": 1}, "grows for ever"),
        ({"source": "x < 0.3", "withdrawal": "x > 0.7", "porosity": "abs(x-0.5) > 0.1"}, "cut off"),
        (
            {"initial": 1, "withdrawal": "x > 0.7", "porosity": "abs(x-0.5) > 0.1"},
            "keeps some of its initial",
        ),
    ],
)
def test_no_steady_state_is_made_up(keys, message):
    with pytest.raises(pf.ParfracError, match=message):
        steady(pf.Problem(CLOSED, **keys))


def test_growth_that_outruns_the_ends_is_refused():
    problem = pf.Problem([axis(12, riesz="1 + 0.1 * x * y")] * 2, source=1, reaction="25 * u")
    with pytest.raises(pf.ParfracError, match="grows for ever"):
        steady(problem)


@pytest.mark.parametrize("order", [1.5, 2])
def test_the_iterations_barely_grow_with_the_grid(order):
    def iterations(cells):
        x = axis(cells, order, riesz="0.02 * (1 + 9 * x * y)", velocity="sin(pi*x) * cos(pi*y)")
        y = axis(cells, order, riesz=0.02, velocity="-cos(pi*x) * sin(pi*y)")
        problem = pf.Problem([x, y], source="x")
        settings = read_settings({"end": "steady"}, problem)
        with set_up(problem, settings, Team(runtime.world())) as solver:
            solver.run_to_the_end()
        return solver.iterations

    assert 0 < iterations(96) <= iterations(24) + 3 < 40


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "precision"), [("wells", "single"), ("closed, with an immobile one", "double")]
)
def test_any_ranks_and_either_precision_give_the_same(name, precision):
    from mpi4py import MPI

    problem = SETTLING[name]
    species = next(iter(problem.species or "u"))
    alone = steady(problem, comm=MPI.COMM_SELF).gather(species=species)
    shared = steady(problem, precision=precision).gather(root=None, species=species)
    np.testing.assert_allclose(shared, alone, atol=1e-6 if precision == "single" else 1e-9)
