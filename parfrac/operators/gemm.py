"""The call that multiplies a matrix with many lines, chosen to suit the BLAS that is loaded."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from parfrac.arrays import Array

Gemm: TypeAlias = Callable[[Array, Array, Array], object]

# On these processors OpenBLAS runs a product of up to so many multiply-adds on one thread,
# without first copying its operands.
_UNPACKED_KERNELS = ("SkylakeX", "Cooperlake", "SapphireRapids")
_UNPACKED_SIZE = 100**3
_LINES_AT_ONCE = 32  # the width of that kernel's widest loop


def choose() -> Gemm:
    """By the kernel and its threads, never by a timing, so that runs repeat."""
    import threadpoolctl  # not sooner, since importing it changes the environment

    suits = [
        library.get("architecture") in _UNPACKED_KERNELS and library["num_threads"] == 1
        for library in threadpoolctl.threadpool_info()
        if library["user_api"] == "blas"
    ]
    return in_batches if suits and all(suits) else np.matmul


def in_batches(matrix: Array, lines: Array, out: Array) -> None:
    """out = matrix lines, as products that are each small enough to need no packing."""
    batch = _UNPACKED_SIZE // matrix.size // _LINES_AT_ONCE * _LINES_AT_ONCE
    if not 0 < batch < lines.shape[-1]:
        np.matmul(matrix, lines, out)
        return
    if lines.strides[-2] == lines.itemsize:
        matrix = np.asfortranarray(matrix)  # OpenBLAS packs if only the matrix is transposed
    whole = lines.shape[-1] // batch * batch

    def batches(array: Array) -> Array:
        return array[..., :whole].reshape(*array.shape[:-1], -1, batch).swapaxes(-2, -3)

    np.matmul(matrix, batches(lines), batches(out))
    np.matmul(matrix, lines[..., whole:], out[..., whole:])
