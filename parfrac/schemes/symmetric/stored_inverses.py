"""Stored matrices for a stage: one for each run of lines that are alike, or one for each line.

Whether to store them follows from counts, never from a timing.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from parfrac.arrays import Array, pieces, whole_box
from parfrac.lines import gemm
from parfrac.medium.lines import Lines, in_line_order
from parfrac.overrides import OVERRIDES
from parfrac.parallel.distributed import lines_along
from parfrac.parallel.passes import piece_points

# A rank's matrices may take this many shares of a field, or so many entries if that is more.
_SHARES, _ENTRIES = 4.5, 1 << 22
# A run of fewer lines is not worth a GEMM, and a longer line is not worth a matrix to itself.
_SHORTEST_RUN, _LONGEST_OWN = 8, 160
# In nanoseconds: an entry of a matrix, and its inversion for each unknown; a value that is
# iterated, and the calls of an iteration.
_AN_ENTRY, _INVERTING, _A_VALUE, _THE_CALLS = 40, 0.1, 120, 1.5e6
# For how many steps a matrix is taken to last, if the coefficients do not change.
_LASTING = 30
_ENTRIES_AT_ONCE = 1 << 17
# In a larger share, the values of a line along z lie so far apart that a GEMM had better pack them.
_CACHED_SHARE = 1 << 19
# Subnormal numbers slow a GEMM many times over on some processors.
_NEGLIGIBLE = {8: 1e-150, 4: 1e-19}


class StoredMaps(Protocol):
    """The matrices of a piece's lines."""

    def apply(self, index: int, values: Array, out: Array) -> None:
        """Map a piece along an axis."""


@dataclass(frozen=True)
class PerLayer:
    """Matrices for runs along the slower of the two other axes, or along the faster."""

    along_slow: bool
    runs: list[tuple[slice, Array]]
    batch: int  # the lines in one GEMM, or 0 for all

    def apply(self, index: int, values: Array, out: Array) -> None:
        if self.along_slow:
            is_one = len(self.runs) == 1
            planes = (
                lines_along(each, index)[None]
                if is_one
                else in_line_order(each, index).swapaxes(0, 1)
                for each in (values, out)
            )
            pairs = list(zip(*(gemm.batches(each, self.batch) for each in planes), strict=True))
            for run, matrix in self.runs:
                for some, product in pairs:
                    np.matmul(matrix, some[run], product[run])
            return
        values, out = in_line_order(values, index), in_line_order(out, index)
        for run, matrix in self.runs:
            part = values[..., run]
            out[..., run] = (matrix @ part.reshape(len(part), -1)).reshape(part.shape)


@dataclass(frozen=True)
class PerLine:
    """Matrices indexed [slow, fast, row, column]."""

    matrices: Array

    def apply(self, index: int, values: Array, out: Array) -> None:
        lines = np.ascontiguousarray(in_line_order(values, index).transpose(1, 2, 0))
        in_line_order(out, index).transpose(1, 2, 0)[...] = (self.matrices @ lines[..., None])[
            ..., 0
        ]


def room_for_matrices(share: int) -> float:
    """How many matrix entries a rank may store, if its share has so many values."""
    return max(_SHARES * share, _ENTRIES)


def entries_wanted(size: int, differing: Sequence[int], share: int) -> float:
    """About the entries of a stage whose lines differ along axes of these lengths; 0 for none."""
    count, lines = math.prod(differing), share // max(1, size)
    if len(differing) < 2 and (not differing or lines >= _SHORTEST_RUN * count):
        return size**2 * count * (size**2 <= room_for_matrices(share))
    in_a_piece = min(count, piece_points(size) // size)
    return (
        size**2
        * count
        * (size <= _LONGEST_OWN and in_a_piece * size**2 <= room_for_matrices(share))
    )


class Matrices:
    """The matrices of all the stages of a step, each kept once."""

    def __init__(self, share: int, dtype: DTypeLike, are_lasting: bool) -> None:
        self._room, self._dtype = room_for_matrices(share), np.dtype(dtype)
        self._share, self._uses = share, _LASTING if are_lasting else 1
        self._kept: dict[Hashable, Array] = {}
        self._in_batches, self.entries = gemm.gains_from_batches(), 0

    def maps(
        self,
        index: int,
        name: Hashable,
        lines: Lines,
        shape: tuple[int, ...],
        build: Callable[[Lines], Array],
    ) -> StoredMaps | None:
        """The stored matrices for lines of this shape; None if those are better iterated."""
        if OVERRIDES.iterates_lines:
            return None
        size, count = shape[0], math.prod(shape[1:])
        along_slow, runs = lines.spread[1] == 1, _runs(lines, shape)
        if runs and (len(runs) == 1 or count >= _SHORTEST_RUN * len(runs)):
            firsts = [slice(run.start, run.start + 1) for run in runs]
            wanted = [lines.part(first, first) for first in firsts]
        elif size <= _LONGEST_OWN and math.prod(lines.spread) * size**2 <= self._room:
            runs, wanted = [], [lines]
        else:
            return None
        keys = [
            (name, *each.dispersion, *((v.shape, v.tobytes()) for v in each.arrays))
            for each in wanted
        ]
        new = {key: each for key, each in zip(keys, wanted, strict=True) if key not in self._kept}
        entries = size**2 * sum(math.prod(each.spread) for each in new.values())
        saved = self._uses * (_THE_CALLS + _A_VALUE * size * count)
        if self.entries + entries > self._room or entries * (_AN_ENTRY + _INVERTING * size) > saved:
            return None
        self.entries += entries
        self._kept |= {
            key: self._built(each, size, build, index == 0 and bool(runs))
            for key, each in new.items()
        }
        if not runs:
            return PerLine(self._kept[keys[0]])
        matrices = [self._kept[key][0, 0] for key in keys]
        in_batches = self._in_batches and (index < 2 or self._share <= _CACHED_SHARE)
        batch = gemm.batch_size(matrices[0], index == 0) if in_batches else 0
        return PerLayer(along_slow, list(zip(runs, matrices, strict=True)), batch)

    def _built(
        self, lines: Lines, size: int, build: Callable[[Lines], Array], by_column: bool
    ) -> Array:
        """A GEMM is quickest if the matrix lies in memory as the lines do."""
        matrices = np.empty((*lines.spread, size, size), self._dtype).swapaxes(-1, -1 - by_column)
        for part in pieces(whole_box(lines.spread[::-1]), max(1, _ENTRIES_AT_ONCE // size**2)):
            built = build(lines.part(*part[::-1]))
            built[np.abs(built) < _NEGLIGIBLE[self._dtype.itemsize]] = 0
            matrices[part[::-1]] = built.reshape(matrices[part[::-1]].shape)
        return matrices


def _runs(lines: Lines, shape: tuple[int, ...]) -> list[slice]:
    """The runs of equal lines; none if the lines differ along both of the other axes."""
    if min(lines.spread) > 1:
        return []
    differs = np.zeros(max(lines.spread) - 1, dtype=bool)
    for values in lines.arrays:
        if values.shape[1:] != (1, 1):
            flat = values.reshape(len(values), -1)
            differs |= (flat[:, 1:] != flat[:, :-1]).any(axis=0)
    edges = [0, *(np.flatnonzero(differs) + 1).tolist(), shape[1 if lines.spread[1] == 1 else 2]]
    return [slice(*pair) for pair in itertools.pairwise(edges)]
