"""`end = "steady"`, against dense solves, closed forms and long runs."""

import functools
import math

import numpy as np
import oracles
import pytest
from support import AXES, small_problem, steady

import parfrac as pf


@pytest.mark.parametrize("rate", ["0.4", "-x - z^2", "-9 * (x * z > 0.9)"])
def test_it_is_the_solution_of_the_dense_system(rate):
    problem = small_problem(source="cos(x * y + z)", reaction=f"({rate}) * u + y")
    x, y, z = (grid.ravel() for grid in np.meshgrid(*map(oracles.interior, AXES), indexing="ij"))
    rates = {"0.4": 0.4 + 0 * x, "-x - z^2": -x - z**2}.get(rate, -9 * (x * z > 0.9))
    eyes = [np.eye(n) for n in problem.unknowns]
    matrix = np.diag(rates) + sum(
        functools.reduce(np.kron, [*eyes[:i], oracles.line_matrix(axis), *eyes[i + 1 :]])
        for i, axis in enumerate(AXES)
    )
    wanted = np.linalg.solve(matrix, -np.cos(x * y + z) - y)
    result = steady(problem)
    np.testing.assert_allclose(
        result.gather(root=None)[1:-1, 1:-1, 1:-1].ravel(), wanted, atol=2e-9
    )
    cell = math.prod(axis.spacing for axis in problem.axes)
    budget = result.summary["budget"]
    made = cell * (np.cos(x * y + z) + y + rates * wanted).sum()
    assert budget["released"] - budget["reacted"] == pytest.approx(made) == budget["left"]


@pytest.mark.parametrize(("cells", "error"), [(100, 5e-5), (20000, 1e-8)])
def test_a_column_with_decay(cells, error):
    axis = pf.Axis((0, 1), cells, 2, riesz=1, boundary=["outflow", {"value": 1}])
    result = steady(pf.Problem(axis, 7, reaction="-4 * u", retardation=3))
    np.testing.assert_allclose(result.gather(), np.cosh(2 * axis.nodes) / np.cosh(2), atol=error)
    assert result.summary["budget"]["reacted"] == pytest.approx(2 * math.tanh(2), rel=4 * error)


@pytest.mark.parametrize("cells", [30, 512])
def test_a_closed_box_keeps_its_mass_or_fills_up(cells):
    axis = pf.Axis((0, 1), cells, 2, riesz=1, boundary="reflecting")
    found = steady(pf.Problem(axis, "6 * x", lambda x, t: np.cos(np.pi * np.asarray(x)))).gather()
    np.testing.assert_allclose(
        found, 3 + np.cos(np.pi * axis.nodes) / np.pi**2, atol=0.1 / cells**2
    )
    with pytest.raises(pf.ParfracError, match="no steady state: what is put in"):
        steady(pf.Problem(axis, source="cos(pi * x) + 1e-4"))


@pytest.mark.parametrize("cells", [30, 514])
def test_without_a_source_an_open_box_empties(cells):
    assert not steady(pf.Problem(pf.Axis((0, 1), cells, 1.5, riesz=1), 1)).gather().any()


@pytest.mark.filterwarnings("ignore:the flow runs into")
def test_a_long_line_settles_even_if_mass_must_leave_against_the_flow():
    x = pf.Axis((0, 1), 514, 2, riesz=1, velocity=10, boundary=[{"value": 1}, "reflecting"])
    np.testing.assert_allclose(steady(pf.Problem(x)).gather(), np.exp(10 * x.nodes), rtol=1e-3)


@pytest.mark.parametrize(
    ("axis", "equation", "settles"),
    [
        ({"boundary": "absorbing"}, {"reaction": "10.5 * u"}, False),
        ({"boundary": "absorbing"}, {"reaction": "9 * u + 1"}, True),
        ({"boundary": [{"inflow": 1}, "reflecting"], "velocity": 1}, {}, False),
        ({}, {"source": "x"}, False),
        ({}, {"source": "x", "reaction": "-u"}, True),
        ({}, {"point_sources": [{"position": [0.5], "rate": 1}]}, False),
        ({}, {"point_sources": [{"position": [0.5], "rate": 1}], "source": -1}, True),
    ],
)
def test_check_foresees_that_there_is_none(axis, equation, settles):
    x = pf.Axis((0, 1), 8, 2, riesz=1, **{"boundary": "reflecting"} | axis)
    refusal = pf.check(pf.Problem(x, **equation), end="steady").refusal
    assert refusal is None if settles else "no steady state" in str(refusal)


def test_it_is_where_a_long_run_ends_and_has_an_estimate(here):
    x = pf.Axis(
        (0, 4), 32, 1.7, d_left=0.3, velocity=1, boundary=[{"inflow": "exp(-y^2)"}, "outflow"]
    )
    y = pf.Axis((-3, 3), 24, 1.9, riesz=0.1, boundary="reflecting")
    problem = pf.Problem([x, y], point_sources=[{"position": [1, 1], "rate": 0.1}])
    late = pf.solve(problem, end=300, steps=1, scheme="exponential", estimate=False).gather()
    result = steady(problem, output="out", steps=7, every=0.3, estimate=True)
    np.testing.assert_allclose(pf.open("out")[-1][...], late, atol=1e-9)
    assert result.summary["estimated_time_error"] == 0 < result.summary["estimated_error"] < 0.05
    np.testing.assert_allclose(steady(problem, precision="single").gather(), late, atol=1e-5)
    assert "steady state" in str(pf.check(problem, end="steady"))


@pytest.mark.parametrize(
    ("axis", "equation", "message"),
    [
        ({}, {"reaction": "10.5 * u"}, "grows for ever"),
        ({"riesz": 0, "velocity": 1, "boundary": "periodic"}, {}, "still moves"),
        ({}, {"reaction": "-u^2"}, "not linear in u"),
        ({}, {"reaction": lambda u: -math.fsum([u])}, "cannot be seen to be linear"),
        ({}, {"source": "x * (t < 5)"}, "source, which changes in time"),
        ({}, {"source": lambda x, t: 1 if t < 500 else 0}, "source, which changes in time"),
        ({"boundary": {"value": "t"}}, {}, "x.boundary.0.value, which changes"),
        ({"boundary": {"value": [[0, 1], [9, 1]]}}, {}, "a table"),
        ({"riesz": "1 + t"}, {}, "riesz, which changes in time"),
    ],
)
@pytest.mark.filterwarnings("ignore:the cell Peclet")
def test_refusals(axis, equation, message):
    problem = pf.Problem(pf.Axis((0, 1), 8, 2, **{"riesz": 1} | axis), "x", **equation)
    with pytest.raises(pf.InputError, match=message):
        steady(problem)


@pytest.mark.mpi
def test_a_chain_of_species_settles_in_the_order_in_which_they_feed():
    """With a'' = 4 a and b'' = b - 4 a, both 1 at the far end."""
    x = pf.Axis((0, 1), 60, 2, riesz=1, boundary=["outflow", {"value": 1}])
    species = {"b": {"reaction": "4 * a - b", "retardation": 2}, "a": {"reaction": "-4 * a"}}
    result = steady(pf.Problem([x, pf.Axis((0, 1), 6, 2, boundary="periodic")], species=species))
    a, slow = np.cosh(2 * x.nodes) / np.cosh(2), np.cosh(x.nodes) / np.cosh(1)
    found = result.gather(root=None, species="b")[:, 3]
    np.testing.assert_allclose(found, (7 * slow - 4 * a) / 3, atol=2e-4)
    leaving = result.summary["species"]["b"]["budget"]["left"]
    assert leaving == pytest.approx((8 * math.tanh(2) - 7 * math.tanh(1)) / 3, rel=2e-3)


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [("-a", "a", "neither decays nor leaves"), ("b^2 - a", "a - b", "not linear in b")],
)
def test_species_that_cannot_settle_are_refused(a, b, message):
    species = {"a": {"initial": 1, "reaction": a}, "b": {"reaction": b}}
    with pytest.raises(pf.InputError, match=message):
        steady(pf.Problem(pf.Axis((0, 1), 8, 2, riesz=1, boundary="reflecting"), species=species))


def test_it_converges_at_second_order():
    axis = pf.Axis((0, 1), 10, 2, riesz=1, boundary=["outflow", {"value": 1}])
    problem = pf.Problem(axis, reaction="-u", exact="cosh(x) / cosh(1)")
    assert pf.converge(problem, end="steady")[-1].max_order == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize("key", [{"scheme": "nonsense"}, {"steps": -3}, {"every": "soon"}], ids=str)
def test_the_keys_of_time_are_checked_though_they_are_ignored(key):
    problem = pf.Problem(pf.Axis((0, 1), 8, 2, riesz=1), source=1)
    with pytest.raises(pf.InputError, match=next(iter(key))):
        pf.solve(problem, "steady", **key)
