"""An axis' operator applied to a formula, by quadrature: it shares nothing with the stencils."""

import math

import numpy as np
import scipy

from parfrac.arrays import Array, pieces
from parfrac.errors import InputError
from parfrac.formulas.derivatives import derivative
from parfrac.formulas.tree import Expression, combine, number
from parfrac.problem.axis import Axis

_POINTS_A_PANEL = 16
_TOLERANCE = 1e-10
_MAX_PANELS = 1024


def apply_operator(axis: Axis, name: str, factor: Expression) -> Array:
    """d_left D_left f + d_right D_right f - velocity f' at the unknowns, f being `factor`.

    Beyond an end f is what it is there, so that each derivative is 0 for a constant.
    """
    inner = slice(1 - axis.unknowns.start, axis.cells - axis.unknowns.start)
    left, right, velocity = (c[0] if axis.form == "flux" else c[inner] for c in axis.coefficients)
    result = -velocity * derivative(factor, name).evaluate({name: axis.nodes[1:-1]})
    for coefficient, end in ((left, 0), (right, 1)):
        if np.any(coefficient):
            beyond = (
                0.0 if axis.ends[end].is_absorbing else factor.evaluate({name: axis.range[end]})
            )
            less = combine("-", factor, number(beyond)) if beyond else factor
            result = result + coefficient * fractional_derivative(axis, name, less, 1 - 2 * end)
    # The quadrature cannot reach a node on an end, where a straight line is close enough.
    at_ends = inner.start, len(axis.points) - inner.stop
    return np.pad(np.broadcast_to(result, axis.cells - 1), at_ends, "reflect", reflect_type="odd")


def fractional_derivative(axis: Axis, name: str, factor: Expression, side: int) -> Array:
    """The left (`side` 1) or right (-1) derivative, tempered if the axis is, between the ends."""
    points = axis.nodes[1:-1]
    slope = derivative(factor, name)
    jet = (factor, slope, derivative(slope, name))
    if axis.order == 2:
        return np.broadcast_to(jet[2].evaluate({name: points}), points.shape)
    previous, panels = None, 8
    while panels <= _MAX_PANELS:
        batches = pieces((slice(0, len(points)),), max(1, 2**13 // (panels + 48)))
        parts = [_integrals(axis, name, jet, side, points[b], panels) for b in batches]
        result, magnitude = (np.concatenate(part) for part in zip(*parts, strict=True))
        allowed = _TOLERANCE * np.abs(result).max() + 1e-13 * magnitude
        if previous is not None and (np.abs(result - previous) <= allowed).all():
            return result
        previous, panels = result, 2 * panels
    raise InputError(
        f"the fractional derivative of its factor in {name} does not settle; "
        "choose a solution that is smooth inside the box"
    )


def _integrals(
    axis: Axis, name: str, jet: tuple[Expression, ...], side: int, points: Array, panels: int
) -> tuple[Array, Array]:
    """The derivative at `points`, and the size of the terms that cancel in it.

    Far from the point, the kernel is differentiated twice and f not at all, so f may be singular
    at the end. Near it, f is differentiated twice and Gauss-Jacobi takes the kernel's singularity.
    """
    order, rate = axis.order, axis.tempering
    start, other_end = axis.range[::side]
    reach = np.abs(points - start)
    near = np.minimum(
        np.minimum(reach / 2, np.abs(other_end - points)), axis.spacing * axis.cells / 4
    )
    near *= (8 / panels) ** 0.5

    def tempered(at: Array, lag: Array, times: int) -> Array:
        """A derivative of exp(-rate lag) f, toward the point."""
        terms = (
            math.comb(times, k) * rate ** (times - k) * side**k * jet[k].evaluate({name: at})
            for k in range(times + 1)
            if rate or k == times
        )
        return np.asarray(np.exp(-rate * lag) * sum(terms))

    fractions, weights = _graded_rule(panels)
    length = (reach - near)[:, None]
    lag = near[:, None] + length * (1 - fractions)
    values = tempered(start + side * length * fractions, lag, 0)
    far = (values * lag ** (-1 - order) * length) @ weights / math.gamma(-order)

    roots, weights = scipy.special.roots_jacobi(2 * _POINTS_A_PANEL, 0, 1 - order)
    lag = near[:, None] * (1 + roots) / 2
    curved = tempered(points[:, None] - side * lag, lag, 2) @ weights * (near / 2) ** (2 - order)
    joint = points - side * near
    jump = tempered(joint, near, 0) * near**-order / math.gamma(1 - order)
    kink = tempered(joint, near, 1) * near ** (1 - order)
    result = far + jump + (kink + curved) / math.gamma(2 - order)
    if rate:
        value, slope = (part.evaluate({name: points}) for part in jet[:2])
        result -= rate**order * value + side * order * rate ** (order - 1) * slope
    return result, np.abs(far) + np.abs(jump)


def _graded_rule(panels: int) -> tuple[Array, Array]:
    """Gauss's rule on (0, 1) in equal panels, the outer two cut ever finer toward the ends."""
    graded = 3.0 ** -np.arange(1, 29) / panels
    edges = np.unique([*np.linspace(0, 1, panels + 1), *graded, *(1 - graded[:12])])
    roots, weights = np.polynomial.legendre.leggauss(_POINTS_A_PANEL)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * (1 + roots) / 2).ravel(), (widths * weights / 2).ravel()
