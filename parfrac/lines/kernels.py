"""What a node sends through each face: the left derivative of order a - 1, in units of a cell."""

import numpy as np
import scipy  # its submodules load on first use, which keeps refusals quick
from numpy.typing import ArrayLike

from parfrac.arrays import Array
from parfrac.lines.weights import STENCILS, Complex
from parfrac.problem.axis import MAX_DENSE_CELLS, Axis

# On lines up to this long, the round-off of summing the weights from the front is harmless.
_SHORT = 1024
# A tail that has fallen by e to this power is below the round-off of the weights at its head.
_GONE = 20
# From this weight on, a power law gives the sum of the rest to round-off.
_POWER_LAW_FROM = 1 << 16
_CIRCLE_POINTS = 56


def tempering_rate(axis: Axis) -> float:
    """The axis' tempering, or 0 at order 2, where it changes nothing."""
    return axis.tempering if axis.order < 2 else 0.0


def cell_tempering(axis: Axis) -> float:
    """The tempering over one cell."""
    return tempering_rate(axis) * axis.spacing


def tempered_drift(axis: Axis) -> float:
    """The sum of the kernel, which is the speed at which tempering alone would move the centre.

    It is the slope of the stencil's symbol, here by Cauchy's integral. The equation's own
    a l^(a-1) differs from it by the stencil's error, which would be left over as a false drift.
    """
    decay = cell_tempering(axis)
    if not decay:
        return 0.0
    circle = np.exp(2j * np.pi * np.arange(_CIRCLE_POINTS) / _CIRCLE_POINTS) / 2
    values = _symbol(axis, decay * (1 + circle))
    return float(np.mean(values / circle).real / decay)


def amplifies_short_waves(axis: Axis) -> bool:
    """Whether tempering has cost the stencil its dissipation, as it can on a coarse grid."""
    waves = cell_tempering(axis) + 1j * np.linspace(0, np.pi, 65)
    symbol = _symbol(axis, waves).real
    diffuses = axis.coefficients.left.any() or axis.coefficients.right.any()
    return bool(diffuses and symbol[1:].max() > symbol[0])


def left_kernel(axis: Axis, span: int) -> Array:
    """At `span + i - j`, what node j sends through the face after node i."""
    stencil, decay = STENCILS[axis.stencil], cell_tempering(axis)
    dies_out = axis.order == 2 or decay * axis.cells > _GONE
    if axis.is_periodic and dies_out:
        # Summed in place, the far entries are not round-off, which a reaction would amplify.
        sums = _partial_sums(axis, 2 * axis.cells + 2 * stencil.shift, decay)
        offsets = (np.arange(len(sums)) - stencil.shift) % axis.cells
        return np.bincount(offsets, sums).astype(float)[np.arange(-span, span) % axis.cells]
    if axis.is_periodic:
        # The circulant with the stencil's symbol holds the whole tail, wrapped round for ever.
        angles = 2j * np.pi * np.arange(axis.cells // 2 + 1, dtype=complex) / axis.cells
        symbol = _symbol(axis, decay + angles)
        modes = (symbol[1:] - symbol[0].real) / -np.expm1(-angles[1:])
        kernel = np.fft.irfft(np.concatenate([[tempered_drift(axis)], modes]), axis.cells)
        return kernel[np.arange(-span, span) % axis.cells]
    sums = _partial_sums(axis, span + stencil.shift, decay)
    return np.concatenate([np.zeros(span - stencil.shift), sums])


def wall_correction(axis: Axis, kernel: Array) -> Array:
    """What the node on a reflecting end sends through the faces after it, beyond `kernel`.

    It has half a cell. Its weights make the steady state x^(a-2), averaged over each cell, carry
    no flux at all. Far from the wall they tend to half the usual ones; at order 2 they are the
    classical ones.
    """
    count, power = len(kernel), axis.order - 1
    plain = _partial_sums(axis, count + 1, 0.0)
    edges = np.arange(count) + 0.5
    masses = edges**power * np.expm1(power * np.log1p(1 / edges)) if power < 1 else np.ones(count)
    if axis.cells <= MAX_DENSE_CELLS:  # a dense matrix keeps even its tiny entries accurate
        sent = np.convolve(plain, masses)
    else:
        size = scipy.fft.next_fast_len(2 * count, real=True)
        sent = np.fft.irfft(np.fft.rfft(plain, size) * np.fft.rfft(masses, size), size)
    near_wall = -sent[:count] / (2 * 0.5**power) - plain[1:] / 2
    return np.asarray(near_wall * np.exp(-cell_tempering(axis) * np.arange(count)) - kernel / 2)


def _symbol(axis: Axis, at: ArrayLike) -> Complex:
    return STENCILS[axis.stencil].symbol(axis.order, np.asarray(at, dtype=complex))


def _partial_sums(axis: Axis, count: int, decay: float) -> Array:
    """The running sums of the tempered weights, whose central one makes the whole sum 0.

    An error common to the far sums acts as a reaction, of that error over h^a. So on a long line
    they are summed from the far end, as minus all that is still to come.
    """
    stencil, order, shift = STENCILS[axis.stencil], axis.order, STENCILS[axis.stencil].shift
    is_short = order == 2 or (count <= _SHORT and decay * count <= _GONE)
    plain = stencil.weights(order, count if is_short else max(count + 1, _POWER_LAW_FROM))
    tempered = plain * np.exp(-decay * (np.arange(len(plain)) - shift))
    if is_short:
        if decay:
            tempered[shift] -= _symbol(axis, [decay]).real[0]
        sums = np.cumsum(tempered)
        if order == 2:  # there is no tail
            sums[2 * shift :] = 0
        return sums
    tempered[-1] *= 1 + _rest_of_power_law(order, plain, decay)
    to_come = np.cumsum(tempered[::-1])[::-1]
    return np.concatenate([np.cumsum(tempered[:shift]), -to_come[shift + 1 : count + 1]])


def _rest_of_power_law(order: float, weights: Array, decay: float) -> float:
    """The sum of the tempered weights after the last, as a multiple of it."""
    gap = len(weights) // 2
    last = gap / (1 - (weights[-1] / weights[-1 - gap]) ** (1 / (1 + order)))  # from the centre
    spacing = 0.2
    beyond = last * np.exp(np.arange(-40, 40, spacing))
    values = (1 + (beyond + 0.5) / last) ** (-1 - order) * np.exp(-decay * (beyond + 0.5))
    return float(values @ beyond * spacing)
