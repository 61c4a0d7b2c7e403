"""The line matrix at value, inflow and outflow ends."""

import itertools

import numpy as np
import pytest

import parfrac as pf
from parfrac.lines import long_lines
from parfrac.lines.convolutions import end_column
from parfrac.lines.dense import line_matrix

VALUE, INFLOW = {"value": 1}, {"inflow": 1}
OPEN_ENDS = [(VALUE, VALUE), (VALUE, "outflow"), (INFLOW, "outflow"), (INFLOW, VALUE)]


def fed(axis):
    return sum(end_column(axis, s) for s in (0, 1) if axis.ends[s].takes_level)


@pytest.mark.parametrize("stencil", ["second-order", "grunwald", "fourth-order"])
@pytest.mark.parametrize("form", ["pointwise", "flux"])
def test_a_value_end_is_an_absorbing_end_with_a_held_node(stencil, form):
    terms = {"d_left": "1 / x", "d_right": 0.3, "velocity": "x - 0.4", "tempering": 1}
    absorbing, valued = (
        pf.Axis((0, 1), 12, 1.6, stencil=stencil, form=form, boundary=end, **terms)
        for end in ("absorbing", {"value": 0})
    )
    np.testing.assert_allclose(line_matrix(valued), np.pad(line_matrix(absorbing), 1), atol=1e-12)
    assert not line_matrix(valued)[:, [0, -1]].any()


@pytest.mark.parametrize("ends", OPEN_ENDS)
def test_a_constant_is_steady_and_nothing_grows(ends):
    stencils = ["second-order", "grunwald"] + ["fourth-order"] * (ends == (VALUE, VALUE))
    for stencil, form, order, tempering, right, sign in itertools.product(
        stencils, ["pointwise", "flux"], [1.1, 2], [0, 3], [0, 0.2], [1, -1]
    ):
        spreading = dict(zip(["d_left", "d_right"][::sign], ["0.1 + x^2 / 4", right], strict=True))
        axis = pf.Axis(
            (0, 1), 16, order, velocity=0.7 * sign, boundary=ends[::sign], stencil=stencil,
            form=form, tempering=tempering, **spreading,
        )  # fmt: skip
        matrix = line_matrix(axis)
        assert np.abs(matrix.sum(axis=1) + fed(axis)).max() < 1e-13 * np.abs(matrix).max(), axis
        assert np.linalg.eigvals(matrix[axis.free, axis.free]).real.max() < 0, axis


def test_the_ends_have_the_classical_rows_at_order_2():
    axis = pf.Axis((0, 4), 4, 2, d_left=1, d_right=2, velocity=4, boundary=[INFLOW, "outflow"])
    np.testing.assert_allclose(line_matrix(axis)[0, :2], [-6 - 4, 6 - 4])
    np.testing.assert_allclose(line_matrix(axis)[-1, -2:], [6 + 4, -6 - 4])
    np.testing.assert_allclose(fed(axis), [8, 0, 0, 0, 0])


@pytest.mark.parametrize("ends", [*OPEN_ENDS[1:], ("outflow", VALUE)])
def test_long_lines_solve_the_same_system(ends):
    axis = pf.Axis((0, 1), 530, 1.4, d_left=0.3, d_right=0.1, velocity=0.2, boundary=ends)
    lines = np.random.default_rng(0).random((531, 2))
    out = np.empty_like(lines)
    solver = long_lines.resolvent(axis, 0.1)
    solver.apply(lines, out)
    np.testing.assert_allclose(out - line_matrix(axis, 0.05) @ out, lines, atol=1e-9)
    assert solver.matrix.corrections == 0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"boundary": "value"}, r"write \{ value = 1 \}"),
        ({"boundary": [1, "outflow"]}, r"write \{ value = 1 \}"),
        ({"boundary": {"value": 1, "inflow": 1}}, "one condition"),
        ({"boundary": {"valeu": 1}}, "value"),
        ({"boundary": {"value": "u"}}, "boundary.value"),
        ({"boundary": ["outflow", INFLOW], "velocity": 1}, "the flow leaves"),
        ({"boundary": "outflow", "stencil": "fourth-order"}, '"outflow" end rules out'),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(pf.InputError, match=message):
        pf.Axis((0, 1), 8, 1.5, d_left=1, **keys)


def test_an_axis_may_have_no_transport():
    axis = pf.Axis((0, 1), 8, 2, boundary="reflecting")
    result = pf.solve(pf.Problem(axis, "x", reaction="-u"), end=1, steps=200)
    np.testing.assert_allclose(result.gather(), axis.nodes / np.e, rtol=1e-5)
