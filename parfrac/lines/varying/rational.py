"""A fractional flux G as a ratio of band matrices, C / B, which makes a line's matrix banded.

B is tridiagonal, and its inverse has a geometric tail to each side on which G has a power law.
C takes four unknowns round each face. With u = B z, a line's matrix is pentadiagonal in z.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from parfrac.arrays import Array
from parfrac.lines.stencil import LineStencil, Sides

_POLES = (0.3, 0.42, 0.52, 0.6, 0.7, 0.8, 0.88)
# A longer line takes its ends from a line of this many cells, and repeats that one's middle.
_FITTED_CELLS = 160


@dataclass(frozen=True)
class Ratio:
    """For the tails of a bundle, in their order. Rows' entries beyond the ends are 0."""

    denominator: Array  # B, indexed [unknown, the one before to the one after]
    numerators: list[Array]  # each C, indexed [face f, the unknowns f - 2 to f + 1]
    misses: list[Array]  # each C - G B in full


def ratio_for(stencil: LineStencil, tails: tuple[Sides, ...], stiffness: float) -> Ratio:
    """The one that suits lines with about this mean of step d / (2 h^a).

    It is fitted for the root of that, since the soft parts of a stiff line are the last to settle.
    """
    level = round(np.log2(np.clip(stiffness, 1 / 16, 1e8)) / 4)
    if (tails, level) not in stencil.ratios:
        if len(stencil.ratios) > 3:
            del stencil.ratios[next(iter(stencil.ratios))]
        stencil.ratios[tails, level] = _ratio(stencil, tails, 4.0**level)
    found: Ratio = stencil.ratios[tails, level]
    return found


def _ratio(stencil: LineStencil, tails: tuple[Sides, ...], stiffness: float) -> Ratio:
    axis, short = stencil.axis, stencil
    if axis.cells > _FITTED_CELLS:
        short = LineStencil(
            replace(axis, range=(0, _FITTED_CELLS * axis.spacing), cells=_FITTED_CELLS)
        )
    fluxes = [short.matrix(sides) for sides in tails]
    # The fit is weighted by what the solve makes of a residual: short waves are damped.
    rises = np.diff(sum(fluxes), axis=0) / len(fluxes)
    weights = np.asarray(np.linalg.inv(np.diag(short.shares[:, 0]) - stiffness * rises), float)
    reach = [any(side) for side in zip(*tails, strict=True)]
    fits = [_fit(fluxes, weights, pole * reach[0], pole * reach[1]) for pole in _POLES]
    _, short_bands = min(fits, key=lambda fit: fit[0])
    extra = stencil.size - short.size
    denominator, *numerators = (
        np.insert(bands, [len(bands) // 2] * extra, bands[len(bands) // 2], axis=0)
        for bands in short_bands
    )
    misses = [
        _miss(stencil.matrix(s), c, denominator) for s, c in zip(tails, numerators, strict=True)
    ]
    return Ratio(denominator, numerators, misses)


def _fit(
    fluxes: list[Array], weights: Array, left: float, right: float
) -> tuple[float, list[Array]]:
    """The misfit, B, and each C by least squares, for tails that fall by these factors a cell."""
    size = len(weights)
    denominator = np.tile([-left, 1 + left * right, -right], (size, 1))
    denominator[0, 0] = denominator[-1, 2] = 0
    denominator[[0, -1], 1] = 1
    lower, diagonal, upper = denominator.T
    full = np.diag(diagonal) + np.diag(lower[1:], -1) + np.diag(upper[:-1], 1)
    basis = np.pad(np.linalg.solve(full, weights), [(2, 2), (0, 0)])
    near = sliding_window_view(basis, 4, axis=0)  # [face, column, unknown near the face]
    gram = near.swapaxes(1, 2) @ near
    gram += 1e-12 * gram.max() * np.eye(4)
    misfit, numerators = 0.0, []
    for flux in fluxes:
        wanted = (flux @ weights)[..., None]
        numerators.append(np.linalg.solve(gram, near.swapaxes(1, 2) @ wanted)[..., 0])
        misfit += float(((near @ numerators[-1][..., None] - wanted) ** 2).sum())
    return misfit, [denominator, *numerators]


def _miss(flux: Array, numerator: Array, denominator: Array) -> Array:
    lower, diagonal, upper = denominator.T
    miss = np.zeros((len(flux), flux.shape[1] + 4))
    miss[:, 2:-2] -= flux * diagonal
    miss[:, 1:-3] -= flux * lower
    miss[:, 3:-1] -= flux * upper
    faces = np.arange(len(flux))[:, None]
    miss[faces, faces + np.arange(4)] += numerator
    miss[np.abs(miss) < 1e-19] = 0  # subnormal products are slow
    return miss[:, 2:-2].copy()
