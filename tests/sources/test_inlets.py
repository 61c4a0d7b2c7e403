"""Value and inflow ends in runs: constants, orders, and the fast ways against the plain one."""

import math
import pickle

import numpy as np
import pytest
from oracles import orders
from support import assert_same_budget

import parfrac as pf
from parfrac.schemes.registry import SCHEMES

pytestmark = pytest.mark.filterwarnings("ignore:.*(will ring|first order only|Peclet)")


def box(dimension, level, cells=6, **keys):
    """Every kind of end that something crosses, and inlets that meet in edges and corners."""
    value, inflow = {"value": level}, {"inflow": level}
    axes = [
        {"order": 1.5, "d_left": 0.4, "d_right": 0.1, "velocity": 0.3, "boundary": [inflow, value]},
        {"order": 1.8, "riesz": "0.2 + y / 4", "velocity": -0.2, "boundary": ["outflow", value]},
        {"order": 1.3, "d_right": 0.3, "tempering": 2, "boundary": value},
    ]
    return [pf.Axis((0, 1), cells + i, **axis | keys) for i, axis in enumerate(axes[:dimension])]


def solved(problem, **options):
    return pf.solve(problem, **{"end": 1, "steps": 8, "estimate": False} | options)


@pytest.mark.parametrize(
    ("scheme", "dimension"), [(name, d) for name, s in SCHEMES.items() for d in s.dimensions]
)
def test_a_constant_box_stays_constant(scheme, dimension):
    result = solved(pf.Problem(box(dimension, 2.5), 2.5), scheme=scheme, allow_unstable=True)
    np.testing.assert_allclose(
        result.gather(), 2.5, rtol=2e-12 if scheme != "exponential" else 1e-10
    )


@pytest.mark.parametrize(
    "keys",
    [
        {"stencil": "grunwald"},
        {"stencil": "fourth-order", "boundary": {"value": 2.5}, "tempering": 0},
    ],
)
def test_it_does_so_with_the_other_stencils_and_in_single_precision(keys):
    problem = pf.Problem(box(3, 2.5, **keys), 2.5)
    np.testing.assert_allclose(solved(problem).gather(), 2.5, rtol=1e-12)
    np.testing.assert_allclose(solved(problem, precision="single").gather(), 2.5, rtol=1e-5)


def test_it_does_so_on_a_long_line():
    ends = [{"value": 1}, "outflow"]
    axis = pf.Axis((0, 1), 20000, 1.7, d_left=0.02, d_right=0.01, velocity=1, boundary=ends)
    np.testing.assert_allclose(solved(pf.Problem(axis, 1), steps=3).gather(), 1, rtol=1e-9)


def test_a_value_of_0_is_an_absorbing_end():
    def field(end):
        x, *others = box(3, "1 + t")
        others = [pf.Axis(a.range, a.cells, a.order, riesz=0.2, boundary=end) for a in others]
        return solved(pf.Problem([x, *others], "x + y", "z", reaction="-u")).gather()

    np.testing.assert_allclose(field({"value": 0}), field("absorbing"), atol=1e-13)


def test_the_first_problem_of_meerschaert_scheffler_and_tadjeran():
    """The figures are from an independent Crank-Nicolson program."""
    for cells, error in {10: 1.823e-3, 15: 1.168e-3, 20: 8.645e-4, 25: 6.849e-4}.items():
        axis = pf.Axis(
            (0, 1), cells, 1.8, d_left="gamma(2.2) * x^2.8 / 6", stencil="grunwald",
            boundary=["absorbing", {"value": "exp(-t)"}],
        )  # fmt: skip
        for source in ("-(1 + x) * exp(-t) * x^3", "from-exact"):
            result = solved(pf.Problem(axis, source=source, exact="exp(-t) * x^3"), steps=cells)
            assert result.summary["max_error"] == pytest.approx(error, rel=1e-3)


@pytest.mark.parametrize(
    ("exact", "far_end", "keys"),
    [
        ("cos(t) * (2 + x^3 * (1 - x)^3 * 30)", {"value": "from-exact"}, {"riesz": 0.3}),
        ("exp(-t) * (1 + x^4)", {"value": "2 * exp(-t)"}, {"d_left": 0.3, "tempering": 1}),
        ("cos(t) * (1 + 5 * x^4 - 4 * x^5)", "outflow", {"d_left": 0.3}),
    ],
)
def test_solutions_that_are_not_0_at_the_ends_converge(exact, far_end, keys):
    least = 1.5 if far_end == "outflow" else 1.85  # a flow through that end gives the order, 1.6

    def error(cells):
        axis = pf.Axis(
            (0, 1), cells, 1.6, velocity=0.5, boundary=[{"value": exact}, far_end], **keys
        )
        problem = pf.Problem(axis, source="from-exact", exact=exact)
        return solved(problem, steps=cells).summary["max_error"]

    assert min(orders([error(cells) for cells in (32, 64, 128)])) > least


@pytest.mark.parametrize(
    ("end", "message"),
    [("absorbing", "from-exact"), ({"value": 1}, "off the value"), ("outflow", "its slope")],
)
def test_a_solution_that_breaks_an_end_is_refused(end, message):
    axis = pf.Axis((0, 1), 8, 1.6, riesz=1, boundary=["absorbing", end])
    with pytest.raises(pf.InputError, match=f"breaks the boundary condition.*{message}"):
        solved(pf.Problem(axis, source="from-exact", exact="x * (1 + t)"))


@pytest.mark.parametrize(
    ("scheme", "dimension", "decay", "angle"),
    [("factored", 2, 2, "abs(S)"), ("factored", 3, 2, "S"), ("douglas", 3, 0, "S")],
)
def test_values_that_change_keep_second_order_up_to_the_edges(scheme, dimension, decay, angle):
    """With abs, time and space do not come apart."""
    angle = angle.replace("S", " + ".join("xyz"[:dimension]) + " + 2 * t")
    level, source = f"exp(-({angle}))", f"({decay - 2 - dimension}) * exp(-({angle.strip('abs')}))"
    axes = [pf.Axis((0, 1), 12, 2, riesz=1, boundary={"value": level})] * dimension
    problem = pf.Problem(
        axes, source=source, exact=level, reaction=f"-{decay} * u" if decay else None
    )
    fields = [
        solved(problem, steps=steps, scheme=scheme, end=0.5).gather() for steps in (8, 16, 32)
    ]
    # The order in a corner nears 2 slowly. Without the edges' terms it is below 1.
    assert orders(np.abs(np.diff(fields, axis=0)).reshape(2, -1).max(axis=1))[0] > 1.65


@pytest.mark.parametrize(
    ("scheme", "dimension"),
    [("factored", 1), ("exponential", 1), pytest.param("factored", 3, marks=pytest.mark.mpi)],
)
def test_leaps_give_the_field_the_probes_and_the_budget_of_steps(scheme, dimension):
    level = "(1 + x + z)" if dimension > 1 else "1"
    problem = pf.Problem(box(dimension, f"{level} * (t < 0.33) + t"), source=1, reaction="-u")
    probes = {"beside": [0.95, 0.97, 0.05][:dimension], "on": [1, 0.5, 0.5][:dimension]}
    options = {"scheme": scheme, "steps": 50, "probes": probes, "probes_every": 0.04}
    leaping, stepping = (solved(problem, skip=skip, **options) for skip in (True, False))
    np.testing.assert_allclose(leaping.gather(root=None), stepping.gather(root=None), atol=1e-10)
    assert_same_budget(leaping.summary["budget"], stepping.summary["budget"], 1e-9)
    rows = solved(problem, scheme=scheme, steps=50, probes=probes).diagnostics
    for name in probes:
        np.testing.assert_allclose(leaping.probes[name], rows[name][::2], atol=1e-10)
    times = leaping.probes["time"]
    np.testing.assert_allclose(
        leaping.probes["on"], (2.5 if dimension > 1 else 1) * (times < 0.33) + times
    )


@pytest.mark.parametrize("scheme", ["factored", "exponential"])
def test_a_level_is_the_same_however_it_is_given(scheme):
    def field(level):
        return solved(pf.Problem(box(3, level, 3)), scheme=scheme, steps=4).gather(root=None)

    ramp = field("2 * min(t, 0.3)")
    for level in ([[0, 0], [0.3, 0.6], [1, 0.6]], lambda t: 2 * t if t < 0.3 else 0.6):
        np.testing.assert_allclose(field(level), ramp, atol=1e-9)
    patch = field("(x + y * z) * (t > 0.25)")
    for level in ("abs(x + y * z) * (t > 0.25)", lambda x, y, z, t: (x + y * z) * (t > 0.25)):
        np.testing.assert_allclose(field(level), patch, atol=1e-9)
    if scheme == "factored":
        np.testing.assert_allclose(field("abs((x + y * z) * (t > 0.25))"), patch, atol=1e-9)


@pytest.mark.parametrize("level", ["t < 0.33", "abs((t < 0.33) * (y + 1) / 1.5)"])
def test_an_inflow_releases_the_velocity_times_its_level(level):
    x = pf.Axis(
        (0, 1),
        9,
        1.4,
        riesz=1,
        velocity="2 - 2 * x",
        form="flux",
        boundary=[{"inflow": level}, "reflecting"],
    )
    y = pf.Axis((0, 1), 5, 2, riesz=1, boundary="reflecting")
    summary = solved(pf.Problem([x, y], retardation=3)).summary
    assert summary["budget"]["released"] == pytest.approx(0.66, rel=1e-10)
    assert summary["mass"] == pytest.approx(0.22, rel=1e-10)


def test_decay_counts_the_half_cell_at_a_value_end():
    """At the steady state cosh(x) / cosh(1), tanh(1) comes in and decays in each unit of time."""
    axis = pf.Axis((0, 1), 40, 2, riesz=1, boundary=["outflow", {"value": 1}])
    budget = solved(pf.Problem(axis, "cosh(x) / cosh(1)", reaction="-u")).summary["budget"]
    assert budget["released"] == 0
    assert [budget["reacted"], -budget["left"]] == pytest.approx([math.tanh(1)] * 2, rel=3e-4)


def test_a_tolerance_is_held():
    problem = pf.Problem(box(2, "(t < 0.4) * (1 + x)"))
    exact = solved(problem, scheme="exponential").gather()
    found = solved(problem, steps=None, tolerance=1e-3, scheme="factored").gather()
    assert np.abs(found - exact).sum() < 1e-3 * np.abs(exact).sum()


def test_a_resumed_run_must_have_the_same_ends_and_retardation(here):
    def run(level, end, retardation=2):
        problem = pf.Problem(box(2, level), retardation=retardation)
        return solved(problem, end=end, steps=None, step=0.1, output="out", resume=True)

    run("sin(t)", 0.5)
    with pytest.raises(pf.InputError, match=r"x\.boundary\.0\.inflow was sin"):
        run("cos(t)", 1)
    with pytest.raises(pf.InputError, match="retardation was 2"):
        run("sin(t)", 1, 3)
    whole = solved(pf.Problem(box(2, "sin(t)"), retardation=2), steps=10)
    np.testing.assert_allclose(run("sin(t)", 1).gather(), whole.gather(), atol=1e-13)


@pytest.mark.mpi
def test_a_pattern_that_moves_is_a_sum_of_fixed_ones_even_after_pickling():
    hidden = pickle.loads(pickle.dumps(pf.Problem(box(3, lambda x, y, t: abs(x + y + t)))))
    found, wanted = (
        solved(p, steps=4).gather(root=None) for p in (hidden, pf.Problem(box(3, "x + y + t")))
    )
    np.testing.assert_allclose(found, wanted, atol=1e-12)
