"""A line matrix in the form that is quickest to apply to many lines: dense or compressed.

The off-diagonal blocks of these matrices have low rank. With one row basis and one column basis
for each block, M = D + U C V, where D, U and V are block diagonal; so a product is still GEMMs.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from itertools import accumulate, chain, pairwise
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from parfrac.arrays import Array, LowRank, even_split
from parfrac.lines.multiplier import Factors, Multiplier, Workspace, are_contiguous

# A fixed rule, never a timing, so that runs repeat. Below it the dense GEMM is as fast.
COMPRESS_FROM = 176
# On the largest row sum of the error, relative to the matrix's own. R = 2S - I doubles it.
TOLERANCE = 0.5e-12

_SMALLEST_KEPT = 1e-14
_MAX_RANK = 56
# Subnormal numbers slow a GEMM many times over on some processors.
NEGLIGIBLE = 1e-150
_SINGLE_NEGLIGIBLE = 1e-19
# In single precision, the part of the core's largest entry that its own rounding would swamp.
_SINGLE_KEPT = 1e-8


class LineProduct(Protocol):
    """A line matrix that is ready to apply."""

    def apply(self, lines: Array, out: Array, plus: LowRank | None = None) -> None:
        """out = M lines + left right, for lines that run along the second to last axis.

        The arrays are all in double or all in single precision, and `out` is not `lines`.
        """

    def affine(self, scale: float, shift: float = 0.0) -> "LineProduct":
        """scale M + shift I."""

    @property
    def entries(self) -> int:
        """How many numbers it holds."""


class _Multipliers(dict[tuple[int, bool], Multiplier]):
    """A product's multipliers, by the bytes of a value and the direction of the lines."""

    def __init__(self, workspace: Workspace | None = None) -> None:
        self.workspace = workspace or Workspace()
        self.single: Factors | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Multipliers, ()  # views into a workspace would not survive pickling


class _ByGemms(ABC):
    """What the dense and the compressed form share: they are laid out when first applied."""

    _multipliers: _Multipliers

    @abstractmethod
    def _factors(self, is_single: bool) -> Factors:
        """The factors that lines of either precision need, still in double."""

    def apply(self, lines: Array, out: Array, plus: LowRank | None = None) -> None:
        """out = M lines + left right, for lines that run along the second to last axis."""
        made, by_column = self._multipliers, are_contiguous(lines)
        key = lines.itemsize, by_column
        if key not in made:
            if lines.dtype == np.float32:
                factors = made.single = made.single or _in_single(self._factors(True))
            else:
                factors = self._factors(False)
            made[key] = Multiplier(factors, by_column, made.workspace)
        made[key].apply(lines, out, plus)


@dataclass(frozen=True)
class Dense(_ByGemms):
    """A line matrix with all its entries."""

    matrix: Array
    _multipliers: _Multipliers = field(default_factory=_Multipliers)

    def affine(self, scale: float, shift: float = 0.0) -> "Dense":
        """scale M + shift I."""
        return Dense(affine(self.matrix, scale, shift), _Multipliers(self._multipliers.workspace))

    @property
    def entries(self) -> int:
        return self.matrix.size

    def _factors(self, is_single: bool) -> Factors:
        return Factors([slice(0, len(self.matrix))], [self.matrix])


@dataclass(frozen=True)
class Compressed(_ByGemms):
    """A line matrix as D + U C V. Each block's bases are in order of falling importance."""

    blocks: list[slice]
    rows: list[Array]  # [D U] for each block
    core: Array
    collect: list[Array]  # V
    _multipliers: _Multipliers = field(default_factory=_Multipliers)

    def affine(self, scale: float, shift: float = 0.0) -> "Compressed":
        """scale M + shift I."""
        rows = [affine(matrix, scale, shift) for matrix in self.rows]
        fresh = _Multipliers(self._multipliers.workspace)
        return Compressed(self.blocks, rows, self.core, self.collect, fresh)

    @property
    def entries(self) -> int:
        return sum(part.size for part in (*self.rows, self.core, *self.collect))

    def _factors(self, is_single: bool) -> Factors:
        if not is_single:
            return Factors(self.blocks, self.rows, self.core, self.collect)
        large = ~(np.abs(self.core) <= _SINGLE_KEPT * np.abs(self.core).max())
        spread = _leading(large.any(axis=1), [m.shape[1] - len(m) for m in self.rows])
        collect = _leading(large.any(axis=0), [len(basis) for basis in self.collect])
        return Factors(
            self.blocks,
            [m[:, : len(m) + len(kept)] for m, kept in zip(self.rows, spread, strict=True)],
            self.core[np.ix_(list(chain(*spread)), list(chain(*collect)))],
            [basis[: len(kept)] for basis, kept in zip(self.collect, collect, strict=True)],
        )


def _leading(is_needed: NDArray[np.bool_], ranks: list[int]) -> list[range]:
    """For each block, the indices of its basis vectors up to the last that is needed."""
    return [
        range(start, start + 1 + np.flatnonzero(is_needed[start:stop]).max(initial=1))
        for start, stop in pairwise(accumulate(ranks, initial=0))
    ]


def _in_single(factors: Factors) -> Factors:
    def cast(matrix: Array) -> Array:
        with np.errstate(over="ignore"):  # the field then overflows too, which is reported
            single: Array = matrix.astype(np.float32, order="C")
        sizes = np.abs(single)
        single[sizes < max(_SINGLE_NEGLIGIBLE * sizes.max(), np.finfo(np.float32).tiny)] = 0
        return single

    blocks, rows, core, collect = factors
    return Factors(
        blocks, [*map(cast, rows)], None if core is None else cast(core), [*map(cast, collect)]
    )


def affine(matrix: Array, scale: float, shift: float) -> Array:
    """scale matrix + shift I, as a new array."""
    result = scale * matrix
    result[np.diag_indices(len(result))] += shift
    return result


def prepare(matrix: Array, compress: bool, conserved: Array | None = None) -> LineProduct:
    """`matrix` ready to apply. If it keeps the sum weighted by `conserved`, so does the result."""
    compressed = _compress(matrix, conserved) if compress and len(matrix) >= COMPRESS_FROM else None
    if compressed:
        return compressed
    matrix[np.abs(matrix) < NEGLIGIBLE] = 0
    return Dense(matrix)


def typical_entries(size: int, compress: bool) -> float:
    """About how many numbers `prepare` will keep of a matrix."""
    return size * (22 * math.cbrt(size) if compress and size >= COMPRESS_FROM else size)


def block_count(size: int) -> int:
    """Blocks of about 85 at 256 and 160 at 2048 balance the diagonal's cost against the core's."""
    return round(size / (12 * math.cbrt(size)))


def _compress(matrix: Array, conserved: Array | None) -> Compressed | None:
    """None if that would be too inexact, or save too little."""
    blocks = even_split(slice(0, len(matrix)), block_count(len(matrix)))
    norm = max(np.abs(matrix[block]).sum(axis=1).max() for block in blocks)
    if not NEGLIGIBLE < norm < 1 / NEGLIGIBLE:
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
        block_matrix[np.abs(block_matrix) < NEGLIGIBLE * norm] = 0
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
