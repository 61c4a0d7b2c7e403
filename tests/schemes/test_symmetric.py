"""Coefficients that vary everywhere, against unsplit solutions and against the plain paths."""

import functools
import itertools
import math
from dataclasses import replace

import numpy as np
import oracles
import pytest
from scipy.integrate import solve_ivp

import parfrac as pf
from parfrac.lines.recurrence import Recurrence

pytestmark = pytest.mark.filterwarnings(
    "ignore:(the cell Peclet|the velocity varies|a step of|the flow (enters|converges))"
)


def solve(problem, end, steps, **options):
    return pf.solve(problem, end=end, steps=steps, estimate=False, **options)


@pytest.fixture(autouse=True)
def on_the_varying_path(override):
    override(keeps_varying=True)


@pytest.fixture(params=["as built", "in NumPy"])
def either_way(request, override):
    override(avoids_compiled=request.param == "in NumPy")


SPANS = [{"range": (0, 1), "cells": n, "order": a} for n, a in ((7, 1.5), (6, 1.8), (8, 1.3))]


def everywhere(axis, kind):
    """A coefficient in x, y, z and t; each of the nine is another."""
    k = 1 + axis + 3 * kind
    return lambda x, y, z, t: (
        0.1 * (kind < 2) + np.sin(k * x + 2 * y - k * z / 2 + 3 * t) * (0.06 if kind < 2 else 0.2)
    )


def bump(x, y, z):
    return np.sin(np.pi * x) * np.sin(np.pi * y) * np.sin(np.pi * z)


def leak(x, y, z, t):
    return np.cos(x * y + z * t)


@functools.cache
def unsplit():
    """The same lines at t = 0.5, integrated all together by Runge-Kutta."""
    grid = np.meshgrid(*map(oracles.interior, SPANS), indexing="ij")
    keys = ("d_left", "d_right", "velocity")
    units = [
        [oracles.line_matrix(span | dict.fromkeys(keys, 0) | {key: 1}) for key in keys]
        for span in SPANS
    ]

    def rate(t, flat):
        u, total = flat.reshape(grid[0].shape), leak(*grid, t)
        for axis, kind in itertools.product(range(3), repeat=2):
            along = np.moveaxis(np.tensordot(units[axis][kind], u, (1, axis)), 0, axis)
            total += everywhere(axis, kind)(*grid, t) * along
        return total.ravel()

    found = solve_ivp(rate, (0, 0.5), bump(*grid).ravel(), "DOP853", rtol=1e-10, atol=1e-12)
    return found.y[:, -1].reshape(grid[0].shape)


def varying_everywhere():
    axes = [
        pf.Axis(
            **span, **{k: everywhere(i, n) for n, k in enumerate(("d_left", "d_right", "velocity"))}
        )
        for i, span in enumerate(SPANS)
    ]
    return pf.Problem(axes, bump, leak)


@pytest.mark.mpi
def test_second_order_to_the_unsplit_solution():
    fields = [solve(varying_everywhere(), 0.5, steps).gather(root=None) for steps in (3, 6)]
    errors = [np.abs(u[1:-1, 1:-1, 1:-1] - unsplit()).max() for u in fields]
    assert oracles.orders(errors) == pytest.approx([2], abs=0.12)
    assert errors[1] < 3e-3


def swirling(form="flux", boundary="reflecting", cells=(9, 8, 7), order=1.6, d=0.01, **equation):
    """A flow without divergence, on the grid too, and dispersion that varies twentyfold."""
    turns = 2 if boundary == "periodic" else 1
    factors = [
        w / (n * math.sin(turns * math.pi / 2 / n)) for w, n in zip((1, 1, -2), cells, strict=True)
    ]
    axes = []
    for name, n, factor in zip("xyz", cells, factors, strict=True):
        waves = "*".join(f"{'sin' if c == name else 'cos'}({turns}*pi*{c})" for c in "xyz")
        spread = f"{d} * exp(1.5 * sin(2*pi*x) * cos(2*pi*(y - z)))"
        keys = {"d_left": spread, "d_right": f"{spread} * (1 + sin(2*pi*z)/2)"}
        axes.append(
            pf.Axis(
                (0, 1),
                n,
                order,
                velocity=f"{factor} * {waves}",
                form=form,
                boundary=boundary,
                **keys,
            )
        )
    return pf.Problem(axes, **{"initial": "exp(-20*((x-.3)^2 + (y-.6)^2 + (z-.5)^2))"} | equation)


@pytest.mark.mpi
def test_any_process_grid_gives_the_answer_of_one_rank(override):
    from mpi4py import MPI

    problem = swirling(porosity="where((x > 0.6) * (y < 0.3), 0, 0.2 + 0.1*x*z)", source="x*y*t")
    ends = [{"value": "y + t"}, "outflow"]
    problem = replace(problem, axes=(replace(problem.axes[0], boundary=ends), *problem.axes[1:]))
    alone = solve(problem, 0.1, 1, comm=MPI.COMM_SELF)
    override(stores_no_inverses=True)
    size = MPI.COMM_WORLD.size
    for grid in {(size, 1), (2, size // 2) if size % 2 == 0 else (1, size)}:
        shared = solve(problem, 0.1, 1, process_grid=grid)
        assert np.abs(shared.gather(root=None) - alone.gather()).max() < 1e-9
        assert shared.summary["budget"] == pytest.approx(alone.summary["budget"], abs=1e-9)


ENDS = [
    "absorbing",
    "periodic",
    "reflecting",
    [{"inflow": "1 + t"}, "outflow"],
    [{"value": 2}, "reflecting"],
    ["outflow", {"value": "1 - t"}],
]


@pytest.mark.parametrize("ends", ENDS, ids=str)
def test_one_line_is_stepped_as_by_the_plain_scheme(ends, override):
    choices = [(1.4, "second-order", 0), (1.7, "grunwald", 2), (2, "second-order", 0)]
    ways = itertools.cycle([False, True])
    for form, (order, stencil, tempering) in itertools.product(("flux", "pointwise"), choices):
        override(stores_no_inverses=next(ways))
        slope = 0 if form == "pointwise" and "reflecting" in ends else 0.5
        keys = {"d_left": 0.02, "d_right": 0.03, "velocity": 1}
        given = {key: f"{size} * (1 + {slope} * x)" for key, size in keys.items()}
        axis = {"stencil": stencil, "boundary": ends, "form": form, "tempering": tempering}
        plain = pf.Problem(pf.Axis((0, 1), 12, order, **given, **axis), "1 + x^2", "x")
        varying = replace(plain, porosity=0.5)
        ours, theirs = (solve(problem, 0.2, 2).gather() for problem in (varying, plain))
        assert np.abs(ours - theirs).max() < 2e-9, (form, order)


@pytest.mark.parametrize("steps", [20, 1])
def test_a_swirl_keeps_the_mass_and_stays_bounded_at_long_steps(steps):
    result = solve(swirling(d=1e-4), 10, steps)
    budget = result.summary["budget"]
    assert budget["remaining"] == pytest.approx(budget["initial"], rel=1e-11)
    assert np.abs(result.gather()).max() < 1


@pytest.mark.parametrize("form", ["flux", "pointwise"])
def test_advection_alone_never_raises_the_sum_of_squares(form):
    problem = swirling(form, "periodic", d=0, initial="cos(40*x*y + 70*z*x)")
    sums = [(solve(problem, end, 2).gather()[1:, 1:, 1:] ** 2).sum() for end in (1e-9, 6)]
    assert sums[1] <= sums[0] * (1 + 1e-9)
    assert form == "pointwise" or sums[1] == pytest.approx(sums[0], rel=1e-9)


@pytest.mark.parametrize(
    ("form", "boundary"),
    [("flux", "periodic"), ("flux", {"value": 1}), ("pointwise", {"value": 1})],
)
def test_a_uniform_field_stays_uniform(form, boundary, either_way):
    assert np.abs(solve(swirling(form, boundary, initial=1), 0.4, 1).gather() - 1).max() < 1e-9


def test_water_that_enters_at_the_level_of_the_field_leaves_it_uniform():
    """The flow enters and leaves by each end of x, and wells take out what y brings."""
    ends = {"form": "flux", "boundary": {"inflow": 3}}
    x = pf.Axis((0, 1), 9, 1.5, d_left="0.1 + x*y", velocity="cos(4*y)", **ends)
    y = pf.Axis((0, 1), 8, 2, riesz=0.1, velocity="x*(0.5 - y)", **ends)
    problem = pf.Problem([x, y], 3, withdrawal="x + y", load="3*y")
    assert np.abs(solve(problem, 1, 2).gather() - 3).max() < 1e-12


def test_meerschaert_in_two_dimensions():
    ends = {"stencil": "grunwald", "boundary": ["absorbing", {"value": "exp(-t) * x^3 * y^3.6"}]}
    for cells, error in ((10, 2.03e-3), (20, 1.03e-3), (40, 5.15e-4)):
        x = pf.Axis((0, 1), cells, 1.8, d_left="gamma(2.2) * x^2.8 * y / 6", **ends)
        y = pf.Axis((0, 1), cells, 1.6, d_left="2 * x * y^2.6 / gamma(4.6)", **ends)
        exact = "exp(-t) * x^3 * y^3.6"
        result = solve(pf.Problem([x, y], source=f"-(1 + 2*x*y) * {exact}", exact=exact), 1, cells)
        assert result.max_error == pytest.approx(error, rel=0.05)


@pytest.mark.parametrize(
    ("exact", "boundary", "order", "least"),
    [
        ("exp(-t) * (x*(1-x))^3 * (y*(1-y))^3", "absorbing", 1.6, 1.9),
        # Where two value ends meet, stiff dispersion costs half an order.
        ("cos(t) * exp(x - y)", {"value": "from-exact"}, 2, 1.4),
    ],
)
def test_a_source_from_the_exact_solution_converges_though_dispersion_is_stiff(
    exact, boundary, order, least
):
    def error(cells):
        keys = {"d_left": "1 + x*y*t", "d_right": "exp(x - y)/2", "velocity": "y - x*t"}
        axis = pf.Axis((0, 1), cells, order, boundary=boundary, **keys)
        problem = pf.Problem([axis, axis], source="from-exact", exact=exact, reaction="-u/2")
        return solve(problem, 0.25, cells // 2).max_error

    assert oracles.orders([error(12), error(24)])[0] > least


def test_inactive_nodes_are_reflecting_walls(either_way):
    """Two rooms in one box behave as two boxes, though the dispersion reaches far."""

    def axes(span, cells):
        keys = {"form": "flux", "boundary": "reflecting"}
        x = pf.Axis(span, cells, 1.4, d_left="0.3 + y", d_right="0.1 + x/50", **keys)
        return [x, pf.Axis((0, 1), 4, 1.7, riesz=0.2, **keys)]

    cells = np.ones((16, 4))
    cells[[0, 7, 8]] = 0
    porosity = {"values": 0.3 * cells, "at": "cells", "axes": "xy"}
    whole = solve(pf.Problem(axes((0, 16), 16), "x + y", porosity=porosity), 2, 2).gather()
    for low, high in ((1, 7), (9, 16)):
        room = solve(pf.Problem(axes((low, high), high - low), "x + y"), 2, 2).gather()
        assert np.abs(whole[low : high + 1] - room).max() < 1e-8
    assert not whole[[0, 8]].any()


@pytest.mark.parametrize("reaction", ["-0.3*u", "-u^2"])
def test_the_porosity_weights_every_mass(reaction):
    keys = {"form": "flux", "boundary": "reflecting", "riesz": "0.1 + x*y"}
    axes = [pf.Axis((0, 1), 10, 1.5, **keys), pf.Axis((0, 1), 8, 2, **keys)]
    well = {"position": [0.33, 0.5], "rate": "2*t"}
    pulse = {"position": [0.7, 0.2], "mass": 5}
    problem = pf.Problem(
        axes,
        pulse,
        4,
        reaction=reaction,
        point_sources=[well],
        porosity="0.1 + 0.4*x",
        retardation=2,
    )
    result, (x, y) = solve(replace(problem, initial=1), 1, 40), (axis.nodes for axis in axes)
    held = oracles.trapezoid((0.1 + 0.4 * x[:, None]) * result.gather(), x, y)
    budget = result.summary["budget"]
    assert result.summary["mass"] == pytest.approx(held)
    assert (budget["initial"], budget["released"]) == pytest.approx((2 * 0.3, 1 + 4 * 0.3))
    assert budget["left"] == pytest.approx(0, abs=1e-4)
    alone = replace(problem, source=None, reaction=None, point_sources=(), retardation=1)
    assert solve(alone, 0.01, 1).summary["mass"] == pytest.approx(5)


def test_a_source_given_by_cells_keeps_its_mass_on_a_periodic_axis():
    axis = pf.Axis((0, 1), 4, 1.5, riesz=0.1, form="flux", boundary="periodic")
    source = {"values": np.diag([8.0, 0, 0, 0]), "at": "cells", "axes": "xy"}
    u = solve(pf.Problem([axis, axis], source=source, porosity=0.5), 1, 2).gather()
    assert u[:-1, :-1].mean() == pytest.approx(8 / 16)


def layered(**keys):
    x = pf.Axis((0, 1), 12, 1.5, d_left="0.02 + z/20", velocity="where(z < 0.5, 0.3, 0.1)")
    y = pf.Axis((0, 1), 10, 1.8, riesz="0.02 * exp(z)")
    return pf.Problem([x, y, pf.Axis((0, 1), 8, 2, riesz=0.05)], **{"initial": bump} | keys)


def test_layers_share_their_matrices_and_converge(monkeypatch):
    monkeypatch.setattr(Recurrence, "stage", None)
    inverted, invert = [], np.linalg.inv
    monkeypatch.setattr(np.linalg, "inv", lambda m: inverted.append(len(m)) or invert(m))
    fields = [solve(layered(source="x"), 1, steps).gather() for steps in (8, 16, 32)]
    # One for each plane on x and on y, and one for z; the search for ringing makes them again.
    assert sum(inverted) <= 3 * 2 * (7 + 7 + 1)
    gaps = [np.abs(a - b).max() for a, b in itertools.pairwise(fields)]
    assert oracles.orders(gaps) == pytest.approx([2], abs=0.1)


def test_species_memory_and_a_tolerance_take_such_coefficients():
    one = layered(porosity=0.25)
    alone = solve(one, 0.5, 16).gather()
    species = {"a": {"initial": bump, "reaction": "-a"}, "b": {"reaction": "a"}}
    chain = solve(pf.Problem(one.axes, species=species, porosity=0.25), 0.5, 16)
    assert np.abs(chain.gather(species="a") - math.exp(-0.5) * alone).max() < 1e-12
    assert np.abs(chain.gather(species="a") + chain.gather(species="b") - alone).max() < 1e-12
    slowed = replace(
        one, memory={"rates": [1e7], "capacities": [1]}, initial="2*sin(pi*x)*sin(pi*y)*sin(pi*z)"
    )
    assert np.abs(solve(slowed, 1, 32).gather() - alone).max() < 0.02
    assert (
        np.abs(pf.solve(one, end=0.5, tolerance=1e-3, estimate=False).gather() - alone).max() < 1e-3
    )


@pytest.mark.parametrize("problem", [swirling, layered])
def test_single_precision(problem, either_way):
    ours, theirs = (solve(problem(), 0.1, 1, precision=p).gather() for p in ("single", "double"))
    assert 0 < np.abs(ours - theirs).max() < 1e-6


@pytest.mark.parametrize("d", [1, 10, 1000])
def test_stiff_and_rough_lines_are_solved_to_what_their_matrices_give(d, override):
    x = pf.Axis((0, 40), 40, 1.5, riesz=f"{d} * exp(3*sin(x/3 + y)) * 1.5", form="flux")
    # Matrices are stored only for layers of several lines.
    problem = pf.Problem([x, pf.Axis((0, 4), 4, 2), pf.Axis((0, 1), 9, 2)], "sin(pi*x/40)")
    stored = solve(problem, 1, 1).gather()
    override(stores_no_inverses=True)
    assert 0 < np.abs(solve(problem, 1, 1).gather() - stored).max() < 1e-9
