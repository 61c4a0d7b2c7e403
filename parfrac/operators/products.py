"""A line matrix in the form that is quickest to apply to many lines: dense or compressed.

The off-diagonal blocks of these matrices have low rank. With one row basis and one column basis
for each block, M = D + U C V, where D, U and V are block diagonal; so a product is still GEMMs.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from parfrac.arrays import Array, LowRank, even_split
from parfrac.operators import gemm

# A fixed rule, never a timing, so that runs repeat. Below it the dense GEMM is as fast.
COMPRESS_FROM = 176
# On the largest row sum of the error, relative to the matrix's own. R = 2S - I doubles it.
TOLERANCE = 0.5e-12

_SMALLEST_KEPT = 1e-14
_MAX_RANK = 56
# Subnormal numbers slow a GEMM many times over on some processors.
_NEGLIGIBLE = 1e-150


class _Work:
    """The GEMM, and buffers that are allocated once and serve every shape, so stay in cache."""

    def __init__(self) -> None:
        self._buffers: dict[str, Array] = {}
        self.gemm = gemm.choose()

    def like(self, lines: Array, rows: int, purpose: str) -> Array:
        """An array that lies in memory as `lines` does, with another number of rows."""
        shape = (*lines.shape[:-2], rows, lines.shape[-1])
        size = math.prod(shape)
        if len(self._buffers.get(purpose, ())) < size:
            self._buffers[purpose] = np.empty(size)
        is_by_column = lines.ndim == 2 and lines.strides[0] == lines.itemsize
        return self._buffers[purpose][:size].reshape(shape, order="F" if is_by_column else "C")

    def stacked(self, *parts: Array) -> Array:
        rows = sum(part.shape[-2] for part in parts)
        return np.concatenate(parts, axis=-2, out=self.like(parts[0], rows, "stacked"))


@dataclass(frozen=True)
class Dense:
    matrix: Array
    _work: _Work = field(default_factory=_Work)

    def apply(self, lines: Array, out: Array, plus: LowRank | None = None) -> None:
        """out = M lines + left right, for lines that run along the second to last axis.

        NumPy's GEMM cannot add to its output, so a sum of products is made one product of
        stacked factors, which costs less than a pass to add them.
        """
        matrix = self.matrix
        if plus is not None:
            matrix, lines = np.hstack([matrix, plus.left]), self._work.stacked(lines, plus.right)
        self._work.gemm(matrix, lines, out)

    def affine(self, scale: float, shift: float = 0.0) -> "Dense":
        """scale M + shift I."""
        return Dense(affine(self.matrix, scale, shift), self._work)

    @property
    def entries(self) -> int:
        return self.matrix.size


@dataclass(frozen=True)
class Compressed:
    blocks: list[slice]
    rows: list[Array]  # [D U] for each block
    core: Array
    collect: list[Array]  # V
    _work: _Work = field(default_factory=_Work)

    def apply(self, lines: Array, out: Array, plus: LowRank | None = None) -> None:
        work = self._work
        collected = work.like(out, self.core.shape[1], "collected")
        start = 0
        for block, basis in zip(self.blocks, self.collect, strict=True):
            work.gemm(basis, lines[..., block, :], collected[..., start : start + len(basis), :])
            start += len(basis)
        coupled = work.like(out, len(self.core), "coupled")
        work.gemm(self.core, collected, coupled)
        start = 0
        for block, matrix in zip(self.blocks, self.rows, strict=True):
            rank = matrix.shape[1] - len(matrix)
            parts = [lines[..., block, :], coupled[..., start : start + rank, :]]
            if plus is not None:
                matrix = np.hstack([matrix, plus.left[block]])
                parts.append(plus.right)
            work.gemm(matrix, work.stacked(*parts), out[..., block, :])
            start += rank

    def affine(self, scale: float, shift: float = 0.0) -> "Compressed":
        rows = [affine(matrix, scale, shift) for matrix in self.rows]
        return Compressed(self.blocks, rows, self.core, self.collect, self._work)

    @property
    def entries(self) -> int:
        return sum(part.size for part in (*self.rows, self.core, *self.collect))


LineProduct: TypeAlias = Dense | Compressed


def affine(matrix: Array, scale: float, shift: float) -> Array:
    result = scale * matrix
    result[np.diag_indices(len(result))] += shift
    return result


def prepare(matrix: Array, compress: bool, conserved: Array | None = None) -> LineProduct:
    """`matrix` ready to apply. If it keeps the sum weighted by `conserved`, so does the result."""
    compressed = _compress(matrix, conserved) if compress and len(matrix) >= COMPRESS_FROM else None
    if compressed:
        return compressed
    matrix[np.abs(matrix) < _NEGLIGIBLE] = 0
    return Dense(matrix)


def typical_entries(size: int, compress: bool) -> float:
    """About how many numbers `prepare` will keep of a matrix."""
    return size * (22 * math.cbrt(size) if compress and size >= COMPRESS_FROM else size)


def block_count(size: int) -> int:
    """Blocks of about 85 at 256 and 160 at 2048 balance the diagonal's cost against the core's."""
    return round(size / (12 * math.cbrt(size)))


def _compress(matrix: Array, conserved: Array | None) -> Compressed | None:
    blocks = even_split(slice(0, len(matrix)), block_count(len(matrix)))
    norm = max(np.abs(matrix[block]).sum(axis=1).max() for block in blocks)
    if not _NEGLIGIBLE < norm < 1 / _NEGLIGIBLE:
        return None
    probes = np.random.default_rng(0).standard_normal((len(matrix), _MAX_RANK))
    probes /= math.sqrt(_MAX_RANK)
    spread = [_far_basis(matrix, block, probes, norm) for block in blocks]
    collect = [_far_basis(matrix.T, block, probes, norm).T.copy() for block in blocks]
    edges = np.cumsum([0, *map(len, collect)])
    ranks = [slice(start, stop) for start, stop in pairwise(edges)]

    core, lost = [], np.zeros(len(matrix))
    for block, basis in zip(blocks, spread, strict=True):
        far = matrix[block].copy()
        far[:, block] = 0
        projected = basis.T @ far
        core.append(
            np.hstack([projected[:, b] @ v.T for b, v in zip(blocks, collect, strict=True)])
        )
        far -= basis @ np.hstack([core[-1][:, r] @ v for r, v in zip(ranks, collect, strict=True)])
        if not np.abs(far).sum(axis=1).max() <= TOLERANCE * norm:
            return None
        if conserved is not None:
            lost += conserved[block] @ far
    if conserved is not None:
        lost /= conserved
    diagonal = [matrix[block, block] + np.diag(lost[block]) for block in blocks]
    for block_matrix in diagonal:
        block_matrix[np.abs(block_matrix) < _NEGLIGIBLE * norm] = 0
    rows = [np.hstack(pair) for pair in zip(diagonal, spread, strict=True)]
    compressed = Compressed(blocks, rows, np.vstack(core), collect)
    return compressed if compressed.entries < 0.8 * matrix.size else None


def _far_basis(matrix: Array, block: slice, probes: Array, norm: float) -> Array:
    """An orthonormal basis for a block of rows, less its diagonal block, from random probes."""
    before, after = slice(0, block.start), slice(block.stop, None)
    sketch = matrix[block, before] @ probes[before] + matrix[block, after] @ probes[after]
    basis, singular_values, _ = np.linalg.svd(sketch, full_matrices=False)
    # NumPy's matmul is slow for an inner size of 1.
    rank = max(2, np.count_nonzero(singular_values > _SMALLEST_KEPT * norm))
    return np.ascontiguousarray(basis[:, :rank])
