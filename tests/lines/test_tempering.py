"""Tempering spreads a plume and never moves its centre."""

import mpmath
import numpy as np
import pytest

import parfrac as pf
from parfrac.lines.dense import line_matrix
from parfrac.lines.kernels import left_kernel

ENDS = [
    (stencil, boundary)
    for stencil in ("second-order", "grunwald", "fourth-order")
    for boundary in ("absorbing", "periodic", "reflecting")
    if (stencil, boundary) != ("fourth-order", "reflecting")
]


@pytest.mark.parametrize("stencil", ["second-order", "grunwald", "fourth-order"])
def test_the_centre_of_a_tempered_plume_stays(stencil):
    axis = pf.Axis((-30, 30), 600, 1.2, d_left=1, tempering=2, stencil=stencil)
    u = pf.solve(pf.Problem(axis, "exp(-x^2)"), 10, 100).gather()
    assert abs(axis.nodes @ u / u.sum()) < 1e-9


@pytest.mark.parametrize("form", ["pointwise", "flux"])
@pytest.mark.parametrize(("stencil", "boundary"), ENDS)
@pytest.mark.parametrize(("left", "right"), [(1, 0), (0.2, 0.7)])
def test_the_centre_moves_at_the_velocity_alone(left, right, stencil, boundary, form):
    keys = {"stencil": stencil, "boundary": boundary, "form": form, "tempering": 2}
    axis = pf.Axis((-20, 20), 200, 1.35, d_left=left, d_right=right, velocity=0.3, **keys)
    change = line_matrix(axis)[:, np.abs(axis.points).argmin()]
    assert axis.points @ change == pytest.approx(0.3, abs=1e-11)


@pytest.mark.parametrize("tempering", [0, 1, 40])
def test_the_far_end_of_a_long_kernel_keeps_its_digits(tempering):
    order, cells = 1.75, 1 << 14
    axis = pf.Axis((0, 1), cells, order, d_left=1, tempering=tempering, stencil="grunwald")
    far = left_kernel(axis, cells)[cells + cells // 2]
    with mpmath.workdps(30):  # minus the sum of the weights after it, as a beta integral
        first, z = cells // 2 + 2, mpmath.exp(-mpmath.mpf(tempering) / cells)
        rest = mpmath.quad(
            lambda s: (1 - s) ** (first - order - 1) * s**order / (1 - z + z * s),
            [0, *(4.0**-k for k in range(13, -1, -1))],
        )
        expected = float(mpmath.sinpi(order) / mpmath.pi * z ** (first - 1) * rest)
    assert far == pytest.approx(expected, rel=1e-9, abs=0)
