"""Wider boxes, other grids, and converge with a tolerance."""

import csv
import io
from dataclasses import replace

import numpy as np
import oracles
import pytest
from support import write_case

import parfrac as pf
from parfrac.problem.regridding import regridded

RIVER = {"range": (-10, 50), "order": 1.5, "d_right": 1, "velocity": 1}
RIVER_CASE = """
[x]
range = [-10, 50]
cells = 120
order = 1.5
d_right = 1
velocity = 1
[equation]
initial = "exp(-x^2)"
[time]
end = 70
steps = 70
[output]
probes = { "far, far" = [40] }
"""


def test_a_box_that_cuts_off_a_rivers_tail_is_found_out(command):
    truth = oracles.free_space(RIVER, np.array([40.0]), 0, 70)[0]
    case = write_case(RIVER_CASE)
    assert 'use boundary = "open"' in command("run", case).out
    done = command("converge", case, "--refine=box", "--format=csv", "--plot", "box.png")
    rows = list(csv.DictReader(io.StringIO(done.out)))
    assert [row["x"] for row in rows] == ["-10 to 50", "-40 to 80", "-100 to 140"]
    first, _, last = (float(row["far, far"]) for row in rows)
    assert first < 0.8 * truth and last == pytest.approx(truth, rel=0.01)
    assert float(rows[2]["far, far_change"]) == pytest.approx(1 - first / truth, abs=0.01)


@pytest.mark.parametrize(
    "initial", ["exp(-4 * (x^2 + y^2))", lambda x, y: np.exp(-4 * (x**2 + y**2)), "array"]
)
def test_the_change_is_that_between_two_runs(initial):
    def problem(high, cells, initial):
        x = pf.Axis((-3, high), cells, 1.6, d_left=0.3, boundary=["reflecting", "absorbing"])
        y = pf.Axis((-3, 3), 20, 1.8, riesz=0.2, boundary="periodic")
        if initial == "array":
            initial = np.exp(-4 * (x.nodes[:, None] ** 2 + y.nodes**2))
        return pf.Problem([x, y], initial)

    narrow, wide = problem(3, 20, initial), problem(9, 40, "exp(-4 * (x^2 + y^2))")
    study = pf.converge(narrow, 4, 1, scheme="exponential", refine="box", levels=2)
    ours, theirs = (
        pf.solve(p, 4, 1, scheme="exponential", estimate=False).gather()[:20, :20]
        for p in (narrow, wide)
    )
    widths = np.array([0.5, *[1] * 19])
    change = (widths @ np.abs(ours - theirs)).sum() / (widths @ np.abs(theirs)).sum()
    assert study[1].ranges == ((-3, 9), (-3, 3)) and change > 1e-3
    assert study[1].field_change == pytest.approx(change, rel=1e-8)
    assert f"{100 * change:.3g} %" in str(study) and r"\%" in study.table("latex")


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (pf.Problem(pf.Axis((0, 1), 8, 2, riesz=1, boundary="periodic"), 1), "no end is absorbing"),
        (pf.Problem(pf.Axis((0, 1), 8, 2), exact="x * (1 - x)", source="from-exact"), "this box"),
    ],
)
def test_a_box_that_cannot_be_widened(problem, words):
    with pytest.raises(pf.InputError, match=words):
        pf.converge(problem, 1, 1, refine="box")


def test_a_spike_keeps_its_mass_on_a_coarser_grid():
    spike = np.zeros((31, 22))
    spike[13, 9] = 1
    axes = [pf.Axis((0, 1), 30, 2), pf.Axis((0, 2), 21, 2, boundary="periodic")]
    masses = [
        pf.solve(problem, 1, 1, estimate=False).summary["mass"]
        for problem in (pf.Problem(axes, spike), regridded(pf.Problem(axes, spike), [15, 11]))
    ]
    assert masses == pytest.approx([2 / 30 / 21] * 2, rel=1e-3)


def test_converge_tightens_a_tolerance():
    problem = pf.load("table2").problem
    problem = replace(problem, axes=[replace(problem.axes[0], cells=20)])
    study = pf.converge(problem, 1, tolerance=1e-5)
    assert 16 < study[0].steps < study[1].steps < study[2].steps
    assert study[2].max_order == pytest.approx(2, abs=0.15)
    with pytest.raises(pf.InputError, match=r"limit of a tolerance.*fewer levels"):
        pf.converge(problem, 1, tolerance=1e-10, refine="time", levels=12)
