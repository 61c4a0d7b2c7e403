import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import parfrac as pf
from parfrac.lines.dense import line_matrix
from parfrac.lines.matrix_functions import resolvent
from parfrac.lines.weights import STENCILS, paper_weights

ORDERS = st.floats(1.001, 1.999)
SIZES = st.floats(-3, 2).map(lambda exponent: 10**exponent)
repeatably = settings(derandomize=True, database=None, deadline=None, max_examples=25)


@pytest.mark.parametrize("order", [1 + 1e-9, 1.1, 1.5, 1.5545, 1.9, 2 - 1e-9, 2])
def test_weights_are_right_at_any_index(order):
    indices = [*range(40), 100, 1000, 20_000, 100_000, 1_000_000]
    expected = [oracles.paper_weight(order, index) for index in indices]
    np.testing.assert_allclose(paper_weights(order, 1_000_001)[indices], expected, rtol=1e-13)


def test_weights_match_independent_values():
    expected = [
        1.8595305765061307e-01,
        2.3574727482760707e-03,
        1.7832385364274901e-08,
        1.7788256544119552e-13,
    ]
    np.testing.assert_allclose(
        paper_weights(1.5, 100_001)[[3, 10, 1000, 100_000]], expected, rtol=1e-13
    )


@repeatably
@given(ORDERS)
def test_lemma_4_1(order):
    g = paper_weights(order, 50_000)
    assert g[0] == 1 and g[1] == pytest.approx(-4 + 2 ** (3 - order)) and g[1] < 0
    assert g[2] == pytest.approx(6 - 2 ** (5 - order) + 3 ** (3 - order))
    assert g[3] <= 1 and (np.diff(g[3:]) <= 0).all() and g[-1] >= 0
    partial_sums = np.cumsum(g)[2:]
    assert (partial_sums < 0).all() and partial_sums[-1] > -1 / len(g)


@repeatably
@given(st.integers(2, 79), ORDERS, SIZES, SIZES, st.floats(-30, 30), SIZES)
def test_norm_bounds_of_the_stability_theorem(cells, order, left, right, velocity, step):
    axis = pf.Axis((0, 1), cells, order, d_left=left, d_right=right, velocity=velocity)
    matrix, solve = line_matrix(axis), resolvent(axis, step)
    assert np.linalg.eigvalsh(matrix + matrix.T).max() < 0
    assert np.linalg.norm(solve, 2) <= 1 + 1e-12
    assert np.linalg.norm(2 * solve - np.eye(len(solve)), 2) <= 1 + 1e-12


@pytest.mark.parametrize("name", STENCILS)
@pytest.mark.parametrize("order", [1.05, 1.5, 2])
def test_a_symbol_is_the_whole_sum_of_its_weights(name, order):
    stencil, s = STENCILS[name], np.array([0.01 + 1j, 0.5 + 3.1j, 2, 0.01])
    direct = np.exp(np.outer(s, stencil.shift - np.arange(5000))) @ stencil.weights(order, 5000)
    np.testing.assert_allclose(stencil.symbol(order, s), direct, rtol=0, atol=1e-13)
