"""Line solves by recurrence, against dense solves and against their plain form in NumPy."""

import itertools
from dataclasses import replace

import numpy as np
import oracles
import pytest
from support import counting

import parfrac as pf
from parfrac.arrays import LowRank
from parfrac.lines import compiled, sweeps
from parfrac.lines.convolutions import shared_system
from parfrac.lines.dense import line_matrix
from parfrac.lines.entries import AFTER, BEFORE, entries_of
from parfrac.lines.exponentials import AT_ANY_STEP, TO_ROUND_OFF
from parfrac.lines.recurrence import Recurrence
from parfrac.lines.solvers import Demand, LongOperator, SweptOperator
from parfrac.lines.states import States
from parfrac.overrides import overriding

pytestmark = pytest.mark.filterwarnings("ignore::parfrac.ParfracWarning")

ENDS = ["absorbing", "reflecting", "outflow", {"value": 1}, {"inflow": 1}]
PAIRS = [*itertools.product(ENDS, repeat=2), *["periodic"] * 4]
SIDES = [["d_left"], ["d_right"], ["d_left", "d_right"], ["riesz"]]
ONE_LINE = np.ones((1, 1, 1))
TWO_SIDED = pf.Axis(
    (0, 1), 37, 1.4, d_left="1 + x", d_right=0.3, velocity=2, form="flux", boundary=ENDS[:3:2]
)


def random_line(seed, ends):
    """An axis, and a step from 1e-4 to 1e5 times that in which u crosses a cell."""
    chance = np.random.default_rng(seed)
    cells = round(2 * 250 ** chance.random())
    order = chance.choice([1.02, 2, *chance.uniform(1.02, 2, 6)])
    form, contrast = chance.choice(["flux", "pointwise"]), chance.choice([1, 10, 1e6])
    if form == "pointwise" and any(end in ("reflecting", ENDS[4]) for end in ends):
        contrast = 1
    keys = {}
    for key in SIDES[chance.integers(4)]:
        wave = np.sin(np.linspace(0, chance.uniform(2, 20), cells + 1) + chance.uniform(0, 7))
        shape = np.sign(wave) if chance.random() < 0.3 else wave
        keys[key] = chance.uniform(0.2, 1) * contrast ** ((shape - 1) / 2)
    # Water may only enter by an inflow end.
    signs = [s for s, end in zip((-1, 1), ends, strict=False) if end != ENDS[4]] or [0]
    peclet = chance.choice([0, 0.1, 1, 1e3]) * chance.choice(signs)
    keys |= {"velocity": peclet, "tempering": chance.choice([0, 0, 3 / cells / 2, 0.5])}
    stencil = chance.choice(["second-order", "grunwald"])
    axis = pf.Axis((0, cells), cells, order, stencil=stencil, boundary=ends, form=form, **keys)
    return axis, 10 ** chance.uniform(-4, 5) / max(1, abs(peclet))


def random_lines(pairs, count):
    return [random_line(seed, ends) for seed, ends in enumerate(pairs * count)]


def recurrence(axis, step, strengths=ONE_LINE, water=(ONE_LINE,) * 2, accuracy=AT_ANY_STEP, **keys):
    """For lines whose matrices are the axis' own times their strengths."""
    system = shared_system(axis)
    states = States(system.stencil, system.used, accuracy, False)
    entries = entries_of(system, states, -step).mapped(lambda values: values * strengths)
    for column, each in zip((BEFORE, AFTER), water, strict=True):
        entries.add(column, each * np.ones((entries.size, 1, 1)), axis.widths / axis.spacing)
    return Recurrence(axis, entries, water[0] is water[1], **keys)


def staged(solver, values, out=None):
    """The new values, followed by the two fluxes."""
    out = np.full_like(values, np.nan) if out is None else out
    solver.stage(values, out, fluxes := np.full((2, *values.shape[1:]), np.nan))
    return np.concatenate([out, fluxes])


def applied(product, lines, plus=None):
    product.apply(lines, out := np.full_like(lines, np.nan), plus)
    return out


def stepped(way, axis, step, u):
    """Crank-Nicolson on the columns of u."""
    if way == "shared":
        return applied(sweeps.resolvent(axis, step).affine(2, -1), u)
    accuracy = TO_ROUND_OFF if way == "exact" else AT_ANY_STEP
    return staged(recurrence(axis, step, accuracy=accuracy), u[:, None])[:-2, 0]


def dense_step(matrix, step):
    eye = np.eye(len(matrix))
    return 2 * np.linalg.inv(eye - step / 2 * matrix) - eye


def round_off(axis, step):
    """It grows with the stiffness, as in a dense solve."""
    return 4e-14 * (1 + step * np.abs(line_matrix(axis)).sum(axis=1).max())


def gap(ours, wanted):
    return np.abs(ours - wanted).max() / np.abs(wanted).max()


def solved(problem, end, steps=1, **options):
    return pf.solve(problem, end, steps, estimate=False, **options).gather()


@pytest.fixture(params=["shared", "varying", "exact"])
def way(request):
    if request.param == "shared":
        request.getfixturevalue("loops")
    return request.param


@pytest.fixture(params=[0, 1, 2])
def instruction_set(request, loops, override):
    if request.param >= len(loops.instruction_sets()):
        pytest.skip("this CPU has no more instruction sets")
    override(instruction_set=request.param)


def test_a_step_equals_the_dense_one(way):
    for axis, step in random_lines(PAIRS, 4):
        x = axis.points / axis.cells
        noise = np.random.default_rng(0).uniform(-1, 1, len(x))
        u = np.column_stack([1 + 0 * x, np.cos(5 * x), noise])
        u[axis.free_widths == 0] = 0  # the dense matrix leaves out what a held node sends
        wanted = dense_step(line_matrix(axis), step) @ u
        error = np.abs(stepped(way, axis, step, u) - wanted).max() / max(1, np.abs(wanted).max())
        assert error < round_off(axis, step) + 1e-8 * (way != "exact"), (axis, step)


@pytest.mark.parametrize("order", [1.02, 1.3, 1.7, 1.99])
def test_a_step_equals_that_of_the_paper(way, order):
    keys = {"d_left": lambda x: 1e-6**x, "d_right": lambda x: x**2, "velocity": lambda x: 1 - x}
    keys |= {"range": (0, 1), "cells": 120, "order": order}
    matrix, u = oracles.line_matrix(keys), np.sin(3 * oracles.interior(keys))[:, None]
    for step in (1e-6, 1e-2, 100):
        ours = stepped(way, pf.Axis(**keys), step, u)
        assert gap(ours, dense_step(matrix, step) @ u) < (1e-11 if way == "exact" else 1e-8)


@pytest.mark.parametrize("way", ["shared", "varying"], indirect=True)
@pytest.mark.parametrize("ends", ["absorbing", "reflecting", "periodic"])
def test_the_tail_of_a_plume_keeps_its_digits(way, ends):
    kinds = [{}, {"stencil": "grunwald", "d_right": 1}, {"tempering": 0.05, "d_right": 0.3}]
    for order, keys in itertools.product((1.02, 1.5, 1.98), kinds):
        axis = pf.Axis((0, 400), 400, order, d_left=1, boundary=ends, **keys)
        u, matrix = np.exp(-((axis.points[:, None] - [3, 150]) ** 2) / 8), line_matrix(axis)
        for step in (1e-3, 3):
            wanted = dense_step(matrix, step) @ u
            counts = np.abs(wanted) > 1e-9 * wanted.max(axis=0)
            ours = stepped(way, axis, step, u)
            assert np.abs(ours[counts] / wanted[counts] - 1).max() < 1e-4, (axis, step)


def test_the_flux_form_keeps_the_mass(way):
    for axis, step in random_lines(["periodic", ("reflecting",) * 2], 30):
        if axis.conserves_mass:
            u = np.random.default_rng(0).random((len(axis.points), 3))
            after = stepped(way, axis, step, u)
            lost = np.abs(axis.widths @ (after - u)) / (axis.widths @ (u + np.abs(after)))
            assert lost.max() < round_off(axis, step), (axis, step)


def test_what_the_ends_let_out_is_what_the_line_loses(loops):
    for axis, step in random_lines(list(itertools.product(ENDS[:4], repeat=2)), 3):
        if axis.form == "flux":
            widths, near = axis.free_widths, round_off(axis, step) * axis.cells
            u = np.random.default_rng(0).random((len(widths), 1)) * (widths[:, None] > 0)
            own, fluxes = np.split(staged(recurrence(axis, step), u[:, None])[:, 0], [-2])
            shared = stepped("shared", axis, step, u)
            sent = step * sweeps.end_fluxes(axis, step) @ (u + shared) / 2
            for after, left in ((own, fluxes), (shared, sent)):
                error = abs((widths @ (u - after)).item() - left.sum())
                assert error < near * np.abs(u + after).max(), (axis, step)


def layouts(values):
    """Copies in every order of the axes, one that runs backward, and one with gaps."""
    for axes in itertools.permutations(range(3)):
        yield values.transpose(axes).copy().transpose(np.argsort(axes))
    yield np.flip(np.flip(values).copy())
    yield values.repeat(2, axis=2)[..., ::2]


LINES = [(1, 1), (1, 3), (5, 1), (3, 7), (2, 16), (1, 37), (19, 2)]
FEW_KINDS = [
    TWO_SIDED,
    replace(TWO_SIDED, boundary="periodic", cells=21),
    replace(TWO_SIDED, d_right=0, boundary=ENDS[3:0:-2], cells=70),
    replace(TWO_SIDED, order=2, cells=3),
]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_loops_equal_numpy_in_any_layout(instruction_set, dtype):
    chance, near = np.random.default_rng(0), 1e-12 if dtype is np.float64 else 2e-7
    for lines, axis in zip(LINES * 2, itertools.cycle(FEW_KINDS)):
        u = chance.random((len(axis.points), *lines)).astype(dtype)
        before, after = chance.uniform(0.1, 1, (2, *u.shape))
        water = before, after if chance.random() < 0.5 else before
        solver = recurrence(axis, 0.01, chance.uniform(0.1, 2, (1, *lines)), water)
        with overriding(avoids_compiled=True):
            wanted = staged(solver, u.astype(float))
            solver.multiply(u.astype(float), product := np.empty(u.shape))
        outs = list(layouts(u))
        for values, out in zip([*layouts(u)] * 2, outs + outs[::-1], strict=True):
            assert gap(staged(solver, values, out), wanted) < near, (axis, values.strides)
            solver.multiply(values, out)
            assert gap(out, product) < near, (axis, values.strides)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_sweeps_take_any_layout_and_may_work_in_place(instruction_set, dtype):
    chance, near = np.random.default_rng(0), 1e-12 if dtype is np.float64 else 2e-6
    # In single precision, only the shorter step is also computed so.
    for (planes, count), axis, step in itertools.product(LINES, FEW_KINDS, (1e-3, 0.1)):
        size, product = len(axis.points), sweeps.resolvent(axis, step, -3).affine(2, -1)
        matrix = np.linalg.inv((1 + 1.5 * step) * np.eye(size) - line_matrix(axis, step / 2))
        u = chance.random((planes, size, count)).astype(dtype)
        plus = LowRank(chance.random((size, 2)), chance.random((planes, 2, count)))
        first = applied(product, u.astype(float), plus)
        assert gap(first, 2 * matrix @ u - u + plus.left @ plus.right) < 1e-8
        for values in layouts(u):
            assert gap(applied(product, values.copy(), plus), first) < near
            product.apply(values, values, plus)
            assert gap(values, first) < near, (axis, values.strides)


def test_sweeps_carry_any_count_of_states(instruction_set):
    """Each of the common counts has loops of its own."""
    chance = np.random.default_rng(0)
    for count, dtype in itertools.product(range(24), (np.float64, np.float32)):
        tables = [chance.uniform(0, 0.3, (9, 2 + 2 * n)) for n in (count, 23 - count)]
        wanted = u = chance.random((9, 35)).astype(dtype)
        for table in tables:
            given, rows, states = wanted, [np.zeros(35)], np.zeros((table.shape[1] // 2 - 1, 35))
            for row, values in zip(table, given, strict=True):
                outputs, decays = np.split(row[2:], 2)
                rows.append(row[0] * values - row[1] * rows[-1] - outputs @ states)
                states = decays[:, None] * states + rows[-2]
            wanted = np.array(rows[:0:-1])
        ours = applied(sweeps.Sweeps(*tables, np.zeros(9), True, 1), u)
        assert gap(ours, wanted) < 100 * np.finfo(dtype).eps, count


@pytest.mark.parametrize("lines", [(1, 2801), (5, 561), (2, 1401)])
def test_threads_share_out_the_lines(loops, lines, monkeypatch):
    chance, pooled = np.random.default_rng(0), counting(monkeypatch, compiled, "_pool")
    u, strengths = chance.random((37, *lines)), chance.random((1, *lines))
    one, three = (staged(recurrence(TWO_SIDED, 0.1, strengths, threads=n), u) for n in (1, 3))
    assert gap(three, one) < 1e-14
    product, u = sweeps.resolvent(TWO_SIDED, 0.1), u.swapaxes(0, 1)
    plus = LowRank(chance.random((37, 2)), chance.random((lines[0], 2, lines[1])))
    wanted = applied(replace(product, threads=1), u, plus)
    replace(product, threads=3).apply(u, u, plus)
    assert gap(u, wanted) < 1e-14
    assert len(pooled) == 4


# The flow piles u up in the first cell, so that one length of step makes the first pivot 0.
PILING = pf.Axis((0, 9), 9, 1.5, d_left=0.05, velocity="2 * (x < 1) - 1", form="flux")


@pytest.mark.parametrize("avoids_compiled", [False, True])
@pytest.mark.parametrize("miss", [0, 1e-13, 1e-9, 1e-6, 1e-4, 1e-2])
def test_a_line_with_a_bad_pivot_is_solved_densely(miss, avoids_compiled, override, monkeypatch):
    override(avoids_compiled=avoids_compiled)
    matrix, redone = line_matrix(PILING), counting(monkeypatch, Recurrence, "matrices")
    step, strengths = 2 / matrix[0, 0], np.linspace(0.1, 0.5, 10).reshape(1, 2, 5)
    strengths[0, 1, 2] = 1 + miss
    u = np.random.default_rng(0).random((8, 2, 5))
    ours = staged(recurrence(PILING, step, strengths), u)
    for at in np.ndindex(2, 5):
        wanted = dense_step(matrix, step * strengths[0][at]) @ u[:, *at]
        assert gap(ours[:-2, *at], wanted) < 1e-8
    assert np.abs((u - ours[:-2]).sum(axis=0) - ours[-2:].sum(axis=0)).max() < 1e-9
    assert [(*slow, *fast) for _, slow, fast in redone] == [(1, 2)] * (miss < 1e-5)


@pytest.mark.parametrize("miss", [0, 1e-13, 1e-9, 1e-6, 1e-4, 1e-2])
def test_shared_lines_with_a_bad_pivot_go_to_another_solver(loops, miss):
    matrix, u = line_matrix(PILING), np.random.default_rng(0).random((8, 5))
    step = 2 / matrix[0, 0] * (1 + miss)
    product = SweptOperator.suited_to(PILING, Demand(5, 1, True, False, False, False)).resolvent(
        step
    )
    assert isinstance(product, sweeps.Sweeps) == (miss > 1e-5)
    assert gap(applied(product.affine(2, -1), u), dense_step(matrix, step) @ u) < 1e-8


@pytest.mark.parametrize("avoids_compiled", [False, True])
@pytest.mark.parametrize(("compress", "near"), [(True, 1e-8), (False, 1e-12)])
@pytest.mark.parametrize("order", [1.02, 1.6, 2])
def test_inactive_cells_cut_lines_into_rooms(order, compress, near, avoids_compiled, override):
    override(stores_no_inverses=True, avoids_compiled=avoids_compiled)
    keys = {"d_left": 1, "d_right": "0.2 + x/90", "form": "flux", "boundary": "reflecting"}
    rooms, pores = [(1, 3), (5, 60), (62, 65), (69, 89)], np.zeros(90)
    for number, (low, high) in enumerate(rooms):
        pores[low:high] = 0.1**number
    line = pf.Axis((0, 90), 90, order, **keys)
    problem = pf.Problem(line, "2 + cos(x)", porosity={"values": pores, "at": "cells"})
    u = solved(problem, 5, compress=compress)
    for low, high in rooms:
        room = pf.Axis((low, high), high - low, order, **keys)
        wanted = dense_step(line_matrix(room), 5) @ (2 + np.cos(room.nodes))
        assert gap(u[low : high + 1], wanted) < near


def test_porosity_weights_the_rows():
    chance = np.random.default_rng(0)
    u, pores = chance.random((37, 2, 3)), 10 ** chance.uniform(-6, 0, (37, 2, 3))
    ours = staged(recurrence(TWO_SIDED, 0.01, water=(pores, pores)), u)
    for at in np.ndindex(2, 3):
        wanted = dense_step(line_matrix(TWO_SIDED) / pores[:, *at, None], 0.01) @ u[:, *at]
        assert gap(ours[:-2, *at], wanted) < 1e-8


@pytest.mark.parametrize("varies", [False, True])
def test_a_run_without_compression_is_exact_to_round_off(varies, override):
    override(sweeps_always_pay=True, stores_no_inverses=True, keeps_varying=True)
    keys = {"range": (0, 1), "cells": 150, "order": 1.4, "d_left": 0.1, "d_right": lambda x: x}
    axis = pf.Axis(**keys | ({"d_left": "0.1 + 0*x*t"} if varies else {}))
    problem = pf.Problem(axis, initial := lambda x: np.sin(np.pi * x) ** 4)
    wanted = oracles.dense_solve("factored", [keys], initial, None, 0.03, 3)
    assert gap(solved(problem, 0.03, 3, compress=False), wanted) < 1e-12


def test_coefficients_may_vary_on_a_long_axis(loops):
    """Each line is held to the solver for long lines, which has no recurrence."""
    keys = {"d_right": 0.02, "velocity": 0.5, "form": "flux"}
    x = pf.Axis((-100, 100), 20_000, 1.6, d_left="0.05 * (1 + y) * (2 + sin(x))", **keys)
    u = solved(pf.Problem([x, pf.Axis((0, 3), 3, 2)], "exp(-x^2)"), 0.5)
    line = replace(x, d_left="0.15 * (2 + sin(x))")
    step = LongOperator(line, 1).resolvent(0.5).affine(2, -1)
    wanted = applied(step, np.exp(-(line.points[:, None] ** 2)))
    assert gap(u[1:-1, 2:3], wanted) < 1e-8


@pytest.mark.parametrize(
    "medium", [{}, {"porosity": "where((x > 0.7) * (y < 0.3), 0, 0.2 + x*z/9)"}]
)
def test_a_run_in_numpy_equals_the_compiled_one(loops, medium, override, monkeypatch):
    override(sweeps_always_pay=True, stores_no_inverses=True)
    keys = {"form": "flux", "d_left": 0.02, "d_right": 0.01}
    axes = [
        pf.Axis((0, 1), 52, 1.3, velocity=0.4, boundary=[{"inflow": "1 + t"}, "outflow"], **keys),
        pf.Axis((0, 1), 9, 1.8, boundary=["absorbing", {"value": 0.5}], tempering=2, **keys),
        pf.Axis((0, 1), 6, 2, boundary="periodic", **keys),
    ]
    problem = pf.Problem(axes, "x * y * (1 + z)", "t * x", reaction="-u", **medium)
    calls = counting(monkeypatch, loops, "solve")
    ours, count = pf.solve(problem, 0.2, 2, estimate=False), len(calls)
    override(avoids_compiled=True)
    plain = pf.solve(problem, 0.2, 2, estimate=False)
    assert 0 < count == len(calls)
    assert gap(ours.gather(), plain.gather()) < (1e-12 if medium else 1e-8)
    assert ours.summary["budget"] == pytest.approx(plain.summary["budget"], abs=1e-8)
