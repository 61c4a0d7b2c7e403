"""Stencils, ends, forms and tempering, against Fourier integrals and closed forms."""

import math

import numpy as np
import oracles
import pytest
from scipy.linalg import expm

import parfrac as pf

PLUME = {"range": (0, 20), "order": 1.6, "d_left": 0.08, "d_right": 0.02, "velocity": 0.5}
ACCURACY = [("grunwald", 1), ("second-order", 2), ("fourth-order", 4)]


def exactly_in_time(axis, initial, end):
    problem = pf.Problem(pf.Axis(**axis), initial)
    return problem.axes[0].nodes, pf.solve(problem, end, 1, scheme="exponential").gather()


def test_a_skewed_drifting_3d_plume_converges_to_free_space():
    axes = [
        PLUME | {"range": (2, 14), "velocity": 0.3},
        {"range": (3, 13), "order": 1.8, "d_left": 0.02, "d_right": 0.1, "velocity": -0.2},
        {"range": (3, 13), "order": 1.4, "d_left": 0.1, "d_right": 0.04, "velocity": 0.1},
    ]
    errors = []
    for refined in (1, 2):
        grid = [
            pf.Axis(cells=n * refined, **axis) for n, axis in zip((60, 52, 48), axes, strict=True)
        ]
        problem = pf.Problem(grid, "exp(-(x-8)^2 - (y-8)^2 - (z-8)^2)")
        profiles = [
            oracles.free_space(axis, g.nodes, 8, 1) for axis, g in zip(axes, grid, strict=True)
        ]
        gap = pf.solve(problem, 1, 10 * refined, estimate=False).gather() - math.prod(
            np.ix_(*profiles)
        )
        errors.append(
            np.abs(gap[1:-1, 1:-1, 1:-1])[np.ix_(*(abs(g.points - 8) < 3 for g in grid))].max()
        )
    assert oracles.orders(errors)[0] == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("tempering", [0, 0.7])
@pytest.mark.parametrize(("stencil", "order"), ACCURACY)
def test_a_stencil_converges_to_free_space(stencil, order, tempering):
    axis, errors = PLUME | {"stencil": stencil, "tempering": tempering}, []
    for cells in (160, 320):
        x, u = exactly_in_time(axis | {"cells": cells}, "exp(-(x-8)^2)", 2)
        errors.append(np.abs(u - oracles.free_space(axis, x, 8, 2))[abs(x - 9) < 5].max())
    assert oracles.orders(errors)[0] == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize("tempering", [0, 1.5])
@pytest.mark.parametrize(("stencil", "order"), ACCURACY)
def test_periodic_ends_converge_to_the_fourier_series(stencil, order, tempering):
    def initial(x):
        return np.exp(np.sin(np.pi * x))

    axis = {"range": (-1, 1), "order": 1.2, "d_left": 0.1, "d_right": 0.3, "velocity": -0.4}
    axis |= {"stencil": stencil, "tempering": tempering, "boundary": "periodic"}
    errors = []
    for cells in (75, 150):
        x, u = exactly_in_time(axis | {"cells": cells}, initial, 0.5)
        errors.append(np.abs(u - oracles.periodic(axis, x, initial, 0.5)).max())
        assert u[0] == u[-1]
    assert oracles.orders(errors)[0] == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize(("stencil", "order"), ACCURACY)
def test_the_flux_form_converges_to_a_spectral_solution(stencil, order):
    left, right, velocity = (lambda x: 1 + np.sin(x) / 2), (lambda x: 0.5 + np.cos(x) / 4), np.cos
    x, ik = np.arange(64) * 2 * np.pi / 64, 1j * np.fft.fftfreq(64, 1 / 64)

    def multiplier(symbol):
        return np.fft.ifft(symbol[:, None] * np.fft.fft(np.eye(64), axis=0), axis=0).real

    flux = left(x)[:, None] * multiplier(ik**0.5) - right(x)[:, None] * multiplier((-ik) ** 0.5)
    expected = expm(0.5 * multiplier(ik) @ (flux - np.diag(velocity(x)))) @ np.exp(np.sin(x))
    axis = {
        "range": (0, 2 * np.pi),
        "order": 1.5,
        "d_left": left,
        "d_right": right,
        "velocity": velocity,
    }
    axis |= {"stencil": stencil, "boundary": "periodic", "form": "flux"}
    fields = [
        exactly_in_time(axis | {"cells": 64 * k}, "exp(sin(x))", 0.5)[1][:-1:k] for k in (1, 2)
    ]
    assert oracles.orders([np.abs(u - expected).max() for u in fields])[0] == pytest.approx(
        order, abs=0.2
    )


@pytest.mark.parametrize("stencil", dict(ACCURACY))
def test_the_forms_agree_for_constant_coefficients(stencil):
    axis = PLUME | {"cells": 100, "stencil": stencil}
    a, b = (
        exactly_in_time(axis | {"form": form}, "exp(-(x-8)^2)", 2)[1]
        for form in ("flux", "pointwise")
    )
    np.testing.assert_allclose(a, b, rtol=0, atol=1e-14)


@pytest.mark.filterwarnings("ignore:.*ring:parfrac.ParfracWarning")
@pytest.mark.parametrize("scheme", ["factored", "exponential", "douglas", "peaceman-rachford"])
@pytest.mark.parametrize("stencil", ["second-order", "grunwald"])
def test_reflecting_ends_keep_the_mass(stencil, scheme):
    shared = {"stencil": stencil, "boundary": "reflecting", "form": "flux"}
    axes = [
        pf.Axis(
            (0, 1), 300, 1.7, d_left="1 + x", d_right="0.5 + x^2", velocity="2 * cos(3*x)", **shared
        ),
        pf.Axis((0, 2), 20, 1.3, d_right="1 + y", velocity=-0.5, tempering=1, **shared),
    ]
    problem = pf.Problem(axes, "exp(-20 * (x - 0.3)^2 - (y - 1)^2)")
    masses = [
        oracles.trapezoid(state.gather(), *(axis.nodes for axis in axes))
        for state in pf.iterate(problem, 5, 500, scheme=scheme)
    ]
    np.testing.assert_allclose(masses, masses[0], rtol=1e-11)


@pytest.mark.parametrize("stencil", ["second-order", "grunwald"])
@pytest.mark.parametrize("a", [1.2, 1.5, 1.8])
@pytest.mark.parametrize("sides", [["d_left"], ["d_right"], ["d_left", "d_right"]])
def test_the_steady_state_between_reflecting_ends(sides, a, stencil):
    axis = {"range": (0, 1), "cells": 400, "order": a, "boundary": "reflecting", "stencil": stencil}
    x, u = (v[100:301] for v in exactly_in_time(axis | dict.fromkeys(sides, 1), "1", 200))
    if len(sides) == 2:
        expected = math.gamma(a) / math.gamma(a / 2) ** 2 * (x * (1 - x)) ** (a / 2 - 1)
    else:
        expected = (a - 1) * (x if sides == ["d_left"] else 1 - x) ** (a - 2)
    np.testing.assert_allclose(u, expected, rtol=0.02)


@pytest.mark.parametrize("stencil", ["second-order", "grunwald"])
@pytest.mark.parametrize(
    ("boundary", "mode", "k"),
    [
        ("absorbing", np.sin, 1),
        ("reflecting", np.cos, 1),
        ("periodic", np.sin, 2),
        (["absorbing", "reflecting"], np.sin, 0.5),
        (["reflecting", "absorbing"], np.cos, 0.5),
    ],
)
def test_order_2_is_the_heat_equation(boundary, mode, k, stencil):
    axis = {
        "range": (0, 1),
        "order": 2,
        "d_left": 0.3,
        "d_right": 0.2,
        "boundary": boundary,
        "stencil": stencil,
    }
    errors = []
    for cells in (40, 80):
        x, u = exactly_in_time(axis | {"cells": cells}, lambda x: mode(k * np.pi * x), 0.1)
        errors.append(np.abs(u - np.exp(-0.05 * (k * np.pi) ** 2) * mode(k * np.pi * x)).max())
    assert errors[1] < 2e-4 and oracles.orders(errors)[0] == pytest.approx(2, abs=0.05)


def test_drift_against_a_wall_settles_at_the_barometric_profile():
    axis = {
        "range": (0, 1),
        "cells": 200,
        "order": 2,
        "d_left": 1,
        "velocity": 3,
        "boundary": "reflecting",
    }
    x, u = exactly_in_time(axis, "1", 20)
    np.testing.assert_allclose(u, 3 * np.exp(3 * x) / np.expm1(3), rtol=1e-4)


@pytest.mark.filterwarnings("ignore:.*Peclet:parfrac.ParfracWarning")
@pytest.mark.parametrize("sign", [1, -1])
def test_an_unresolved_pile_up_at_a_wall_does_not_grow(sign):
    axis = {"range": (0, 1), "cells": 40, "order": 1.13, "d_right" if sign > 0 else "d_left": 0.1}
    axis |= {"velocity": sign, "boundary": ["absorbing", "reflecting"][::sign]}
    x, u = exactly_in_time(axis, "exp(-50 * (x - 0.5)^2)", 30)
    assert oracles.trapezoid(np.abs(u), x) < 1


@pytest.mark.parametrize("boundary", ["absorbing", "reflecting", "periodic"])
@pytest.mark.parametrize(("order", "tempering"), [(1.1, 0), (1.7, 3), (2, 0)])
def test_grunwald_with_exponential_stays_non_negative(order, tempering, boundary):
    shared = {"stencil": "grunwald", "boundary": boundary, "tempering": tempering}
    axes = [
        pf.Axis((0, 1), 260, order, d_left=1e-3, velocity=2, **shared),
        pf.Axis((0, 1), 20, order, d_right=0.01, velocity=-1, **shared),
    ]
    for wells in ([], [{"position": [0.5, 0.5], "rate": "t"}]):
        problem = pf.Problem(axes, {"position": [0.2, 0.7]}, point_sources=wells)
        lows = [
            state.gather().min()
            for state in pf.iterate(problem, 0.2, 20, scheme="exponential", every=0.1)
        ]
        assert min(lows) >= 0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"stencil": "fourth-order", "boundary": "reflecting"},
            'stencil: "fourth-order" .*"reflecting"',
        ),
        ({"velocity": "x", "boundary": "reflecting"}, 'form: .*set form = "flux"'),
        ({"boundary": ["periodic", "absorbing"]}, "boundary: one end alone cannot be periodic"),
        ({"tempering": 100}, "tempering: the tail dies within one cell"),
        ({"tempering": 30, "stencil": "fourth-order"}, "x.tempering: .*amplify short waves"),
    ],
)
def test_an_unsound_combination_is_refused_by_name(keys, message):
    with pytest.raises(pf.InputError, match=message):
        exactly_in_time({"range": (0, 1), "cells": 20, "order": 1.3, "d_left": 1} | keys, "1", 1)


def test_a_flux_form_that_cannot_keep_the_sign_says_so():
    axis = {"range": (0, 1), "cells": 50, "order": 1.2, "d_left": "exp(9*x) / 100"}
    with pytest.warns(pf.ParfracWarning, match="can turn u negative"):
        _, u = exactly_in_time(
            axis | {"stencil": "grunwald", "form": "flux"}, {"position": 0.1}, 0.01
        )
    assert u.min() < 0
