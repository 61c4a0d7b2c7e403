"""How many lines go into one GEMM, chosen to suit the BLAS that is loaded."""

import functools
from typing import Any

from parfrac.arrays import Array

# On these processors OpenBLAS runs a product of up to so many multiply-adds on one thread,
# without first copying its operands.
_UNPACKED_KERNELS = ("SkylakeX", "Cooperlake", "SapphireRapids")
_UNPACKED_SIZE = 100**3
# That kernel's widest loop takes this many bytes along memory, and so many values across it.
_BYTES_AT_ONCE = 256
_ACROSS_AT_ONCE = 6


def gains_from_batches() -> bool:
    """Whether small GEMMs are quickest; by the kernel, never by a timing, so that runs repeat."""
    suits = [
        library.get("architecture") in _UNPACKED_KERNELS and library["num_threads"] == 1
        for library in _blas().info()
    ]
    return bool(suits) and all(suits)


def threads() -> int:
    """Those of the BLAS, which are the rank's."""
    return max((library.num_threads for library in _blas().lib_controllers), default=1)


def batch_size(matrix: Array, lines_are_contiguous: bool) -> int:
    """The most lines whose product with `matrix` needs no packing; 0 if that is too few to pay."""
    most, widest = _UNPACKED_SIZE // matrix.size, _BYTES_AT_ONCE // matrix.itemsize
    if most < 32:
        return 0
    unit = _ACROSS_AT_ONCE if lines_are_contiguous else widest if most >= widest else widest // 2
    return most // unit * unit


def batches(lines: Array, size: int) -> tuple[Array, ...]:
    """Views of the lines: a stack of whole batches, and the rest. A size of 0 leaves them whole."""
    count = lines.shape[-1]
    if not 0 < size < count:
        return (lines,)
    whole = count // size * size
    stack = lines[..., :whole].reshape(*lines.shape[:-1], -1, size).swapaxes(-2, -3)
    return (stack, lines[..., whole:]) if whole < count else (stack,)


@functools.cache
def _blas() -> Any:
    import threadpoolctl  # not sooner, since importing it changes the environment

    return threadpoolctl.ThreadpoolController().select(user_api="blas")
