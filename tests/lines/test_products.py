"""Compression, skipping ahead and shared set-up change the cost and not the answer."""

import tracemalloc

import numpy as np
import pytest
import threadpoolctl
from support import counting, small_problem

import parfrac as pf
from parfrac.arrays import LowRank
from parfrac.lines import gemm, matrix_functions, products
from parfrac.parallel.pencils import Pencils

LONG = {"range": (0, 20), "order": 1.6, "d_left": 0.08, "d_right": 0.02, "velocity": 0.5}


@pytest.mark.parametrize("step", np.geomspace(1e-4, 3, 12))
def test_the_exponential_of_a_long_line_is_the_heat_kernel(step):
    # The steps reach each degree of SciPy's Pade sum, which has its own path from 400 rows on.
    cells = 420
    k = np.arange(1, cells)
    modes = np.sin(np.pi * np.outer(k, k) / cells)
    decay = np.exp(-4 * step * np.sin(np.pi * k / cells / 2) ** 2)
    ours = matrix_functions.exponential(pf.Axis((0, cells), cells, 2, d_left=1), step)
    np.testing.assert_allclose(ours, 2 / cells * modes * decay @ modes, rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    "build", [matrix_functions.resolvent, matrix_functions.exponential, matrix_functions.phi]
)
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"order": 2},
        {"boundary": "periodic"},
        {"boundary": "reflecting", "tempering": 1},
        {"stencil": "fourth-order"},
    ],
)
def test_a_compressed_matrix_is_the_dense_one(build, keys):
    axis = pf.Axis(cells=400, **LONG | keys)
    dense = build(axis, 0.05)
    compressed, size = matrix_functions.prepare(axis, dense.copy(), True), len(dense)
    assert isinstance(compressed, products.Compressed) and compressed.entries < 0.6 * dense.size
    rebuilt, extra = np.empty_like(dense), LowRank(np.ones((size, 1)), np.arange(size)[None] / size)
    compressed.apply(np.eye(size), rebuilt)
    assert np.abs(rebuilt - dense).sum(axis=1).max() < 1e-12
    if axis.conserves_mass:
        np.testing.assert_allclose(axis.widths @ rebuilt, axis.widths, rtol=5e-15)
    compressed.affine(2, -1).apply(np.eye(size), rebuilt, extra)
    np.testing.assert_allclose(rebuilt, 2 * dense - np.eye(size) + extra.right, rtol=0, atol=1e-12)


def test_a_matrix_that_fails_the_check_stays_dense():
    matrix = np.eye(1000) + 1e-9 * np.random.default_rng(0).random((1000, 1000))
    assert isinstance(products.prepare(matrix, True), products.Dense)


@pytest.mark.parametrize("cells", [(300, 3), (200, 190), (7, 200, 6), (6, 5, 200), (200, 4, 5)])
@pytest.mark.parametrize("scheme", ["factored", "douglas"])
def test_compression_can_be_turned_off_and_changes_nothing(cells, scheme, monkeypatch):
    axes = [pf.Axis((0, 20), n, 1.6, d_left=0.3, d_right=0.1) for n in cells]
    bump = " * ".join(f"sin(pi * {name} / 20)" for name in "xyz"[: len(cells)])
    calls, fields = counting(monkeypatch, products.Compressed, "apply"), []
    for compress in (False, True):
        fields.append(
            pf.solve(
                pf.Problem(axes, bump, f"t * x * {bump}"), 0.1, 4, scheme=scheme, compress=compress
            ).gather()
        )
        assert bool(calls) == compress
    np.testing.assert_allclose(*fields, rtol=0, atol=1e-12)


@pytest.mark.parametrize("cells", [(128, 113), (200, 190), (110, 120, 5), (9, 21, 200)])
def test_batches_of_lines_change_nothing(cells, monkeypatch):
    axes = [pf.Axis((0, 20), n, 1.6, d_left=0.3, d_right=0.1) for n in cells]
    bump = " * ".join(f"sin(pi * {name} / 20)" for name in "xyz"[: len(cells)])
    fields = []
    for chosen in (False, True):
        monkeypatch.setattr(gemm, "gains_from_batches", lambda chosen=chosen: chosen)
        fields.append(pf.solve(pf.Problem(axes, bump, f"t * x * {bump}"), 0.1, 4).gather())
    np.testing.assert_allclose(*fields, rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("library", "chosen"),
    [
        ({"architecture": "SkylakeX", "num_threads": 1}, True),
        ({"architecture": "SkylakeX", "num_threads": 2}, False),
        ({"architecture": "Haswell", "num_threads": 1}, False),
        ({"num_threads": 1}, False),
    ],
)
def test_lines_go_in_batches_only_where_the_blas_gains(library, chosen, monkeypatch):
    monkeypatch.setattr(threadpoolctl.ThreadpoolController, "info", lambda _: [library])
    assert gemm.gains_from_batches() is chosen


@pytest.mark.parametrize("scheme", ["factored", "exponential"])
@pytest.mark.parametrize("reaction", [None, "-0.3 * u"])
def test_skipping_ahead_equals_stepping(scheme, reaction, monkeypatch, override):
    problem = small_problem(reaction=reaction)
    stepped = [state.gather() for state in pf.iterate(problem, 0.23, 230, scheme=scheme)]
    sweeps = counting(monkeypatch, Pencils, "sweep")
    override(leaps_always_pay=True)
    skipped = {
        state.step: state.gather()
        for state in pf.iterate(problem, 0.23, 230, scheme=scheme, every=0.1)
    }
    assert list(skipped) == [0, 100, 200, 230] and len(sweeps) == 3
    for step, field in skipped.items():
        np.testing.assert_allclose(field, stepped[step], rtol=0, atol=1e-12)


def test_equal_axes_share_one_matrix(monkeypatch):
    calls = counting(monkeypatch, matrix_functions, "resolvent")
    axes = [pf.Axis((0, 1), 8, 1.5, d_left=f"1 + {name}") for name in "xyz"]
    pf.solve(pf.Problem(axes), 1, 1, estimate=False)
    assert len(calls) == 1


def test_steps_allocate_nothing_of_a_fields_size():
    axis = pf.Axis((0, 20), 128, 1.6, riesz=0.1)
    states = pf.iterate(pf.Problem([axis] * 3, source="t * x * y * z"), 0.1, 5)
    next(states), next(states), next(states)
    tracemalloc.start()
    next(states), next(states)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 8 * 127**3 / 20
