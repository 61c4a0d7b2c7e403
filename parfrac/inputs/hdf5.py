"""Fields in HDF5 and netCDF files, snapshots and MATLAB's -v7.3 files among them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from parfrac.arrays import AXIS_NAMES, Box, pieces
from parfrac.errors import InputError
from parfrac.inputs.stored import PIECE_POINTS, Pieces, Stored, pick_variable
from parfrac.inputs.values import check_format


def open_finished(path: Path) -> h5py.File:
    """Open for reading without a lock, which Lustre, GPFS and NFS often refuse."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
        return h5py.File(path, "r")  # this process has it open already, with a lock


def hdf5_field(path: Path, variable: str | None, matlab: bool) -> Stored:
    with open_finished(path) as file:
        if "parfrac_version" in file.attrs:
            check_format(file.attrs["format_version"], "it")
        arrays: list[str] = []
        file.visititems(lambda name, item: arrays.append(name) if _is_field(item) else None)
        name = pick_variable(variable, _without_coordinates(arrays, variable))
        dataset = file[name]
        if dataset.is_virtual:  # a missing part would silently read as fill values
            raise InputError(f"{name} is a virtual dataset; copy it into a plain one")
        scales = {axis: dim[0] for axis, dim in enumerate(dataset.dims) if len(dim)}
        names = tuple(
            dim.label or (scales[axis].name.rpartition("/")[2] if axis in scales else "")
            for axis, dim in enumerate(dataset.dims)
        )
        if matlab:  # column-major, so HDF5 sees the axes reversed
            names = AXIS_NAMES[: dataset.ndim][::-1]
        coordinates = {
            axis: scale[()]
            for axis, scale in scales.items()
            if "not a netCDF variable" not in str(scale.attrs.get("NAME"))
        }
        attributes = {key: dataset.attrs[key] for key in _PACKING if key in dataset.attrs}
        shape, kind = dataset.shape, dataset.dtype.kind

    def read(box: Box) -> Pieces:
        with open_finished(path) as file:
            for piece in pieces(box[::-1], PIECE_POINTS):
                yield piece[::-1], _unpack(file[name][piece[::-1]], attributes)

    return Stored(shape, kind, read, names if any(names) else None, coordinates, False)


def classic_netcdf_field(path: Path, variable: str | None) -> Stored:
    from scipy.io import netcdf_file

    def describe(file: Any) -> tuple[Any, ...]:
        arrays = [n for n, v in file.variables.items() if v.shape and n not in file.dimensions]
        name = pick_variable(variable, arrays)
        data = file.variables[name]
        coordinates = {
            axis: np.array(file.variables[dimension][:])
            for axis, dimension in enumerate(data.dimensions)
            if dimension in file.variables
        }
        attributes = {key: getattr(data, key) for key in _PACKING if hasattr(data, key)}
        return name, data.shape, data.data.dtype.kind, data.dimensions, coordinates, attributes

    # The file is memory-mapped: no view of it may outlive the `with`.
    with netcdf_file(path) as file:
        name, shape, kind, names, coordinates, attributes = describe(file)

    def read(box: Box) -> Pieces:
        for piece in pieces(box[::-1], PIECE_POINTS):
            with netcdf_file(path) as file:
                values = np.array(file.variables[name][piece[::-1]])
            yield piece[::-1], _unpack(values, attributes)

    return Stored(shape, kind, read, names, coordinates, False)


def _is_field(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and item.ndim > 0 and not item.is_scale


def _without_coordinates(arrays: list[str], variable: str | None) -> list[str]:
    return arrays if variable else [name for name in arrays if name not in AXIS_NAMES] or arrays


_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset")


def _unpack(raw: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[Any]:
    """Undo netCDF's packing; a missing value becomes NaN, which is refused later."""
    values = raw.astype(float)
    for key in ("_FillValue", "missing_value"):
        if key in attributes:
            values[np.isin(raw, attributes[key])] = np.nan
    values *= attributes.get("scale_factor", 1.0)
    values += attributes.get("add_offset", 0.0)
    return values
