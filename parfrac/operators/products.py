"""A line matrix in the form that is quickest to apply to many lines: dense or compressed.

The off-diagonal blocks of these matrices have low rank. With one row basis and one column basis
for each block, M = D + U C V, where D, U and V are block diagonal; so a product is still GEMMs.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from parfrac.arrays import Array, even_split

# A fixed rule, never a timing, so that runs repeat. Below it the dense GEMM is as fast.
COMPRESS_FROM = 224
# On the largest row sum of the error, relative to the matrix's own. R = 2S - I doubles it.
TOLERANCE = 0.5e-12

_SMALLEST_KEPT = 1e-14
_MAX_RANK = 56
# Subnormal numbers slow a GEMM many times over on some processors.
_NEGLIGIBLE = 1e-150


@dataclass(frozen=True)
class Dense:
    matrix: Array

    def apply(self, lines: Array, out: Array) -> None:
        """Multiply lines that run along the second to last axis."""
        np.matmul(self.matrix, lines, out=out)

    def affine(self, scale: float, shift: float = 0.0) -> "Dense":
        """scale M + shift I."""
        return Dense(affine(self.matrix, scale, shift))

    @property
    def entries(self) -> int:
        return self.matrix.size


@dataclass(frozen=True)
class Compressed:
    blocks: list[slice]
    diagonal: list[Array]
    spread: list[Array]  # U
    core: Array
    collect: list[Array]  # V
    _work: dict[tuple[int, ...], list[Array]] = field(default_factory=dict)

    def apply(self, lines: Array, out: Array) -> None:
        collected, coupled, far = self._buffers(out)
        start = 0
        for block, basis in zip(self.blocks, self.collect, strict=True):
            np.matmul(
                basis, lines[..., block, :], out=collected[..., start : start + len(basis), :]
            )
            start += len(basis)
        np.matmul(self.core, collected, out=coupled)
        start = 0
        for block, near, basis in zip(self.blocks, self.diagonal, self.spread, strict=True):
            rank, rows, added = basis.shape[1], out[..., block, :], far[..., : len(near), :]
            np.matmul(near, lines[..., block, :], out=rows)
            np.matmul(basis, coupled[..., start : start + rank, :], out=added)
            rows += added
            start += rank

    def affine(self, scale: float, shift: float = 0.0) -> "Compressed":
        diagonal = [affine(block, scale, shift) for block in self.diagonal]
        return Compressed(
            self.blocks, diagonal, self.spread, scale * self.core, self.collect, self._work
        )

    @property
    def entries(self) -> int:
        return sum(part.size for part in (*self.diagonal, *self.spread, self.core, *self.collect))

    def _buffers(self, out: Array) -> list[Array]:
        """Work arrays that lie in memory as `out` does; each shape is allocated once."""
        key = (*out.shape, out.strides[-1])
        if key not in self._work:
            self._work[key] = [
                np.empty_like(out, shape=(*out.shape[:-2], rows, out.shape[-1]))
                for rows in (self.core.shape[1], self.core.shape[0], len(self.diagonal[0]))
            ]
        return self._work[key]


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


def block_count(size: int) -> int:
    """Blocks of about 64 at 256 and 128 at 2048 balance the diagonal's cost against the core's."""
    return round(size / (10 * math.cbrt(size)))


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
    compressed = Compressed(blocks, diagonal, spread, np.vstack(core), collect)
    return compressed if compressed.entries < 0.8 * matrix.size else None


def _far_basis(matrix: Array, block: slice, probes: Array, norm: float) -> Array:
    """An orthonormal basis for a block of rows, less its diagonal block, from random probes."""
    before, after = slice(0, block.start), slice(block.stop, None)
    sketch = matrix[block, before] @ probes[before] + matrix[block, after] @ probes[after]
    basis, singular_values, _ = np.linalg.svd(sketch, full_matrices=False)
    # NumPy's matmul is slow for an inner size of 1.
    rank = max(2, np.count_nonzero(singular_values > _SMALLEST_KEPT * norm))
    return np.ascontiguousarray(basis[:, :rank])
