"""A field that is given by values at nodes, cells or faces, in an array or a file."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parfrac.arrays import Array, Box, overlap, pieces, shape_of, size_of, within
from parfrac.errors import InputError, Mistakes
from parfrac.geometry.grid import Grid, node_box
from parfrac.inputs import averaging, layer_files, matlab, missing, netcdf3, values
from parfrac.inputs.averaging import Span
from parfrac.inputs.missing import Missing
from parfrac.inputs.orientation import PLACES, Layout, Orientation, orient, read_axes, read_record
from parfrac.inputs.quantity import Quantity
from parfrac.inputs.raw import npy_field
from parfrac.inputs.stored import (
    PIECE_POINTS,
    Pieces,
    Stored,
    check_unchanged,
    coordinates_from,
    reading,
    stamp_of,
)
from parfrac.inputs.text import read_bytes

_OPTIONS = ("axes", "record", "at", "scale", *missing.KEYS)
# Whether a number is a mark or data is judged from this many pieces, the same on every rank.
_SAMPLED_PIECES = 8


@dataclass(frozen=True)
class NodeValues(Quantity):
    """Stored values and where they came from; only `read_into` reads them."""

    key: str
    stored: Stored
    path: Path | None = None
    layout: Layout = field(default_factory=Layout)
    missing: Missing = field(default_factory=Missing)
    stamp: tuple[int, int] | None = None  # of the file, when `stored` was taken from it
    scale: float = 1.0
    normal: int | None = None  # the axis that its faces lie across
    grid: tuple[Span, ...] | None = None  # that it is given on, if not the one that reads it
    weights: "NodeValues | None" = None  # of the same cells, in a mean over several

    def __str__(self) -> str:
        return f"values from {self.path}" if self.path else "an array"

    @property
    def saved_at(self) -> float | None:
        return self.stored.times[self.layout.record or 0] if self.stored.times else None

    @property
    def files(self) -> list[Path]:
        return [self.path] if self.path else []

    def scaled(self, factor: float) -> "NodeValues":
        return replace(self, scale=self.scale * factor)

    def sample(self, grids: Sequence[Grid], box: Box, time: float) -> Array:
        self.write(out := np.empty(shape_of(box), order="F"), grids, box, time)
        return out

    def write(self, out: Array, grids: Sequence[Grid], box: Box, time: float) -> None:
        nodes, periodic = [grid.nodes for grid in grids], [grid.is_periodic for grid in grids]
        self.read_into(out, node_box(grids, box), nodes, periodic=periodic)

    def read_into(
        self,
        out: Array,
        box: Box,
        nodes: Sequence[Array],
        across: int | None = None,
        periodic: Sequence[bool] = (),
    ) -> None:
        """Fill `out` with the values in `box`, of a grid with these nodes.

        Values that are stored for cells or faces are averaged over the volume that each node
        stands for. Along the axis `across`, `box` counts those volumes' faces; see `Gridded`.
        """
        if self.layout.at == "nodes" and across is None and not self.grid:
            return self.read_stored(out, box, nodes)
        spans, wraps = tuple(map(Span.of, nodes)), [*periodic] or [False] * len(nodes)
        own = self.grid or spans
        matrices = [
            averaging.matrix(own[i], self._is_by_cell(i), spans[i], i == across, wraps[i])[span]
            for i, span in enumerate(box)
        ]
        averaging.apply(matrices, partial(self.read_stored, nodes=nodes), out)
        if self.weights:
            total = np.empty_like(out)
            averaging.apply(matrices, partial(self.weights.read_stored, nodes=nodes), total)
            np.divide(out, total, out=out, where=total > 0)

    def read_stored(
        self, out: Array, box: Box, nodes: Sequence[Array], needed: NDArray[Any] | None = None
    ) -> None:
        """Fill `out` with a box of its own nodes, cells or faces, times their weights.

        Where `needed` is 0, a value may be missing, and is 0.
        """
        sources, flipped, fixed = self.match(nodes)
        if not size_of(box):
            return
        if self.weights:
            needed = np.empty_like(out)
            self.weights.read_stored(needed, box, nodes)
        counts = [len(places) for places in self._places(nodes)]
        spans = {axis: slice(index, index + 1) for axis, index in fixed.items()}
        whole = spans | {axis: slice(0, self.stored.shape[axis]) for axis in sources}
        for axis, source in enumerate(sources):
            start, stop = box[axis].start, box[axis].stop
            if axis in flipped:
                start, stop = counts[axis] - stop, counts[axis] - start
            lacking = counts[axis] - self.stored.shape[source]  # the face before the first cell
            spans[source] = slice(start - lacking, stop - lacking)
        wanted, record = (tuple(each[axis] for axis in sorted(each)) for each in (spans, whole))

        def as_stored(array: NDArray[Any]) -> NDArray[Any]:
            array = np.flip(array, tuple(flipped))[(..., *[None] * len(fixed))]
            return array.transpose(np.argsort([*sources, *fixed]))

        is_data, held = cache(partial(self._has_values_near, record)), overlap(wanted, record)
        if held != wanted:
            out[...] = 0
        with reading(self.path, self.key):
            check_unchanged(self.path, self.stamp)
            for piece, data in self.stored.read(held) if size_of(held) else ():
                if needed is not None:
                    data = np.where(as_stored(needed)[within(piece, wanted)], data, 0)
                as_stored(out)[within(piece, wanted)] = data = self._mended(data, is_data)
                if self.normal is not None and self.layout.at == "faces":
                    self._check_last_faces(data, piece, sources[self.normal], counts[self.normal])
        if self.scale != 1:
            out *= self.scale
        if self.weights and needed is not None:
            out *= needed

    def match(self, nodes: Sequence[Array]) -> Orientation:
        """How the stored array lies on a grid with these nodes; refused if it does not fit."""
        places = self._places(nodes)
        with reading(self.path, self.key):
            if self.layout.at == "faces":
                if self.normal is None:
                    raise InputError('only an axis has faces; use at = "cells" or "nodes"')
                # MODFLOW keeps one face for each cell: the one after it.
                cells = [p[: len(p) - (i == self.normal)] for i, p in enumerate(places)]
                with contextlib.suppress(InputError):
                    if not self.stored.coordinates:
                        return orient(self.stored, self.layout, cells)
            return orient(self.stored, self.layout, places)

    def pinned_to(self, nodes: Sequence[Array]) -> "NodeValues":
        """Values that stay those of this grid, whichever grid reads them."""
        weights = self.weights and self.weights.pinned_to(nodes)
        return replace(self, grid=self.grid or tuple(map(Span.of, nodes)), weights=weights)

    def _own_nodes(self, nodes: Sequence[Array]) -> Sequence[Array]:
        return [span.nodes for span in self.grid] if self.grid else nodes

    def _is_by_cell(self, axis: int) -> bool:
        return self.layout.at == "cells" or (self.layout.at == "faces" and axis != self.normal)

    def _places(self, nodes: Sequence[Array]) -> list[Array]:
        """The coordinates of the values, along each axis."""
        return [
            averaging.middles(line) if self._is_by_cell(axis) else line
            for axis, line in enumerate(self._own_nodes(nodes))
        ]

    def _check_last_faces(self, data: NDArray[Any], piece: Box, axis: int, faces: int) -> None:
        if self.stored.shape[axis] == piece[axis].stop < faces and data.take(-1, axis).any():
            raise InputError(
                "it has one face for each cell, but the last ones are not 0, as they are in "
                f'MODFLOW\'s face flows; give all {faces} faces along its axis, or at = "cells"'
            )

    def _mended(self, data: NDArray[Any], is_data: Callable[[float], bool]) -> NDArray[Any]:
        """`data` with the stand-in for each missing value."""
        gaps = self.missing.find(data, is_data, self.stored.default_fill)
        if gaps.any():
            if self.missing.stand_in is None:
                raise InputError(missing.refusal(float(data[gaps][0]), in_a_table=False))
            data = np.where(gaps, np.float64(self.missing.stand_in), data)
        if np.isinf(data).any():
            raise InputError("it holds infinite values; replace them")
        return data

    def _has_values_near(self, record: Box, mark: float) -> bool:
        cut = list(pieces(record, PIECE_POINTS))
        sample = cut[:: math.ceil(len(cut) / _SAMPLED_PIECES)]
        parts = (data for piece in sample for _, data in self.stored.read(piece))
        return any(missing.has_values_near(data, mark) for data in parts)


def from_array(given: Any, key: str) -> NodeValues:
    """Node values that own a read-only copy of an array, a nested list or a DataArray."""
    with reading(None, key):
        return NodeValues(key, _array_field(given))


def from_file(
    given: Any, key: str, parameters: values.Parameters | None = None, own: str = "u"
) -> NodeValues:
    """Node values from `{ file = ... }`, or from `{ values = ... }` with the same options.

    `own` is the field's name, under which a snapshot of several species holds it.
    """
    if values.has_key(given, "values") and not values.has_key(given, "file"):
        entries = values.record(given, ["values"], _OPTIONS)
    else:
        entries = values.record(given, ["file"], ["variable", *_OPTIONS])
    parameters = parameters or {}
    order, backwards = read_axes(entries["axes"]) if "axes" in entries else (None, "")
    mistakes, record = Mistakes(), None
    if "record" in entries:
        record = mistakes.read("record", read_record, entries["record"], parameters)
    at = mistakes.read("at", values.choice, entries.get("at", "nodes"), PLACES)
    scale = mistakes.read("scale", values.number, entries.get("scale", 1), parameters)
    mistakes.raise_any()
    assert at and scale is not None
    layout = Layout(order, backwards, record, at)
    gaps = missing.read_missing(entries, parameters, False)
    if "values" in entries:
        stored = from_array(entries["values"], key).stored
        return NodeValues(key, stored, None, layout, gaps, None, scale)
    path = values.path(entries["file"]).absolute()
    variable = str(entries["variable"]) if "variable" in entries else None
    start = read_bytes(path, 128)
    with reading(path, key):
        if layer_files.is_layer_file(start):
            stored = layer_files.layer_field(path)
            layout = layer_files.default_layout(stored.shape, layout, "at" in entries)
        else:
            stored = _file_field(path, start, variable, own)
        return NodeValues(key, stored, path, layout, gaps, stamp_of(path), scale)


def _file_field(path: Path, start: bytes, variable: str | None, own: str) -> Stored:
    """The field in a file, whose kind is told from its first bytes."""
    if start.startswith(b"\x93NUMPY"):
        return npy_field(path, start)
    if start.startswith(netcdf3.SIGNATURES):
        return netcdf3.netcdf3_field(path, variable)
    import h5py

    from parfrac.inputs import hdf5

    if h5py.is_hdf5(path):
        return hdf5.hdf5_field(path, variable, start.startswith(b"MATLAB"), own)
    if start.endswith((b"IM", b"MI")):
        return matlab.level_5_field(path, variable)
    if matlab.is_level_4(start):
        return matlab.level_4_field(path, variable)
    if start.startswith(b"PK\x03\x04"):
        raise InputError("it is an archive, such as .npz or .xlsx; save the array with numpy.save")
    raise InputError("it is no .npy, HDF5, netCDF, MATLAB or .ucn file; save it as one")


def _array_field(given: Any) -> Stored:
    array = _owned(given)
    read = partial(_read_array, array)
    names = getattr(given, "dims", None)  # an xarray knows its axes
    if not isinstance(names, tuple):
        return Stored(array.shape, array.dtype.kind, read)
    coordinates = {
        axis: coordinates_from(np.asarray(given[name]))
        for axis, name in enumerate(names)
        if name in given.coords
    }
    return Stored(array.shape, array.dtype.kind, read, tuple(map(str, names)), coordinates)


def _owned(given: Any) -> NDArray[Any]:
    """A read-only copy, with NaN for masked values; a broadcast array stays as small as it is."""
    if isinstance(given, np.memmap) and given.mode == "r":
        return given  # as good as a file, and a copy would put the whole field on every rank
    if isinstance(given, list | tuple) and any(map(np.ma.isMA, given)):
        given = np.ma.array(given)
    if np.ma.isMA(given) and given.dtype.kind in "biuf":
        given = np.ma.filled(given.astype(float), np.nan)
    try:
        array = np.asarray(given)
    except ValueError:
        raise InputError("its lists differ in length; give a value for every node") from None
    distinct = array[tuple(slice(None if stride else 1) for stride in array.strides)]
    return np.broadcast_to(np.array(distinct), array.shape)


def _read_array(array: NDArray[Any], box: Box) -> Pieces:
    return ((piece, array[piece]) for piece in pieces(box, PIECE_POINTS))
