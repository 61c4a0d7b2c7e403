"""Fields in MATLAB's level 5 files (-v6 and -v7, its default), read as a stream.

`scipy.io.loadmat` would put the whole field on every rank, so SciPy only lists the variables.
"""

import itertools
import math
import struct
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import numpy as np

from parfrac.arrays import Box, overlap, pieces, shape_of, size_of, whole_box, within
from parfrac.errors import InputError
from parfrac.inputs.stored import PIECE_POINTS, Pieces, Stored, pick_variable

_HEADER_BYTES = 128
_COMPRESSED = 15
_COMPLEX_FLAG = 0x800
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_NUMERIC = ("double", "single", "logical", "int", "uint")

Read = Callable[[int], bytes]


def matlab_field(path: Path, variable: str | None) -> Stored:
    from scipy.io import whosmat

    listed = whosmat(str(path), appendmat=False)
    arrays = {
        name: (position, tuple(shape))
        for position, (name, shape, kind) in enumerate(listed)
        if kind.startswith(_NUMERIC) and math.prod(shape) > 1
    }
    position, shape = arrays[pick_variable(variable, arrays)]

    def read(box: Box) -> Pieces:
        with path.open("rb") as file:
            take, dtype = _find_values(file, position)
            for piece in pieces(whole_box(shape), PIECE_POINTS):
                if piece[-1].start >= box[-1].stop:
                    return
                values = np.frombuffer(take(size_of(piece) * dtype.itemsize), dtype)
                if size_of(part := overlap(piece, box)):
                    yield part, values.reshape(shape_of(piece), order="F")[within(part, piece)]

    return Stored(shape, "f", read)


def _find_values(file: BinaryIO, position: int) -> tuple[Read, np.dtype[np.generic]]:
    """A reader that stands at the first value of the variable at `position`, and their type."""
    endian = "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">"
    for index in itertools.count():
        kind, size = struct.unpack(f"{endian}II", file.read(8))
        if index == position:
            break
        file.seek(size, 1)
    take: Read = file.read
    if kind == _COMPRESSED:
        take = _inflating(file)
        take(8)

    def tag() -> tuple[int, int]:
        """The type of the next element and its padded length; a short one packs both in a word."""
        (word,) = struct.unpack(f"{endian}I", take(4))
        if word >> 16:
            return word & 0xFFFF, 4
        return word, -(-struct.unpack(f"{endian}I", take(4))[0] // 8) * 8

    flags, _dimensions, _name = (take(tag()[1]) for _ in range(3))
    if struct.unpack(f"{endian}II", flags)[0] & _COMPLEX_FLAG:
        raise InputError("it holds complex numbers; save real ones")
    return take, np.dtype(endian + _TYPES[tag()[0]])


def _inflating(file: BinaryIO) -> Read:
    stream = zlib.decompressobj()

    def take(size: int) -> bytes:
        parts = []
        while size:
            packed = stream.unconsumed_tail or file.read(1 << 20)
            parts.append(stream.decompress(packed, size))
            if not parts[-1] and (stream.eof or not packed):
                raise EOFError("the file ends early")
            size -= len(parts[-1])
        return b"".join(parts)

    return take
