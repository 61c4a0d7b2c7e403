"""Reading an output directory, without MPI, and while the run is going if need be."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from parfrac.arrays import AXIS_NAMES, Array, in_nodes
from parfrac.errors import InputError
from parfrac.inputs.hdf5 import open_finished
from parfrac.output import files
from parfrac.output.diagnostics import read_columns
from parfrac.output.snapshots import Snapshot, finished_snapshots

if TYPE_CHECKING:
    import xarray


def open(directory: str | os.PathLike[str]) -> "Run":
    """The results in `directory`, as far as they have got now."""
    return Run(Path(directory))


class LazyField:
    """A snapshot's field, indexed [x, y, z]. Indexing reads only what it selects."""

    dtype = np.dtype(float)

    def __init__(self, snapshot: Snapshot, shape: tuple[int, ...]) -> None:
        self._path, self.step, self.time = snapshot
        self.shape, self.ndim = shape, len(shape)

    def __getitem__(self, key: Any) -> Array:
        keys = list(key) if isinstance(key, tuple) else [key]
        at = next((i for i, item in enumerate(keys) if item is ...), len(keys))
        keys[at : at + 1] = [slice(None)] * (self.ndim - len(keys[:at] + keys[at + 1 :]))
        if len(keys) != self.ndim:
            raise IndexError(f"the field has {self.ndim} axes; give at most that many indices")
        # Ranges check the bounds, and turn a backward slice into one that HDF5 takes.
        picks = [range(size)[item] for size, item in zip(self.shape, keys, strict=True)]
        forward = [_ascending(pick) if isinstance(pick, range) else pick for pick in picks]
        with open_finished(self._path) as file:
            values = np.asarray(file["u"][tuple(forward[::-1])]).T
        turns = tuple(
            slice(None, None, -1 if p.step < 0 else 1) for p in picks if isinstance(p, range)
        )
        result: Array = values[turns]
        return result

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[...], dtype=dtype)

    def __repr__(self) -> str:
        return f"u at t = {self.time:g} on {in_nodes(self.shape)}, in {self._path}"


def _ascending(pick: range) -> slice:
    return slice(min(pick), max(pick) + 1, abs(pick.step)) if pick else slice(0, 0)


class Run(Sequence[LazyField]):
    """The snapshots of a run, as a sequence of lazy fields."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory.absolute()
        snapshots = finished_snapshots(self.directory) if directory.is_dir() else []
        if not snapshots:
            raise InputError(
                f"{directory} holds no snapshots; give a run's output directory, or wait for one"
            )
        self.summary: dict[str, Any] = files.read_summary(directory) or {}
        self.times: Array = np.array([snapshot.time for snapshot in snapshots])
        with open_finished(snapshots[0].path) as file:
            self.coordinates: dict[str, Array] = {n: file[n][()] for n in AXIS_NAMES if n in file}
        self.shape = tuple(map(len, self.coordinates.values()))
        self._fields = [LazyField(snapshot, self.shape) for snapshot in snapshots]

    @property
    def diagnostics(self) -> dict[str, Array]:
        """The columns of diagnostics.csv, by name."""
        return read_columns(self.directory / files.DIAGNOSTICS)

    def at(self, time: float) -> LazyField:
        """The field at one of `times`."""
        nearest = self._fields[int(np.abs(self.times - time).argmin())]
        if not math.isclose(nearest.time, time, rel_tol=1e-5):
            raise InputError(f"no snapshot is at t = {time:g}; the nearest is at {nearest.time:g}")
        return nearest

    def to_xarray(self) -> "xarray.DataArray":
        """All snapshots as one lazy array with the dimensions time, x, y, z."""
        try:
            from parfrac.output.xarray_view import data_array
        except ImportError:
            raise InputError("xarray is not installed; pip install xarray") from None
        return data_array(self._fields, {"time": self.times, **self.coordinates})

    @overload
    def __getitem__(self, index: int) -> LazyField: ...
    @overload
    def __getitem__(self, index: slice) -> list[LazyField]: ...
    def __getitem__(self, index: int | slice) -> LazyField | list[LazyField]:
        return self._fields[index]

    def __len__(self) -> int:
        return len(self._fields)

    def __repr__(self) -> str:
        return (
            f"{self.summary.get('status', 'a')} run in {self.directory}: {len(self)} snapshots "
            f"from t = {self.times[0]:g} to {self.times[-1]:g} on {in_nodes(self.shape)}"
        )
