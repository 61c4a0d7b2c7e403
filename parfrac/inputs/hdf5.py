"""Fields in HDF5 files: plain ones, netCDF-4, snapshots, and MATLAB's -v7.3 files."""

import os
from functools import partial
from pathlib import Path

import h5py

from parfrac.arrays import Box, pieces
from parfrac.errors import InputError
from parfrac.inputs import conventions, matlab
from parfrac.inputs.stored import PIECE_POINTS, SPARSE, Pieces, Stored, pick_variable
from parfrac.inputs.values import check_format


def open_finished(path: Path) -> h5py.File:
    """Open for reading without a lock, which Lustre, GPFS and NFS often refuse."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
        return h5py.File(path, "r")  # this process has it open already, with a lock


def hdf5_field(path: Path, variable: str | None, from_matlab: bool, own: str) -> Stored:
    """One dataset of an HDF5 file; by default the one that has the field's `own` name."""
    with open_finished(path) as file:
        if "parfrac_version" in file.attrs:
            check_format(file.attrs["format_version"], "it")
        variables = _variables(file, from_matlab, variable, own)
        name = pick_variable(variable or (own if variables.get(own) == "" else None), variables)
        dataset = file[name]
        _check_readable(dataset, name)
        if from_matlab or "MATLAB_class" in dataset.attrs:
            # HDF5 sees a column-major array with its axes reversed.
            read = partial(_read_transposed, path, name)
            return Stored(dataset.shape[::-1], dataset.dtype.kind, read)
        names, coordinates = [], {}
        for axis, dimension in enumerate(dataset.dims):
            names.append(dimension.label)
            if len(dimension):
                scale = dimension[0]
                label = dimension.label or scale.name.rpartition("/")[2]
                names[axis] = conventions.axis_name(label, scale.attrs)
                if "not a netCDF variable" not in conventions.text_of(scale.attrs, "NAME"):
                    coordinates[axis] = conventions.decoded_coordinates(scale[()], scale.attrs)
        encoding = conventions.encoding_of(dataset.dtype, dataset.attrs)
        is_netcdf = any(len(dimension) for dimension in dataset.dims)
        return Stored(
            dataset.shape,
            dataset.dtype.kind,
            partial(encoding.read, partial(_read, path, name)),
            tuple(names) if any(names) else None,
            coordinates,
            unnamed_is_xyz=False,
            default_fill=encoding.default_fill if is_netcdf else None,
            times=(float(file["time"][()]),)
            if "parfrac_version" in file.attrs and "time" in file
            else (),
        )


def _read(path: Path, name: str, box: Box) -> Pieces:
    with open_finished(path) as file:
        dataset = file[name]
        for piece in pieces(box[::-1], PIECE_POINTS):
            yield piece[::-1], dataset[piece[::-1]]


def _read_transposed(path: Path, name: str, box: Box) -> Pieces:
    return ((piece[::-1], data.T) for piece, data in _read(path, name, box[::-1]))


def _variables(file: h5py.File, from_matlab: bool, wanted: str | None, own: str) -> dict[str, str]:
    """The file's variables, as `pick_variable` takes them."""
    items: dict[str, h5py.HLObject] = {}
    file.visititems(items.__setitem__)
    # Links are not visited. One that is not asked for would only repeat what it points to.
    for name in (wanted or own).strip("/"), *(() if items else file):
        if name and file.get(name) is not None:
            items.setdefault(name, file[name])
    auxiliary = conventions.describing_others(item.attrs for item in items.values())
    variables = {}
    for name, item in items.items():
        if name.startswith(("#refs#", "#subsystem#")) or "MATLAB_sparse" in item.parent.attrs:
            continue
        matlab_class = conventions.text_of(item.attrs, "MATLAB_class")
        if "MATLAB_sparse" in item.attrs:
            variables[name] = SPARSE
        elif matlab_class and not matlab_class.startswith(matlab.NUMERIC_CLASSES):
            variables[name] = matlab.described(matlab_class)
        elif not isinstance(item, h5py.Dataset) or item.is_scale:
            continue
        elif "MATLAB_empty" in item.attrs or item.shape is None:
            variables[name] = "empty"
        elif item.dtype.kind in "SO":
            variables[name] = "text"
        elif item.ndim == 0 or (from_matlab and item.size == 1):
            variables[name] = "a single number"
        elif wanted is not None or name.rpartition("/")[2] not in auxiliary:
            variables[name] = ""
    return variables


def _check_readable(dataset: h5py.Dataset, name: str) -> None:
    if dataset.is_virtual:  # a missing part would silently read as fill values
        raise InputError(f"{name} is a virtual dataset; copy it into a plain one")
    left = dataset.nbytes
    for raw, offset, size in dataset.external or ():  # HDF5 reads what such a file lacks as zeros
        needed, left = min(size, left), left - min(size, left)
        path = Path(os.fsdecode(dataset.id.get_access_plist().get_efile_prefix()), raw)
        if needed and not (path.is_file() and path.stat().st_size >= offset + needed):
            raise InputError(
                f"{name} keeps its values in {path}, which is missing or cut short; copy it again"
            )
    properties = dataset.id.get_create_plist()
    for index in range(properties.get_nfilters()):
        code, _, _, label = properties.get_filter(index)
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{name} is compressed with {label.decode(errors='replace') or code}, which this "
                "HDF5 lacks; save it with zlib, or set HDF5_PLUGIN_PATH to the filter's directory"
            )
