"""Solves and products without a matrix, against dense ones and against exact answers."""

import itertools

import numpy as np
import oracles
import pytest

import parfrac as pf
from parfrac.arrays import LowRank
from parfrac.lines import spectrum
from parfrac.lines.dense import line_matrix
from parfrac.lines.solvers import (
    Demand,
    DenseOperator,
    LongOperator,
    SweptOperator,
    choose_operator,
)

COEFFICIENTS = [
    {"d_left": 1, "d_right": 0.2, "velocity": 5},
    {"d_left": "1 + x", "d_right": "x^2 * (x > 0.4)", "velocity": "-3 * cos(3*x)"},
    {"riesz": "exp(-8*x)"},
    {"d_right": 1},
    {"velocity": 1},
]
ENDS = ["absorbing", "periodic", "reflecting"]
ENDS += [("absorbing", "reflecting"), ("reflecting", "absorbing")]
KINDS = [
    (stencil, boundary, form)
    for stencil, boundary, form in itertools.product(
        ["second-order", "grunwald", "fourth-order"], ENDS, ["flux", "pointwise"]
    )
    if "reflecting" not in boundary or (stencil != "fourth-order" and form == "flux")
]


def long_operator(axis):
    return LongOperator(axis, steps=10_000)


def chosen(cells, lines, keys):
    demand = Demand(lines, 100, compress=True, is_exact=False, needs_matrix=False, may_skip=False)
    return type(choose_operator(pf.Axis((0, 1), cells, 1.5, riesz=1), demand._replace(**keys)))


def applied(product, lines, plus=None):
    out = np.empty_like(lines)
    product.apply(lines, out, plus)
    return out


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS * 2)))
def test_a_solve_and_a_product_equal_the_dense_ones(seed, kind):
    chance = np.random.default_rng(seed)
    keys = dict(zip(("stencil", "boundary", "form"), kind, strict=True))
    keys |= COEFFICIENTS[seed % 5] | {"tempering": chance.choice([0, 0, 2, 60])}
    axis = pf.Axis((0, 1), chance.integers(200, 700), chance.choice([1.03, 1.5, 1.9, 2]), **keys)
    step, shift = 10 ** chance.uniform(-5, 1), chance.choice([0, -3])
    lines = np.column_stack([np.cos(axis.points), chance.standard_normal(len(axis.points))])
    half, eye = line_matrix(axis, step / 2), np.eye(len(lines))
    round_off = 1e-15 * (1 + np.abs(half).sum(axis=1).max())
    solved = np.linalg.solve((1 - step * shift / 2) * eye - half, lines)
    gap = applied(long_operator(axis).resolvent(step, shift), lines) - solved
    assert (np.abs(gap) <= (2e-12 + round_off) * np.abs(solved).max(axis=0)).all()
    gap = applied(long_operator(axis).explicit(step), lines) - (eye + half) @ lines
    assert np.abs(gap).max() <= 10 * round_off


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("planes", [(), (2,)])
def test_lines_of_any_layout_are_scaled_and_added_to(planes, dtype, override):
    override(has_tiny_pieces=True)
    axis, chance = pf.Axis((0, 1), 301, 1.5, d_left=1), np.random.default_rng(0)
    lines = chance.random((*planes, 5, 300)).astype(dtype).swapaxes(-1, -2)
    plus = LowRank(chance.random((300, 2)), chance.random((*planes, 2, 5)))
    step = long_operator(axis).resolvent(0.02).affine(2, -1).affine(3, 1)
    matrix = 6 * np.linalg.inv(np.eye(300) - line_matrix(axis, 0.01)) - 2 * np.eye(300)
    expected = matrix @ lines + plus.left @ plus.right
    np.testing.assert_allclose(applied(step, lines, plus), expected, atol=1e4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("step", [0.1, 1e30])
def test_a_stiff_line_loses_no_digits(step):
    axis = pf.Axis((0, 1), 1 << 16, 2, d_left=1)
    mode = np.sin(np.pi * axis.points)[:, None]
    rate = (2 * np.sin(np.pi * axis.spacing / 2) / axis.spacing) ** 2
    solved = applied(long_operator(axis).resolvent(step), mode)
    np.testing.assert_allclose(solved * (1 + step * rate / 2), mode, rtol=0, atol=2e-12)


def test_a_long_ring_is_solved_as_its_fourier_series_says():
    keys = {"order": 1.7, "d_left": 1, "d_right": 0.3, "velocity": 2, "tempering": 3}
    axis = pf.Axis((0, 1), 20_001, boundary="periodic", stencil="fourth-order", **keys)
    wave = np.exp(4j * np.pi * axis.points)[:, None]
    expected = wave / (1 - 0.05 * oracles.symbol(keys, np.array([4 * np.pi])))
    solved = applied(long_operator(axis).resolvent(0.1), wave.real)
    np.testing.assert_allclose(solved, expected.real, rtol=0, atol=1e-11)


def test_a_long_line_between_walls_keeps_its_mass_and_finds_the_steady_state():
    axis = pf.Axis((0, 1), 20_000, 1.4, d_left=1, boundary="reflecting")
    u, solve = np.ones((len(axis.points), 1)), long_operator(axis).resolvent(1e3)
    for _ in range(6):
        u = applied(solve, u)
    assert axis.widths @ u[:, 0] == pytest.approx(1, abs=1e-14)
    means = np.diff(np.clip(axis.spacing * (np.arange(20_002) - 0.5), 0, 1) ** 0.4) / axis.widths
    np.testing.assert_allclose(u[:-1, 0], means[:-1], rtol=1e-9)


@pytest.mark.parametrize("keys", [{"velocity": 1}, {"riesz": "2 + cos(2*pi*x)"}])
@pytest.mark.parametrize("step", [1e15, 1e40])
def test_a_solve_that_would_not_converge_is_refused(keys, step):
    with pytest.raises(pf.InputError, match="round-off would swamp"):
        long_operator(pf.Axis((0, 1), 600, 1.5, boundary="periodic", **keys)).resolvent(step)


def test_an_axis_without_transport_is_left_alone():
    line, operator = np.arange(599.0)[:, None], long_operator(pf.Axis((0, 1), 600, 1.5))
    for product in (operator.resolvent(1), operator.explicit(1)):
        np.testing.assert_array_equal(applied(product, line), line)


@pytest.mark.parametrize("keys", COEFFICIENTS[:2])
def test_the_size_of_a_solver_is_foreseen(keys):
    operator = long_operator(pf.Axis((0, 1), 8000, 1.6, **keys))
    assert operator.resolvent(0.1).entries == pytest.approx(operator.kept_entries, rel=0.35)


def test_the_spectrum_of_a_long_line_is_traced_from_end_to_end():
    axis = pf.Axis((0, 1), 5000, 2, d_left=1)
    rates = -spectrum.eigenvalues(axis, exact=True).real
    assert rates.min() == pytest.approx(np.pi**2, rel=1e-5)
    assert rates.max() == pytest.approx(4 * 5000**2, rel=0.05)


@pytest.mark.parametrize(
    ("cells", "lines", "keys", "kind"),
    [
        (500, 1, {}, DenseOperator),
        (4096, 1, {}, LongOperator),
        (4096, 4096, {}, DenseOperator),
        (4096, 1, {"compress": False}, DenseOperator),
        (16384, 1, {"needs_matrix": True}, DenseOperator),
        (16385, 4096, {"compress": False}, LongOperator),
    ],
)
def test_the_kind_follows_from_the_counts(cells, lines, keys, kind, override):
    override(avoids_compiled=True)
    assert chosen(cells, lines, keys) is kind


@pytest.mark.parametrize(
    ("cells", "lines", "keys", "kind"),
    [
        (40, 1600, {}, DenseOperator),
        (4096, 1, {}, SweptOperator),
        (4096, 4096, {}, SweptOperator),
        (4096, 1, {"compress": False}, SweptOperator),
        (4096, 1, {"compress": False, "is_exact": True}, DenseOperator),
        (16384, 1, {"needs_matrix": True}, DenseOperator),
        (1 << 20, 1, {}, LongOperator),
    ],
)
def test_sweeps_are_chosen_where_they_pay_and_may_be_used(cells, lines, keys, kind, loops):
    assert chosen(cells, lines, keys) is kind
