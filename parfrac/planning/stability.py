"""How much a scheme amplifies its worst mode, from the spectra of the axes.

The axes commute, so the modes are products of 1D modes, and each has a scalar amplification.
"""

import math
from collections.abc import Hashable, Sequence

import numpy as np

from parfrac.arrays import Array
from parfrac.lines import spectrum
from parfrac.lines.weights import Complex
from parfrac.problem.axis import Axis
from parfrac.schemes.base import Scheme

_COARSE_MODES = 48
_EXCITED_MODES = 64
_STARTS = 4
# Above the round-off in the eigenvalue of a conserved mode, which is double in two-step schemes.
TOLERANCE = 1e-7
# Beyond this many unknowns, even an estimate of the spectrum takes too long.
LONGEST_ESTIMATED = 4096


class Spectra:
    """The eigenvalues of each axis; for long lines an estimate of them, unless `exact`."""

    def __init__(self, axes: Sequence[Axis], exact: bool = False) -> None:
        found: dict[Hashable, Complex] = {}
        for axis in axes:
            if axis.signature not in found:
                values = spectrum.eigenvalues(axis, exact)
                values[np.abs(values) < 1e-13 * np.abs(values).max()] = 0
                found[axis.signature] = values[np.argsort(np.abs(values))]
        self.eigenvalues = [found[axis.signature] for axis in axes]
        self.are_exact = exact or all(len(axis.points) <= spectrum.EXACT_UP_TO for axis in axes)

    def true_growth(self, step: float) -> float:
        """The spectral radius of a step that is exact in time."""
        return math.exp(min(700, step * sum(values.real.max() for values in self.eigenvalues)))

    def radius(self, scheme: type[Scheme], step: float) -> float:
        """The spectral radius of a step: a coarse search, then a climb along one axis at a time."""
        halves = [step / 2 * values for values in self.eigenvalues]
        coarse = [_thinned(values) for values in halves]
        with np.errstate(all="ignore"):
            grid = np.nan_to_num(scheme.amplification(np.ix_(*coarse)))
            starts = np.unravel_index(np.argsort(grid, axis=None)[-_STARTS:], grid.shape)
            modes = zip(
                *(values[at, None] for values, at in zip(coarse, starts, strict=True)), strict=True
            )
            return max(_climb(scheme, halves, list(mode)) for mode in modes)

    def is_stable(self, scheme: type[Scheme], step: float) -> bool:
        return self.radius(scheme, step) <= 1 + TOLERANCE


def growth_outruns_damping(axes: Sequence[Axis], rate: float, step: float) -> bool:
    """Whether exp(rate step) times Crank-Nicolson's step grows faster than the problem does."""
    if rate <= 0 or all(axis.conserves_mass for axis in axes):
        return False
    spectra = Spectra(axes)
    halves = [step / 2 * values for values in spectra.eigenvalues]
    with np.errstate(divide="ignore"):
        ours = sum(np.log(np.abs((1 + a) / (1 - a)).max()) for a in halves)
    true = sum(2 * a.real.max() for a in halves)
    return bool(ours > max(true, -rate * step) + TOLERANCE)


def excited_growth(
    axes: Sequence[Axis], lines: Sequence[Array], scheme: type[Scheme], step: float, steps: int
) -> float:
    """The most that any mode gains, as a share of the peak, in the product of `lines`.

    A radius above 1 is not the whole story: the paper's own Table 4 has one, in modes that its
    smooth solution does not hold.
    """
    halves, amounts = [], []
    for axis, line in zip(axes, lines, strict=True):
        values, held = spectrum.modes_in(axis, line / np.abs(line).max())
        upper = [index for index in np.argsort(np.abs(values)) if values[index].imag >= 0]
        picked = upper[:: -(-len(upper) // _EXCITED_MODES)]
        halves.append(step / 2 * np.concatenate([values[picked], values[picked].conj()]))
        amounts.append(np.tile(held[picked], 2))
    gains = scheme.amplification(np.ix_(*halves)) ** steps - 1
    return float(np.max(gains * math.prod(np.ix_(*amounts))))


def _thinned(values: Complex) -> Complex:
    """Eigenvalues spread evenly and geometrically in size, with their conjugates."""
    upper = values[values.imag >= 0]
    even = np.linspace(0, len(upper) - 1, _COARSE_MODES // 4)
    picked = upper[
        np.unique(
            np.round([*even, *np.geomspace(1, len(upper), _COARSE_MODES // 3) - 1]).astype(int)
        )
    ]
    return np.unique(np.concatenate([picked, picked.conj()]))


def _climb(scheme: type[Scheme], halves: list[Complex], mode: list[Complex]) -> float:
    """The largest amplification that is reached from `mode` by changing one axis at a time."""
    best, before = 0.0, -1.0
    while best > before:
        before = best
        for axis, values in enumerate(halves):
            line = np.nan_to_num(scheme.amplification([*mode[:axis], values, *mode[axis + 1 :]]))
            mode[axis], best = values[[line.argmax()]], max(best, float(line.max()))
    return best
