"""Uneven nodes: the matrix against high precision and closed forms, and the recurrence."""

import itertools
import math
import pickle
from dataclasses import replace
from decimal import Decimal, localcontext

import numpy as np
import oracles
import pytest
from support import steady, write_case

import parfrac as pf
from parfrac.lines.dense import line_matrix

pytestmark = pytest.mark.filterwarnings("ignore::parfrac.ParfracWarning")

ENDS = ["absorbing", "reflecting", "outflow", {"value": 1}, {"transfer": 2, "value": 1}]


def random_nodes(seed, cells, jump=3):
    nodes = np.append(0, np.cumsum(jump ** np.random.default_rng(seed).random(cells)))
    return nodes / nodes[-1]


def field(problem, end, steps, **options):
    return pf.solve(problem, end, steps, estimate=False, **options).gather()


def left_derivative(nodes, order):
    """Differences of the exact fractional integral of each hat, in 60 digits."""
    with localcontext() as context:
        context.prec = 60
        x, power = np.array([Decimal(at) for at in nodes]), 3 - Decimal(order)
        ramps, gaps = np.maximum(x[:, None] - x, Decimal(0)) ** power, np.diff(x)
        integrals = np.diff(np.diff(ramps, axis=1) / gaps, axis=1)
        fluxes = np.diff(integrals, axis=0) / gaps[:, None]
        matrix = np.diff(fluxes, axis=0) / ((gaps[1:] + gaps[:-1]) / 2)[:, None]
    return matrix.astype(float) / math.gamma(4 - order)


@pytest.mark.parametrize("order", [1.001, 1.3, 1.8, 1.9999])
@pytest.mark.parametrize("nodes", [random_nodes(0, 14, 10), np.append(0, 3.0 ** np.arange(-20, 1))])
def test_every_entry_keeps_its_digits(order, nodes):
    left = left_derivative(nodes, order)
    right = left_derivative(-nodes[::-1], order)[::-1, ::-1]
    for key, wanted in (("d_left", left), ("d_right", right)):
        ours = line_matrix(pf.Axis.from_nodes(nodes, order, **{key: 1}))
        assert np.abs(ours - wanted).max() < 1e-10 * np.abs(wanted).max()
        if key == "d_left":
            np.testing.assert_allclose(ours, wanted, rtol=1e-7)


@pytest.mark.parametrize("ends", list(itertools.product(ENDS, repeat=2)), ids=str)
@pytest.mark.parametrize("order", [1.4, 2])
def test_nearly_even_nodes_give_nearly_the_even_matrix(ends, order):
    even = pf.Axis((0, 1), 12, order, d_left=1, d_right=0.4, velocity=-3, boundary=ends)
    nearly = replace(even, cluster={"at": [0.3], "ratio": 1 + 1e-7})
    gap = np.abs(line_matrix(nearly) - line_matrix(even)).max()
    assert 0 < gap < 1e-5 * np.abs(line_matrix(even)).max()


def test_even_nodes_give_the_even_axis():
    assert pf.Axis.from_nodes(np.arange(31) / 10, 1.5, riesz=1) == pf.Axis((0, 3), 30, 1.5, riesz=1)


def test_grading_resolves_a_singular_steady_state():
    s = np.linspace(0, 1, 65) ** 2 / 2
    x = np.concatenate([s, 1 - s[-2::-1]])
    u = steady(pf.Problem(pf.Axis.from_nodes(x, 1.3, riesz=1), source=1)).gather()
    assert np.abs(u - (x * (1 - x)) ** 0.65 / math.gamma(2.3)).max() < 1e-4


@pytest.mark.parametrize("tempering", [0, 0.7, 15])
def test_a_plume_converges_at_second_order(tempering):
    keys = {"order": 1.5, "d_left": 0.3, "d_right": 0.1, "velocity": 0.5, "tempering": tempering}
    errors = []
    for cells in (200, 400):
        axis = pf.Axis((-300, 300), cells, cluster={"at": 0.5, "ratio": 200}, **keys)
        u = field(pf.Problem(axis, "exp(-x^2)"), 1, 1, scheme="exponential")
        near = np.abs(axis.nodes) < 8
        errors.append(np.abs(u[near] - oracles.free_space(keys, axis.nodes[near], 0, 1)).max())
    assert errors[1] < 1e-3 and oracles.orders(errors)[0] > 1.7


@pytest.mark.parametrize("seed", range(12))
def test_random_nodes_between_walls_keep_the_mass_and_grow_no_mode(seed, override):
    chance = np.random.default_rng(seed)
    keys = {"d_left": chance.random(), "d_right": f"{seed % 3} * x", "tempering": 3 * (seed % 2)}
    nodes, order = random_nodes(seed, 60, 10), chance.uniform(1.05, 2)
    axis = pf.Axis.from_nodes(nodes, order, boundary="reflecting", form="flux", **keys)
    assert np.linalg.eigvals(line_matrix(axis)).real.max() < 1e-9
    override(stores_no_inverses=True)
    for given in (axis, replace(axis, d_left="1 + x * t")):
        u = field(pf.Problem(given, "1 + cos(9 * x)"), 0.02, 10)
        masses = [oracles.trapezoid(each, nodes) for each in (u, 1 + np.cos(9 * nodes))]
        assert masses[0] == pytest.approx(masses[1], rel=1e-12)


@pytest.mark.parametrize("way", ["sweeps_always_pay", "keeps_varying", "avoids_compiled"])
@pytest.mark.parametrize("ends", list(itertools.product(ENDS, repeat=2)), ids=str)
def test_the_recurrence_equals_the_matrix(way, ends, override):
    seed = len(str(ends)) + len(way)
    keys = {"d_left": 0.3, "d_right": "0.1 + x", "velocity": 0.2, "tempering": 2 * (seed % 2)}
    order = 2 if seed % 7 == 0 else 1.1 + seed % 9 / 10
    axis = pf.Axis.from_nodes(random_nodes(seed, 70), order, boundary=ends, form="flux", **keys)
    low, high = (int(end != "absorbing") for end in ends)
    initial = f"{low} * (1 - x) + {high} * x + sin(pi * x)^4 * cos(7 * x)"
    options = {"skip": False}
    wanted = field(pf.Problem(axis, initial), 0.002, 2, compress=False, **options)
    override(**{way: True}, stores_no_inverses=True)
    if way != "sweeps_always_pay":
        override(keeps_varying=True)
        axis = replace(axis, d_left="0.3 + 0 * t * x + 1e-300 * t")
    assert np.abs(field(pf.Problem(axis, initial), 0.002, 2, **options) - wanted).max() < 2e-8


def test_places_and_data_on_uneven_nodes(here):
    x, y = (
        pf.Axis.from_nodes(random_nodes(1, 9), 2),
        pf.Axis((0, 2), 8, 2, cluster={"at": 0, "ratio": 4}),
    )
    x, y = (replace(axis, boundary="reflecting") for axis in (x, y))
    cells = np.random.default_rng(0).random((9, 8))
    well = {"position": [0.33, 0.7], "rate": 2}
    for problem, mass in (
        (
            pf.Problem([x, y], {"values": cells, "at": "cells"}),
            np.diff(x.nodes) @ cells @ np.diff(y.nodes),
        ),
        (pf.Problem([x, y], point_sources=[well]), 2),
    ):
        result = pf.solve(problem, 1, 1, estimate=False)
        assert oracles.trapezoid(result.gather(), x.nodes, y.nodes) == pytest.approx(mass)
    assert [result.diagnostics[f"centre_{name}"][-1] for name in "xy"] == pytest.approx([0.33, 0.7])
    result = pf.solve(
        pf.Problem([x, y], "x + 3 * y"), 1, 1, probes={"a": [0.41, 1.3]}, output="run"
    )
    assert result.probes["a"][-1] == pytest.approx(4.31)
    assert np.array_equal(pf.open("run").coordinates["x"], x.nodes)
    assert np.array_equal(pickle.loads(pickle.dumps(result)).gather(), result.gather())
    again = pf.Problem([x, y], {"file": sorted(here.glob("run/snapshot*"))[-1]})
    assert np.allclose(field(again, 1, 1), result.gather())
    other = pf.Problem(
        [pf.Axis.from_nodes(random_nodes(2, 9), 2, boundary="reflecting"), y], "x + 3 * y"
    )
    with pytest.raises(pf.InputError, match="nodes"):
        pf.solve(other, 2, 2, probes={"a": [0.41, 1.3]}, output="run", resume=True)


@pytest.mark.parametrize(
    "nodes", ["[0, 0.1, 0.3, 0.7]", '{ file = "x.csv" }', '{ file = "x.npy" }']
)
def test_a_case_file_lists_its_nodes(nodes, here):
    (here / "x.csv").write_text("0\n0.1\n0.3\n0.7\n")
    np.save("x.npy", [0, 0.1, 0.3, 0.7])
    case = write_case(f"[x]\nnodes = {nodes}\norder = 1.5\n[time]\nend = 1\nsteps = 1\n")
    assert pf.load(case).problem.axes[0].nodes.tolist() == [0, 0.1, 0.3, 0.7]


@pytest.mark.parametrize(
    ("nodes", "keys", "words"),
    [
        ([0, 1, 1, 2], {}, "each once"),
        ([0, 2, 1, 3], {}, "rising"),
        ([0, 1], {}, "3 nodes"),
        ([0, 1, 20], {}, "factor of 19"),
        ([0, 1, 3], {"cells": 4}, "one or the other"),
        ([0, 1, 3], {"stencil": "grunwald"}, "needs even nodes"),
    ],
)
def test_bad_nodes_are_refused(nodes, keys, words):
    with pytest.raises(pf.InputError, match=words):
        pf.Axis.from_nodes(nodes, 1.5, **keys)


@pytest.mark.parametrize(
    "cluster", [{"at": [2], "ratio": 3}, {"at": 0, "ratio": 1e6}, {"at": 0, "ratio": 0.5}]
)
def test_a_bad_cluster_is_refused(cluster):
    with pytest.raises(pf.InputError, match="cluster"):
        pf.Axis((0, 1), 4, 1.5, cluster=cluster)


def test_a_cluster_has_its_ratio():
    gaps = np.diff(pf.Axis((0, 100), 400, 1.5, cluster={"at": [0, 40], "ratio": 8}).nodes)
    assert gaps.max() / gaps.min() == pytest.approx(8, rel=0.02) and gaps[0] < 1.001 * gaps.min()
