"""The GEMMs of a line product, laid out once for one precision and one direction in memory.

NumPy's GEMM cannot add to its output, so a sum of products is made one product of stacked
factors. For a matrix D + U C V and an addend `left @ right`, a block of the result is

    [D U left] [lines; C V lines; right]

Lines run along the second to last axis of an array throughout.
"""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from parfrac.arrays import Array, LowRank
from parfrac.lines import gemm

_CACHE_LINE = 64
# Beside a longer dense product a pass to add costs little, and a wider copy of the matrix much.
_LONGEST_STACKED = 512


class Factors(NamedTuple):
    """A matrix as D + U C V, with D, U and V block diagonal. A dense one is a single block D."""

    blocks: Sequence[slice]
    rows: Sequence[Array]  # [D U] for each block
    core: Array | None = None
    collect: Sequence[Array] = ()  # V


class Workspace:
    """One buffer that serves every shape and every product that shares it, so stays in cache."""

    def __init__(self) -> None:
        self._bytes = np.empty(0, np.uint8)

    def array(self, shape: tuple[int, ...], dtype: np.dtype[Any], by_column: bool) -> Array:
        """An array in the buffer, over whatever was there. Only a matrix can be by column."""
        *outer, inner = shape[::-1] if by_column else shape
        # Each run starts a cache line, and an odd number of them keeps runs out of one cache set.
        run = (math.ceil(inner * dtype.itemsize / _CACHE_LINE) | 1) * _CACHE_LINE
        if inner == 1:
            run = dtype.itemsize
        size = math.prod(outer) * run
        if len(self._bytes) < size:
            unaligned = np.empty(size + _CACHE_LINE, np.uint8)
            self._bytes = unaligned[-unaligned.ctypes.data % _CACHE_LINE :][:size]
        array = self._bytes[:size].view(dtype).reshape(*outer, -1)[..., :inner]
        return array.T if by_column else array


class _Gemm(NamedTuple):
    """A product within the workspace, as the arguments of `np.matmul`."""

    matrix: Array
    lines: Array
    out: Array


class _Stack(NamedTuple):
    """One block's part of the workspace, and the products that fill and use it."""

    block: slice
    lines: Array
    right: Array
    collecting: list[_Gemm]
    coupling: list[_Gemm]
    matrix: Array  # [D U left]
    left: Array
    batch: int
    batches: tuple[Array, ...]


class Multiplier:
    """Applies factors to lines of their own dtype that lie in one direction in memory."""

    def __init__(self, factors: Factors, by_column: bool, workspace: Workspace) -> None:
        self._factors, self._by_column, self._workspace = factors, by_column, workspace
        self._in_batches = gemm.gains_from_batches()
        self._stacks: dict[tuple[Any, ...], list[_Stack]] = {}
        self._spare_columns = 0
        self._rows = [self._laid_out(matrix) for matrix in factors.rows]
        self._collect = [self._laid_out(matrix) for matrix in factors.collect]
        edges = accumulate((m.shape[1] - len(m) for m in factors.rows), initial=0)
        core = factors.core
        self._cores = (
            [] if core is None else [self._laid_out(core[a:b]) for a, b in pairwise(edges)]
        )
        self._dense_batch = self._batch(factors.rows[0])

    def apply(self, lines: Array, out: Array, plus: LowRank | None = None) -> None:
        """out = matrix lines + left right."""
        if self._cores or (plus is not None and len(self._rows[0]) <= _LONGEST_STACKED):
            self._apply_stacked(lines, out, plus)
            return
        matrix, size = self._rows[0], self._dense_batch
        if self._spare_columns:
            matrix = matrix[:, : len(matrix)]
        for some, product in zip(gemm.batches(lines, size), gemm.batches(out, size), strict=True):
            np.matmul(matrix, some, product)
        if plus is not None:
            # NumPy's matmul is slow for an inner size of 1.
            multiply = np.multiply if plus.left.shape[1] == 1 else np.matmul
            out += multiply(*plus, out=self._workspace.array(out.shape, out.dtype, self._by_column))

    def _apply_stacked(self, lines: Array, out: Array, plus: LowRank | None) -> None:
        added = 0 if plus is None else plus.left.shape[1]
        stacks = self._stacks.get((lines.shape, added)) or self._new_stacks(lines, added)
        for stack in stacks:
            stack.lines[...] = lines[..., stack.block, :]
            for arguments in stack.collecting:
                np.matmul(*arguments)
        for stack in stacks:
            for arguments in stack.coupling:
                np.matmul(*arguments)
            if plus is not None:
                stack.left[...], stack.right[...] = plus.left[stack.block], plus.right
            products = gemm.batches(out[..., stack.block, :], stack.batch)
            for some, product in zip(stack.batches, products, strict=True):
                np.matmul(stack.matrix, some, product)

    def _new_stacks(self, lines: Array, added: int) -> list[_Stack]:
        factors = self._factors
        if added > self._spare_columns:
            self._rows = [self._laid_out(matrix, added) for matrix in factors.rows]
            self._spare_columns, self._stacks = added, {}
        per_line = _CACHE_LINE // lines.itemsize
        heights = [-(-(m.shape[1] + added) // per_line) * per_line for m in factors.rows]
        *starts, end = accumulate(heights, initial=0)
        edges = list(accumulate(map(len, factors.collect), initial=0))
        shape = (*lines.shape[:-2], end + edges[-1], lines.shape[-1])
        work = self._workspace.array(shape, lines.dtype, self._by_column)
        collected, stacks = work[..., end:, :], []
        for index, (block, start) in enumerate(zip(factors.blocks, starts, strict=True)):
            size, width = factors.rows[index].shape
            stacked = work[..., start : start + width + added, :]
            own, collecting, coupling = stacked[..., :size, :], [], []
            if self._cores:
                mine = collected[..., edges[index] : edges[index + 1], :]
                collecting = self._gemms(self._collect[index], own, mine)
                coupling = self._gemms(self._cores[index], collected, stacked[..., size:width, :])
            matrix = self._rows[index][:, : width + added]
            batch = self._batch(matrix)
            stacks.append(
                _Stack(
                    block,
                    own,
                    stacked[..., width:, :],
                    collecting,
                    coupling,
                    matrix,
                    matrix[:, width:],
                    batch,
                    gemm.batches(stacked, batch),
                )
            )
        self._stacks[lines.shape, added] = stacks
        return stacks

    def _gemms(self, matrix: Array, lines: Array, out: Array) -> list[_Gemm]:
        size = self._batch(matrix)
        pairs = zip(gemm.batches(lines, size), gemm.batches(out, size), strict=True)
        return [_Gemm(matrix, *pair) for pair in pairs]

    def _batch(self, matrix: Array) -> int:
        return gemm.batch_size(matrix, self._by_column) if self._in_batches else 0

    def _laid_out(self, matrix: Array, spare_columns: int = 0) -> Array:
        """The matrix, or a copy where it needs more columns or the direction of its lines."""
        # OpenBLAS packs its operands if only the matrix is transposed.
        by_column = self._by_column and self._batch(matrix) > 0
        if not by_column and not spare_columns:
            return matrix
        shape = (len(matrix), matrix.shape[1] + spare_columns)
        copy = Workspace().array(shape, matrix.dtype, by_column)
        copy[:, : matrix.shape[1]] = matrix
        return copy


def are_contiguous(lines: Array) -> bool:
    """Whether there are several lines and each is one run in memory, as along x."""
    return lines.ndim == 2 and lines.strides[0] == lines.itemsize and lines.shape[1] > 1
