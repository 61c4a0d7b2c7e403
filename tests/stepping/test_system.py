"""Species and memory, against closed forms and against dense solves of the whole system."""

import dataclasses
import pickle
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import oracles
import pytest
import scipy.integrate
import scipy.linalg
from support import AXES, lumpy

import parfrac as pf

pytestmark = pytest.mark.usefixtures("here")
SCHEMES = ["factored", "exponential"]
BOX = pf.Axis((0, 10), 20, 1.6, d_left=0.3, d_right=0.1, boundary="reflecting")


def solve(problem, end, steps=None, **options):
    return pf.solve(problem, end, steps, **{"estimate": False} | options)


def masses(result):
    return np.array([own["mass"] for own in result.summary["species"].values()])


def chain(k1, k2, **first):
    return {
        "a": {"initial": {"position": [3], "mass": 1}, "reaction": f"-{k1} * a"} | first,
        "b": {"reaction": f"{k1} * a - {k2} * b", "x": {"order": 1.9, "riesz": 0.2}},
        "c": {"reaction": f"{k2} * b", "mobile": False},
    }


@pytest.mark.filterwarnings("ignore::parfrac.ParfracWarning")
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("k1", "k2"), [(0.7, 0.2), (1e6, 0.2), (0.3, 1e18), (40, 90)])
@pytest.mark.parametrize("steps", [1, 7])
def test_a_chain_has_batemans_masses_at_any_step(scheme, k1, k2, steps):
    result = solve(pf.Problem(BOX, species=chain(k1, k2)), 3, steps, scheme=scheme)
    a, b = np.exp(-3 * k1), k1 / (k2 - k1) * (np.exp(-3 * k1) - np.exp(-3 * k2))
    np.testing.assert_allclose(masses(result), [a, b, 1 - a - b], rtol=1e-11, atol=1e-13)
    for own in result.summary["species"].values():
        assert abs(own["budget"]["left"]) < 1e-12


@pytest.mark.filterwarnings("ignore::parfrac.ParfracWarning")
@pytest.mark.parametrize("scheme", SCHEMES)
def test_equal_rates_and_a_well_of_a_short_lived_parent(scheme):
    well = {"initial": None, "point_sources": [{"position": [4], "rate": 2}]}
    result = solve(pf.Problem(BOX, species=chain(50, 50, **well)), 3, 2, scheme=scheme)
    np.testing.assert_allclose(masses(result), [2 / 50, 2 / 50, 6 - 4 / 50], rtol=1e-10)
    first = result.summary["species"]["a"]["budget"]
    assert [first["released"], first["reacted"]] == pytest.approx([6, 6 - 2 / 50], rel=1e-10)


def test_a_chain_that_moves_alike_is_bateman_times_one_plume():
    axes, species = [pf.Axis(**axis) for axis in AXES], chain(3, 0.5, initial=lumpy)
    species = {
        name: {"initial": keys.get("initial"), "reaction": keys["reaction"]}
        for name, keys in species.items()
    }
    result = solve(pf.Problem(axes, species=species), 0.4, 1, scheme="exponential")
    plume = solve(pf.Problem(axes, lumpy), 0.4, 1, scheme="exponential").gather()
    share = 3 / (0.5 - 3) * (np.exp(-1.2) - np.exp(-0.2))
    np.testing.assert_allclose(result.gather(species="b"), share * plume, atol=1e-13)


@pytest.mark.parametrize("inlet", ["value", "inflow"])
def test_a_fast_chain_in_a_column_has_its_steady_state_at_a_long_step(inlet):
    x = pf.Axis((0, 2), 40, 1.8, riesz=0.1, velocity=1, boundary=[{inlet: 0}, "outflow"])
    species = {
        "c": {"reaction": "900 * b - 0.3 * c", "retardation": 1.5},
        "b": {"reaction": "20 * a - 900 * b"},
        "a": {"reaction": "-20 * a", "x": {"boundary": [{inlet: 1}, "outflow"]}},
    }
    problem = pf.Problem(x, species=species)
    stepped, steady = solve(problem, 40, 400), solve(problem, "steady")
    for name in species:
        wanted = steady.gather(species=name)
        np.testing.assert_allclose(stepped.gather(species=name), wanted, atol=1e-9 * wanted.max())


@pytest.mark.parametrize("scheme", SCHEMES)
def test_fast_exchange_with_a_still_species_is_a_retardation(scheme):
    x = pf.Axis((0, 10), 50, 1.7, d_left=0.2, velocity=1)
    species = {
        "water": {"initial": "3 * exp(-(x-3)^2)", "reaction": "1e8 * (soil - 2 * water)"},
        "soil": {"reaction": "1e8 * (2 * water - soil)", "mobile": False},
    }
    got = solve(pf.Problem(x, species=species), 6, 10, scheme=scheme).gather(species="water")
    wanted = solve(pf.Problem(x, "exp(-(x-3)^2)", retardation=3), 6, 10, scheme=scheme).gather()
    np.testing.assert_allclose(got, wanted, atol=1e-6)


def reference(reactions, end):
    """Two species in 2D with their own orders and retardations, by SciPy's Radau method."""
    own = [AXES[:2], [AXES[0] | {"order": 1.8}, AXES[1]]]
    first, second = (sum(oracles.kronecker_matrices(axes)) for axes in own)
    x, y = (c.ravel() for c in np.meshgrid(*map(oracles.interior, AXES[:2]), indexing="ij"))

    def slope(t, both):
        p, q = np.split(both, 2)
        dp, dq = reactions(p, q, x, t)
        return np.concatenate([(first @ p + dp + np.cos(t) * x * y) / 2, second @ q + dq])

    start = np.concatenate([lumpy(x, y), 0 * x])
    both = scipy.integrate.solve_ivp(slope, (0, end), start, "Radau", rtol=1e-9, atol=1e-11).y[
        :, -1
    ]
    return [np.pad(u.reshape(7, 8), 1) for u in np.split(both, 2)]


def pair(first, second):
    return pf.Problem(
        [pf.Axis(**axis) for axis in AXES[:2]],
        species={
            "p": {"initial": lumpy, "source": "cos(t)*x*y", "reaction": first, "retardation": 2},
            "q": {"reaction": second, "x": {"order": 1.8}},
        },
    )


REACTIONS = {
    "linear": (
        "1 + x - 2*p + q",
        "2*p - 3*q",
        lambda p, q, x, t: (1 + x - 2 * p + q, 2 * p - 3 * q),
    ),
    "varying": ("-x*(1+t)*p", "x*(1+t)*p", lambda p, q, x, t: (-x * (1 + t) * p, x * (1 + t) * p)),
    "callables": (
        lambda p, q: -p * (1 + q * q),
        lambda p, t: p * p * t,
        lambda p, q, x, t: (-p * (1 + q * q), p * p * t),
    ),
    "apart": ("-p^2", "1 - q", lambda p, q, x, t: (-p * p, 1 - q)),
}


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("kind", REACTIONS)
def test_second_order_toward_the_unsplit_solution(scheme, kind):
    *given, reactions = REACTIONS[kind]
    wanted, errors = reference(reactions, 0.5), []
    for steps in (20, 40):
        result = solve(pair(*given), 0.5, steps, scheme=scheme)
        errors.append(
            max(
                np.abs(result.gather(species=n) - w).max()
                for n, w in zip("pq", wanted, strict=True)
            )
        )
    assert errors[1] < 1e-3 and oracles.orders(errors)[0] > 1.85


def test_a_tolerance_holds_for_each_species():
    *given, reactions = REACTIONS["callables"]
    result = solve(pair(*given), 0.5, tolerance=1e-4)
    for name, wanted in zip("pq", reference(reactions, 0.5), strict=True):
        assert np.abs(result.gather(species=name) - wanted).sum() < 3e-4 * np.abs(wanted).sum()


def test_robertsons_stiff_kinetics_at_a_long_step():
    """The values at t = 40 are those of Hairer and Wanner's standard test problem."""
    species = {
        "a": {"initial": 1, "reaction": "-0.04*a + 1e4*b*c"},
        "b": {"reaction": "0.04*a - 1e4*b*c - 3e7*b^2"},
        "c": {"reaction": "3e7*b^2"},
    }
    result = solve(
        pf.Problem(BOX, species=species).with_each_field(
            lambda part: dataclasses.replace(
                part, axes=[pf.Axis((0, 1), 4, 2, riesz=1, boundary="periodic")]
            )
        ),
        40,
        4,
    )
    np.testing.assert_allclose(masses(result), [0.7158271, 9.185535e-6, 0.2841637], rtol=3e-4)


@pytest.mark.parametrize("half", [1e-2, 1e-7])
def test_monod_kinetics_stop_when_the_substrate_is_used_up(half):
    rate = f"a / ({half} + a)"
    species = {"a": {"initial": 1, "reaction": f"-{rate}"}, "b": {"reaction": rate}}
    problem = pf.Problem(pf.Axis((0, 1), 4, 2, boundary="periodic"), species=species)
    np.testing.assert_allclose(masses(solve(problem, 3, 7)), [0, 1], atol=1e-9)


def test_reactions_that_blow_up_end_the_run():
    species = {"a": {"initial": 1, "reaction": "a*b"}, "b": {"initial": 1, "reaction": "a*b"}}
    with pytest.raises(pf.RunError, match=r"could not be followed|NaN or infinite"):
        solve(pf.Problem(pf.Axis((0, 1), 2, 2, boundary="periodic"), species=species), 4, 1)


def test_an_oscillation_of_a_whole_turn_in_one_step():
    species = {"a": {"initial": 1, "reaction": "-2*pi*b"}, "b": {"reaction": "2*pi*a"}}
    np.testing.assert_allclose(
        masses(solve(pf.Problem(BOX, species=species), 1, 1, scheme="exponential")),
        [10, 0],
        atol=1e-11,
    )


@pytest.mark.filterwarnings("ignore::parfrac.ParfracWarning")
def test_growth_through_a_partner_does_not_amplify_stiff_modes():
    x = pf.Axis((-1, 1), 200, 1.8, riesz=1)
    species = {
        "a": {"initial": "1-x^2", "reaction": "b"},
        "b": {"initial": "1-x^2", "reaction": "a"},
    }
    got = solve(pf.Problem(x, species=species), 20, 100).gather(species="a")
    wanted = solve(pf.Problem(x, "1-x^2", reaction="u"), 20, 1, scheme="exponential").gather()
    np.testing.assert_allclose(got, wanted, rtol=1e-6)


def test_species_with_other_ends_are_what_each_is_alone():
    x = pf.Axis((0, 1), 16, 1.7, riesz=0.1, velocity=0.3)
    ends = {
        "a": "absorbing",
        "b": [{"value": "1 + t"}, "outflow"],
        "c": ["reflecting", "absorbing"],
    }
    species = {name: {"initial": "sin(pi*x)", "x": {"boundary": own}} for name, own in ends.items()}
    result = solve(pf.Problem(x, species=species), 1, 40)
    for name, own in ends.items():
        alone = solve(pf.Problem(dataclasses.replace(x, boundary=own), "sin(pi*x)"), 1, 40)
        np.testing.assert_allclose(result.gather(species=name), alone.gather(), atol=1e-12)


@pytest.mark.parametrize("exact", ["x^2*(1-x)^2*t", lambda x, t: x**2 * (1 - x) ** 2 * t])
def test_sources_from_exact_solutions_allow_for_the_reactions(exact):
    errors = []
    for cells in (80, 160):
        species = {
            "a": {"exact": "exp(-t)*x^3*(1-x)^2", "source": "from-exact", "reaction": "1 - 9*a*b"},
            "b": {"exact": exact, "source": "from-exact", "reaction": "a - b", "retardation": 2},
        }
        problem = pf.Problem(pf.Axis((0, 1), cells, 1.5, d_left=0.2), species=species)
        errors.append(solve(problem, 1, cells).summary["max_error"])
    assert oracles.orders(errors)[0] > 1.85


def plume_with_memory():
    species = chain(9, 0.5, initial=lumpy, memory={"order": 0.4, "capacity": 0.5})
    species["b"]["source"] = "x * y * (t < 0.13)"
    return pf.Problem([pf.Axis(**axis) for axis in AXES], species=species)


@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore::parfrac.ParfracWarning")
def test_any_ranks_give_the_one_rank_answer():
    from mpi4py import MPI

    shared, alone = (solve(plume_with_memory(), 0.2, 3, comm=c) for c in (None, MPI.COMM_SELF))
    for name, column in alone.diagnostics.items():
        np.testing.assert_allclose(shared.diagnostics[name], column, atol=1e-12)
    assert shared.summary["budget"] == pytest.approx(alone.summary["budget"], abs=1e-12)


@pytest.mark.filterwarnings("ignore::parfrac.ParfracWarning")
def test_files_know_the_names_and_a_run_can_be_extended():
    options = {"probes": {"well": [0.5, 0.5, 2]}, "probes_every": 0.02, "every": 0.1}
    whole = solve(plume_with_memory(), 0.4, step=0.05, output="whole", **options)
    solve(plume_with_memory(), 0.1, step=0.05, output="parts", **options)
    parts = solve(plume_with_memory(), 0.4, step=0.05, output="parts", resume=True, **options)
    # The two runs stand for the power law by different zones.
    assert parts.summary["budget"] == pytest.approx(whole.summary["budget"], rel=2e-4)
    with h5py.File(sorted(Path("parts").glob("snapshot*"))[-1]) as file:
        assert set(file) == {*"abcxyz", "time"}
        np.testing.assert_allclose(file["c"][...].T, whole.gather(species="c"), atol=2e-5)
    attributes = ElementTree.parse("parts/run.xdmf").iter("Attribute")
    assert {attribute.get("Name") for attribute in attributes} == set("abc")
    assert Path("parts/probes.csv").read_text().startswith("time,a.well,b.well,c.well\n")
    assert parts.diagnostics["b.mass"][-1] == parts.summary["species"]["b"]["mass"]
    with pytest.raises(
        pf.InputError, match=r"power-law memory was set up for a run of length 0\.1"
    ):
        solve(plume_with_memory(), 40, step=0.05, output="parts", resume=True, **options)
    changed = pf.Problem(plume_with_memory().axes, species=chain(2, 0.6, initial=lumpy))
    with pytest.raises(pf.InputError, match=r"species\.b\.reaction was"):
        solve(changed, 0.4, step=0.05, output="parts", resume=True, **options)


def test_a_problem_with_species_pickles_and_can_be_varied():
    problem = pickle.loads(pickle.dumps(pf.Problem(BOX, species=chain(1, 2))))
    finer = dataclasses.replace(problem, axes=[dataclasses.replace(BOX, cells=40)])
    assert [(part.axes[0].cells, part.axes[0].order) for part in finer.by_field.values()] == [
        (40, 1.6),
        (40, 1.9),
        (40, 2),
    ]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"species": {"x": {}}}, "species.x: x has a meaning already"),
        ({"species": {"a b": {}}}, "cannot be used in a formula"),
        ({"species": {}}, "give 1 to 100"),
        ({"species": {"k": {}}, "parameters": {"k": 1}}, "a parameter has this name too"),
        ({"species": {"a": {"reaction": "-u"}}}, "species.a.reaction: "),
        ({"species": {"a": {"order": 2}}}, "it belongs to an axis"),
        ({"species": {"a": {"x": {"cells": 2}}}}, "all species share one grid"),
        ({"species": {"a": {"x": {"boundary": "periodic"}}}}, "for all species or for none"),
        ({"species": {"a": {"mobile": False, "x": {"order": 2}}}}, "has no transport"),
        ({"species": {"a": {}}, "initial": 1}, "initial: with species, each has its own"),
        ({"species": {"a": {"initial": "1/x"}}}, "species.a.initial: it is inf"),
        ({"species": {"a": {"reaction": "log(b)"}, "b": {}}}, "species.a.reaction: it is -inf"),
        ({"memory": {"rates": [1, 2], "capacities": [1]}}, "2 rates and 1 capacities"),
        ({"memory": {"order": 1, "capacity": 1}}, "give retardation instead"),
        ({"memory": {"rates": -1, "capacities": 1}}, "memory.rates: -1 is negative"),
        ({"memory": {"rates": 1, "capacities": 1e308}}, "is too large"),
        (
            {"species": {"a": {"reaction": "1e15 * (b - a)"}, "b": {"reaction": "1e15 * (a - b)"}}},
            "a and b exchange over",
        ),
        ({"memory": 3}, "is not a table"),
    ],
)
def test_mistakes_are_named(keys, message):
    with pytest.raises(pf.InputError, match=message):
        solve(pf.Problem(BOX, **keys), 1, 1)


@pytest.mark.filterwarnings("error::parfrac.ParfracWarning")
def test_a_parent_that_is_spent_casts_no_doubt_on_its_daughter():
    x = pf.Axis((0, 12), 120, 1.8, d_left=0.1, velocity=1, boundary=[{"inflow": 0}, "outflow"])
    species = {"a": {"initial": "exp(-(x-3)^2)", "reaction": "-50*a"}, "b": {"reaction": "50*a"}}
    summary = pf.solve(pf.Problem(x, species=species), 5, 25).summary
    assert summary["estimated_error"] == summary["estimated_species_errors"]["b"] < 0.05
