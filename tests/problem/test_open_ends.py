"""Open ends against free space, and ends with a given flux or a transfer against closed forms."""

import pickle
import warnings

import h5py
import numpy as np
import oracles
import pytest
from scipy.special import erfc, erfcx
from support import steady

import parfrac as pf

PLUME = {"order": 1.5, "d_left": 0.6, "d_right": 0.2, "velocity": 0.5}


def plume(dimension=1, cells=64, initial=None, **equation):
    axes = [pf.Axis((-4, 4), cells, boundary="open", **PLUME)] * dimension
    bump = "*".join(f"exp(-{name}^2)" for name in "xyz"[:dimension])
    return pf.Problem(axes, bump if initial is None else initial, **equation)


@pytest.mark.parametrize("order", [1.2, 1.5, 1.8, 2])
@pytest.mark.parametrize(
    "keys",
    [
        {"d_left": 1, "d_right": 1},
        {"d_left": 1, "velocity": 0.4},
        {"d_left": 0.2, "d_right": 0.8, "velocity": 1},
        {"d_left": 2, "d_right": 1, "velocity": -0.5, "tempering": 0.2},
    ],
    ids=str,
)
def test_the_range_holds_the_solution_of_free_space(order, keys):
    keys, end = keys | {"order": order}, 30
    axis = pf.Axis((-4, 4), 128, boundary="open", **keys)
    result = pf.solve(pf.Problem(axis, "exp(-x^2)"), end, 1, scheme="exponential", estimate=False)
    peak = oracles.free_space(keys, np.linspace(-70, 70, 141), 0, end).max()
    assert (
        np.abs(result.gather() - oracles.free_space(keys, axis.nodes, 0, end)).max() < 2e-3 * peak
    )
    budget = result.summary["budget"]
    assert budget["outside"] > budget["remaining"]


def test_what_is_shown_is_the_range(here):
    problem = plume(2, 32)
    result = pf.solve(problem, 4, 40, every=2, output="run", probes={"edge": [4, 0]})
    x, u = problem.axes[0].nodes, result.gather()
    line = oracles.free_space(PLUME, x, 0, 4)
    error = np.abs(u - np.outer(line, line)).sum() / u.sum()
    assert error / 3 < result.summary["estimated_error"] < 3 * error < 0.03
    assert result.problem is problem and np.array_equal(result.coordinates["y"], x)
    assert np.array_equal(pf.open("run")[-1][...], u) and np.array_equal(result.local()[1], u)
    assert np.array_equal(pickle.loads(pickle.dumps(result)).gather(), u)
    assert 'Dimensions="1 33 33"' in next(here.glob("run/*.x*mf")).read_text()
    assert result.probes["edge"][-1] == pytest.approx(u[-1, 16])
    assert (result.summary["min"], result.summary["max"]) == (u.min(), u.max())
    budget = result.summary["budget"]
    assert budget["remaining"] == pytest.approx(oracles.trapezoid(u, x, x))
    far = sum(mass for key, mass in budget.items() if key.startswith("left_"))
    assert budget["left"] == pytest.approx(budget["outside"] + far, abs=1e-12)
    assert 0 < far < 1e-3 * budget["outside"] and "outside" in repr(result)


def test_a_checkpoint_holds_what_is_outside(here):
    problem = plume(1, source="exp(-x^2)", memory={"rates": [1], "capacities": [2]})
    options = {"step": 0.25, "estimate": False}
    pf.solve(problem, 10, output="run", **options)
    with h5py.File(sorted(here.glob("run/checkpoint*"))[-1]) as file:
        assert file["x"][-1] > 1000
    resumed, whole = (
        pf.solve(problem, 20, output="run", resume=True, **options),
        pf.solve(problem, 20, **options),
    )
    assert np.abs(resumed.gather() - whole.gather()).max() < 1e-12
    assert resumed.summary["budget"] == pytest.approx(whole.summary["budget"], abs=1e-10)
    assert np.array_equal(
        pf.solve(problem, 20, output="run", resume=True, **options).gather(), resumed.gather()
    )


@pytest.mark.parametrize(
    "initial",
    [1, lambda x: 1 + 0 * x, np.ones(65), {"values": np.ones(64), "at": "cells"}],
    ids=type,
)
def test_the_medium_starts_clean_beyond_the_range(initial):
    axis = pf.Axis((-4, 4), 64, 2, riesz=1, boundary="open")
    result = pf.solve(pf.Problem(axis, initial), 2, 1, scheme="exponential")
    x, width = axis.nodes, np.sqrt(8)
    assert (
        np.abs(result.gather() - (erfc((x - 4) / width) - erfc((x + 4) / width)) / 2).max() < 2e-3
    )
    assert result.summary["budget"]["initial"] == pytest.approx(8)


@pytest.mark.parametrize("as_data", [False, True])
def test_the_medium_goes_on_as_at_the_last_node(as_data):
    def run(span, cells, boundary):
        x, y = np.ix_(np.linspace(*span, cells + 1), np.linspace(0, 1, 5))
        given = {"riesz": "1 + min(x, 2) * y", "porosity": "0.2 + min(x, 2) / 9", "load": "x <= 2"}
        if as_data and boundary == "open":
            given = {"riesz": 1 + x * y, "porosity": 0.2 + x / 9 + 0 * y, "load": 1 + 0 * x * y}
        elif boundary == "open":
            given = {"riesz": "1 + x * y", "porosity": "0.2 + x / 9", "load": 1}
        else:
            given["load"] = "((x < 1.99) + (x < 2.01)) / 2"
        keys = {"form": "flux", "boundary": ["reflecting", boundary], "riesz": given.pop("riesz")}
        axes = [pf.Axis(span, cells, 2, **keys), pf.Axis((0, 1), 4, 2, riesz=0.1, form="flux")]
        return pf.solve(pf.Problem(axes, **given), 2, 40, estimate=False).gather()[:21]

    wanted = run((0, 30), 300, "absorbing")
    assert np.abs(run((0, 2), 20, "open") - wanted).max() < 2e-3 * wanted.max()


def test_a_river_with_an_inlet_goes_on():
    axis = pf.Axis((0, 1), 100, 2, riesz=0.2, velocity=1, boundary=[{"value": 1}, "open"])
    times, width = np.array([0.5, 1, 2]), np.sqrt(0.8 * np.array([0.5, 1, 2]))
    right = (erfc((1 - times) / width) + np.exp(5) * erfc((1 + times) / width)) / 2
    assert pf.sample(pf.Problem(axis), times, [1])[:, 0] == pytest.approx(right, abs=1e-3)
    assert pf.solve(pf.Problem(axis), 2000, 1, scheme="exponential").gather() == pytest.approx(
        1, abs=1e-3
    )


def test_a_release_may_lie_on_an_open_end():
    axis = pf.Axis((0, 4), 80, 2, riesz=1, boundary="open")
    u = pf.solve(pf.Problem(axis, {"position": [0]}), 1, 1, scheme="exponential").gather()
    assert u == pytest.approx(np.exp(-(axis.nodes**2) / 4) / np.sqrt(4 * np.pi), abs=6e-4)


def test_steady_states():
    axis, well = pf.Axis((-2, 2), 80, 2, riesz=1, boundary="open"), {"position": [0], "rate": 1}
    u = steady(pf.Problem(axis, reaction="-u / 4", point_sources=[well])).gather()
    assert u == pytest.approx(np.exp(-np.abs(axis.nodes) / 2), abs=2e-3)
    for axes in ([axis], [axis] * 2):
        with pytest.raises(pf.InputError, match="no steady state"):
            steady(pf.Problem(axes, source="exp(-x^2)"))
    slow = pf.Axis((-2, 2), 8, 1.9, riesz=1, boundary="open")
    with pytest.warns(pf.ParfracWarning, match="beyond the open ends"):
        pf.solve(pf.Problem([slow] * 2, source=1), "steady", estimate=False)


def test_a_run_that_outlasts_the_cells_says_so():
    problem = pf.Problem(pf.Axis((-4, 4), 32, 1.5, riesz=1, boundary="open"), "exp(-x^2)")
    pf.solve(problem, 1e3, 1, scheme="exponential")
    with pytest.warns(pf.ParfracWarning, match="beyond the open ends"):
        pf.solve(problem, 1e5, 1, scheme="exponential", estimate=False)


def test_converge_halves_the_cells_outside_too():
    study = pf.converge(plume(1, 32), 3, 30, levels=3)
    assert study[-1].cells == (64,)
    assert study[-1].max_order == pytest.approx(2, abs=0.2)


@pytest.mark.filterwarnings("ignore:on a finer grid")
def test_a_fit_finds_the_order():
    def problem(order):
        return pf.Problem(
            pf.Axis((-4, 4), 96, boundary="open", **PLUME | {"order": order}), "exp(-x^2)"
        )

    times = np.arange(1.0, 21)
    table = {
        "time": times,
        "x": 3 + 0 * times,
        "value": [oracles.free_space(PLUME, np.array([3]), 0, t)[0] for t in times],
    }
    assert pf.fit(problem, table, {"order": [1.1, 2]}, parameters={"order": 1.8}).parameters[
        "order"
    ] == pytest.approx(1.5, abs=5e-3)


@pytest.mark.mpi
def test_any_process_grid_gives_the_answer_of_one_rank(here):
    from mpi4py import MPI

    axes = [
        pf.Axis((-4, 4), 6, boundary=["absorbing", "open"], **PLUME),
        pf.Axis((-4, 4), 7, boundary="open", **PLUME),
    ]
    axes.append(pf.Axis((0, 1), 8, 1.7, riesz="0.1 + x^2 / 99", cluster={"at": 0, "ratio": 3}))
    problem, size = pf.Problem(axes, "exp(-(x^2 + y^2) / 4) * z"), MPI.COMM_WORLD.size
    options = {"end": 0.2, "steps": 2, "estimate": False}
    with warnings.catch_warnings(action="ignore"):
        alone = pf.solve(problem, comm=MPI.COMM_SELF, **options)
        for index, grid in enumerate([(size, 1), (1, size)]):
            result = pf.solve(
                problem,
                process_grid=grid,
                output=MPI.COMM_WORLD.bcast(here) / str(index),
                **options,
            )
            assert np.abs(result.gather() - alone.gather()).max() < 1e-12
            assert np.array_equal(pf.open(result.directory)[-1][...], result.gather())
            assert result.summary["budget"] == pytest.approx(alone.summary["budget"], abs=1e-11)
            nodes, share = result.local()
            assert np.array_equal(result.gather()[nodes], share)


@pytest.mark.parametrize(
    "medium", [{}, {"retardation": 2}, {"porosity": 0.3}, {"porosity": "0.3 + x / 1e9"}]
)
@pytest.mark.parametrize("cluster", [None, {"at": 0, "ratio": 5}])
def test_a_flux_and_a_transfer_give_their_closed_forms(medium, cluster):
    """Carslaw and Jaeger (1959), sections 2.9 and 2.7."""
    retardation = medium.get("retardation", 1)
    for end in ({"flux": 0.7}, {"transfer": 3, "value": 2}):
        axis = pf.Axis(
            (0, 8), 200, 2, riesz=1, boundary=[end, "reflecting"], form="flux", cluster=cluster
        )
        result = pf.solve(pf.Problem(axis, **medium), retardation, 100, estimate=False)
        z = axis.nodes / 2
        right = 1.4 * (np.exp(-(z**2)) / np.sqrt(np.pi) - z * erfc(z))
        if "transfer" in end:
            right = 2 * (erfc(z) - np.exp(-(z**2)) * erfcx(z + 3))
        assert result.gather() == pytest.approx(right, abs=1e-3)
        assert result.summary["budget"]["imbalance"] == pytest.approx(0, abs=1e-11)


def test_below_order_two_a_flux_is_all_that_enters_and_a_bath_is_reached():
    def axis(end):
        return pf.Axis(
            (0, 1), 30, 1.4, d_left=0.3, d_right=0.2, velocity=0.1, boundary=[end, {"flux": 0}]
        )

    mass = pf.solve(pf.Problem(axis({"flux": "t"})), 2, 40, estimate=False).summary["mass"]
    assert mass == pytest.approx(2, rel=1e-12)
    still = pf.Axis((0, 1), 30, 1.4, riesz=1, boundary={"transfer": 0.5, "value": 3})
    assert steady(pf.Problem(still)).gather() == pytest.approx(3, rel=1e-9)


def test_a_species_that_stays_feeds_one_that_leaves():
    solid = {"initial": 1, "mobile": False, "reaction": "-solid"}
    axis = pf.Axis((-4, 4), 32, 1.5, riesz=1, boundary="open")
    problem = pf.Problem(axis, species={"solid": solid, "u": {"reaction": "solid"}})
    with warnings.catch_warnings(action="error"):
        budget = pf.solve(problem, 2, 20).summary["budget"]
    assert budget["remaining"] + budget["outside"] == pytest.approx(8, rel=1e-4)


@pytest.mark.parametrize(("end", "steps"), [(30, 2), (300, 1), (3000, 10)])
def test_the_error_of_far_too_long_a_step_is_small_or_seen(end, steps):
    keys = {"order": 1.5, "d_left": 1, "d_right": 1}
    axis = pf.Axis((-4, 4), 64, boundary="open", **keys)
    result = pf.solve(pf.Problem(axis, "exp(-x^2)"), end, steps)
    error = np.abs(result.gather() / oracles.free_space(keys, axis.nodes, 0, end) - 1).mean()
    assert error < 2 * result.summary["estimated_error"]
