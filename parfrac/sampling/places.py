"""Where u is read: along each axis at a point, or as the mean over an interval."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parfrac.arrays import Array
from parfrac.geometry.points import check_inside, lagrange_stencils
from parfrac.problem.axis import Axis

# Two Gauss points in a cell, which integrate a probe's polynomial exactly.
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


@dataclass(frozen=True)
class Places:
    """The ends of the intervals, indexed [place, axis]. A point has equal ends."""

    low: Array
    high: Array

    def __len__(self) -> int:
        return len(self.low)

    def __getitem__(self, some: slice) -> "Places":
        return Places(self.low[some], self.high[some])

    def check_inside(self, axes: Sequence[Axis]) -> None:
        check_inside(axes, self.low.min(axis=0).tolist())
        check_inside(axes, self.high.max(axis=0).tolist())

    def weights(self, axes: Sequence[Axis]) -> list[Array]:
        """For each axis a matrix, indexed [place, unknown]. A point is read as a probe is."""
        return list(map(_means, axes, self.low.T, self.high.T))


def _means(axis: Axis, low: Array, high: Array) -> Array:
    """Each interval is cut at the nodes, and a point is one piece without length."""
    origin, spacing, size = axis.range[0], axis.spacing, len(axis.points)
    first, last = np.floor((low - origin) / spacing), np.ceil((high - origin) / spacing)
    counts = np.maximum(last - first, 1).astype(np.intp)
    place = np.repeat(np.arange(len(low)), counts)
    cell = first[place] + np.arange(len(place)) - (np.cumsum(counts) - counts)[place]
    begin, end = (np.clip(origin + spacing * (cell + k), low[place], high[place]) for k in (0, 1))
    lengths = np.maximum(end - begin, 1e-300)
    shares = np.repeat(lengths / np.bincount(place, lengths)[place] / 2, 2)
    at = begin[:, None] + (end - begin)[:, None] * _GAUSS
    indices, weights = lagrange_stencils(axis, at.ravel(), axis.probe_width)
    entries = np.repeat(place, 2)[:, None] * size + indices
    sums = np.bincount(entries.ravel(), (shares[:, None] * weights).ravel(), len(low) * size)
    return np.asarray(sums.reshape(len(low), size), dtype=float)
