"""The iteration on a bundle of lines, against a dense solve of each."""

import numpy as np
import pytest

import parfrac as pf
from parfrac.lines.stencil import LineStencil, Sides
from parfrac.lines.varying import iteration
from parfrac.lines.varying.bundle import Bundle, make_bundle


def rough(rng, shape):
    """Log-normal, with a log-variance of about 2 and a correlation of a few cells."""
    noise = rng.standard_normal((shape[0] + 7, shape[1]))
    return np.exp(sum(noise[k : k + shape[0]] for k in range(8)) / 2 - 1)


@pytest.mark.parametrize(
    ("order", "cells", "lines", "ends", "form", "stiffness", "most"),
    [
        (1.6, 48, 100, "absorbing", "flux", 0.25, 14),
        (1.2, 48, 100, "reflecting", "flux", 25, 60),
        (1.8, 48, 100, "periodic", "pointwise", 2, 60),
        (1.4, 200, 3, [{"value": 1}, "outflow"], "pointwise", 100, 60),
        (2, 48, 100, "periodic", "flux", 10, 20),
    ],
)
def test_it_is_right_and_takes_few_products(
    monkeypatch, order, cells, lines, ends, form, stiffness, most
):
    rng = np.random.default_rng(1)
    stencil = LineStencil(pf.Axis((0, cells), cells, order, boundary=ends, form=form))
    shape = (stencil.size + stencil.is_flux, lines)
    dispersion = {Sides(1.0, 0.0): stiffness * rough(rng, shape)}
    dispersion[Sides(0.0, 1.0)] = stiffness / 3 * rough(rng, shape)
    right = rng.random((stencil.size, lines)) * np.geomspace(1e-200, 1e100, lines)
    right[:, 1] = 0
    bundle = make_bundle(stencil, dispersion, np.full(shape, 0.3), None, np.ones(right.shape), -1)
    products, times = [], Bundle.multiply
    monkeypatch.setattr(Bundle, "multiply", lambda *a: products.append(a[0]) or times(*a))
    found = iteration.solve(bundle, right.copy(), stiffness)
    corrections = [matrices for matrices in products if matrices is not bundle and matrices.tails]
    wanted = np.linalg.solve(bundle.dense(), right.T[..., None])[..., 0].T
    assert (np.abs(found - wanted) <= 1e-9 * np.abs(wanted).max(axis=0)).all()
    assert len(corrections) <= most
