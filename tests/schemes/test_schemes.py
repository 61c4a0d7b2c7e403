import math

import numpy as np
import oracles
import paper_tables
import pytest
import scipy.linalg
from support import AXES, lumpy, small_problem, swirl

import parfrac as pf
from parfrac.schemes.registry import SCHEMES

EVERY = [(name, dimension) for name, scheme in SCHEMES.items() for dimension in scheme.dimensions]
pytestmark = pytest.mark.filterwarnings("ignore:.*(ring|barely holds):parfrac.ParfracWarning")


def solved(dimension, scheme, steps=5, end=0.1, **equation):
    problem = small_problem(dimension, **equation)
    return pf.solve(problem, end, steps, scheme=scheme, estimate=False).gather()


@pytest.mark.parametrize(
    ("scheme", "dimension"), [pair for pair in EVERY if pair[0] != "exponential"]
)
def test_a_scheme_equals_a_dense_solve_of_its_equation(scheme, dimension):
    expected = oracles.dense_solve(scheme, AXES[:dimension], lumpy, swirl, 0.1, 5)
    np.testing.assert_allclose(
        solved(dimension, scheme, source=swirl), expected, rtol=0, atol=1e-12
    )


@pytest.mark.parametrize(
    ("one", "other", "dimension"),
    [
        ("factored", "douglas", 2),
        ("factored", "peaceman-rachford", 2),
        ("douglas-ii", "fractional-step-ii", 2),
        ("douglas-ii", "fractional-step-ii", 3),
    ],
)
def test_equivalent_schemes_agree(one, other, dimension):
    a, b = (solved(dimension, scheme, source=swirl) for scheme in (one, other))
    np.testing.assert_allclose(a, b, rtol=0, atol=1e-14)


def exact_in_time(dimension, end, forced):
    """With the source exp(-t) lumpy, by the exponential of one larger matrix."""
    axes = AXES[:dimension]
    start = lumpy(*np.meshgrid(*map(oracles.interior, axes), indexing="ij"))
    matrix = scipy.linalg.block_diag(sum(oracles.kronecker_matrices(axes)), -1)
    matrix[:-1, -1] = forced * start.ravel()
    return np.pad(
        (scipy.linalg.expm(end * matrix) @ [*start.ravel(), 1])[:-1].reshape(start.shape), 1
    )


# For this source "exponential" has no error at all.
@pytest.mark.parametrize(("scheme", "dimension"), [s for s in EVERY if s[0] != "exponential"])
def test_a_scheme_has_the_order_that_it_declares(scheme, dimension):
    expected = exact_in_time(dimension, 0.2, forced=True)
    runs = (
        solved(dimension, scheme, n, 0.2, source=lambda *a: np.exp(-a[-1]) * lumpy(*a[:-1]))
        for n in (160, 320)
    )
    (order,) = oracles.orders([np.abs(u - expected).max() for u in runs])
    assert order == pytest.approx(SCHEMES[scheme].order, abs=0.1)


@pytest.mark.parametrize("dimension", [1, 3])
def test_exponential_is_of_second_order_with_a_source_that_does_not_separate(dimension):
    coarse, fine, finest = (
        solved(dimension, "exponential", steps, 0.2, source=swirl) for steps in (20, 40, 80)
    )
    gaps = [np.abs(coarse - fine).max(), np.abs(fine - finest).max()]
    assert oracles.orders(gaps) == pytest.approx([2], abs=0.1)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("steps", [1, 7])
def test_exponential_has_no_time_error(dimension, steps):
    expected = exact_in_time(dimension, 0.5, forced=False)
    np.testing.assert_allclose(
        solved(dimension, "exponential", steps, 0.5), expected, rtol=0, atol=1e-13
    )


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    ("scheme", "order"), [("douglas", 2), ("douglas-ii", 3), ("fractional-step-ii", 3)]
)
def test_corrections_near_unsplit_crank_nicolson_at_third_order(scheme, order, dimension):
    gaps = [
        np.abs(
            solved(dimension, scheme, n, 0.1)
            - oracles.dense_solve("crank-nicolson", AXES[:dimension], lumpy, None, 0.1, n)
        ).max()
        for n in (40, 80)
    ]
    assert oracles.orders(gaps)[0] == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize(
    ("scheme", "dimension"), [("peaceman-rachford", 3), ("douglas-ii", 1), ("fractional-step", 1)]
)
def test_a_scheme_is_refused_in_a_dimension_that_it_lacks(scheme, dimension):
    with pytest.raises(
        pf.InputError, match=f'scheme: "{scheme}" exists in .* is {dimension}D; use'
    ):
        solved(dimension, scheme)


@pytest.mark.parametrize(
    "entry",
    [e for e in paper_tables.entries() if e.cells <= {3: 80, 4: 40}.get(e.table, math.inf)],
    ids=lambda e: f"table {e.table}, {e.label}, {e.cells} cells",
)
def test_the_papers_tables(entry):
    ours = entry.compute()
    assert entry.accepts(ours), ours
    assert not entry.accepts(ours * 1.1)


@pytest.mark.parametrize(
    ("orders", "errors"),
    [
        ((1.2, 1.2, 1.2), "9.6537e-3 2.4028e-3 6.0364e-4"),
        ((1.4, 1.5, 1.6), "6.2553e-3 1.5878e-3 4.0369e-4"),
        ((1.9, 1.9, 1.9), "4.0164e-3 1.1381e-3 2.9774e-4"),
    ],
)
def test_factored_on_the_problem_of_table_4(orders, errors):
    for cells, error in zip((20, 40, 80), errors.split(), strict=True):
        overrides = (*paper_tables.refinement(orders, cells), "time.scheme=factored")
        assert (
            f"{paper_tables.Entry(4, '', cells, overrides, error).compute():.4e}"
            == f"{float(error):.4e}"
        )


@pytest.mark.parametrize(
    ("steps", "error"), [(10, 9.2256e-3), (20, 5.6071e-4), (40, 2.7995e-4), (100, 3.3167e-4)]
)
def test_table_1_from_a_douglas_start(steps, error):
    entry = paper_tables.Entry(1, "", 100, ("time.scheme=douglas-ii", f"time.steps={steps}"), "")
    assert entry.compute() == pytest.approx(error, rel=1e-4)
