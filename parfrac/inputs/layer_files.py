"""The concentrations (.ucn) and heads that MT3DMS and MODFLOW save, a layer after each header."""

import itertools
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from parfrac.arrays import AXIS_NAMES
from parfrac.errors import InputError
from parfrac.inputs.orientation import Layout
from parfrac.inputs.raw import RawArray
from parfrac.inputs.stored import Stored
from parfrac.inputs.text import read_bytes

# A header has steps and times, a label of 16 letters, and the columns, rows and layer.
_LABEL = re.compile(rb"(?s:.{16,28}?) *(?:CONCENTRATION|TEMPERATURE|HEAD)")
# The bytes before the label, and of a value: MT3DMS in either precision, and MODFLOW 6.
_KINDS = ((16, 4), (20, 8), (24, 8))


def is_layer_file(start: bytes) -> bool:
    """Whether a file that begins so is of this kind."""
    return b"\0" in start[:4] and bool(_LABEL.match(start))


def layer_field(path: Path) -> Stored:
    """All that the file holds, indexed [record, layer, row, column]."""
    start, size = read_bytes(path, 64), path.stat().st_size
    # Some compilers put the length of each header and layer before and after it.
    for marker, (before, width) in itertools.product((4, 0), _KINDS):
        counts_at, header = marker + before + 16, before + 28 + 2 * marker
        if size < header or (marker and int.from_bytes(start[:4], "little") != before + 28):
            continue
        columns, rows, first = np.frombuffer(start, "<i4", 3, counts_at).tolist()
        stride = header + rows * columns * width + 2 * marker
        if min(columns, rows) < 1 or first != 1 or size % stride:
            continue
        counts = RawArray(path, counts_at, np.dtype("<i4"), (size // stride, 3), (stride, 4))
        headers = np.array(counts.mapped())
        layers = int(headers[:, 2].max())
        expected = [[columns, rows, 1 + index % layers] for index in range(len(headers))]
        if headers.tolist() == expected and not len(headers) % layers:
            shape = (len(headers) // layers, layers, rows, columns)
            strides = (layers * stride, stride, columns * width, width)
            raw = RawArray(path, header + marker, np.dtype(f"<f{width}"), shape, strides)
            time_at = marker + before - width  # the last number before the label
            times = RawArray(path, time_at, raw.dtype, shape[:1], strides[:1]).mapped()
            return Stored(shape, "f", raw.read, times=tuple(times.tolist()))
    raise InputError(
        "it is cut short, or does not hold every layer at every time; let the model save it again"
    )


def default_layout(shape: tuple[int, ...], given: Layout, has_at: bool) -> Layout:
    """Cells; of columns, rows and layers, those with several are x, y and z, north and up."""
    given = given if has_at else replace(given, at="cells")
    if given.order is not None:
        return given
    names = "".join(AXIS_NAMES[: sum(size > 1 for size in shape[1:])])
    return replace(given, order="t" + names[::-1], backwards=names[shape[3] > 1 :])
