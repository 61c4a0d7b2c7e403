"""A series of lazy fields as an xarray that reads only what is selected from it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing

from parfrac.arrays import Array


class _Series(BackendArray):
    def __init__(self, fields: Sequence[Any]) -> None:
        self._fields = fields
        self.shape, self.dtype = (len(fields), *fields[0].shape), np.dtype(float)

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, self._read
        )

    def _read(self, key: tuple[Any, ...]) -> Array:
        if not isinstance(key[0], slice):
            return np.asarray(self._fields[key[0]][key[1:]])
        shape = np.broadcast_to(0, self.shape)[key].shape
        return np.array([field[key[1:]] for field in self._fields[key[0]]]).reshape(shape)


def data_array(fields: Sequence[Any], coordinates: Mapping[str, Array]) -> xarray.DataArray:
    variable = xarray.Variable(list(coordinates), indexing.LazilyIndexedArray(_Series(fields)))
    return xarray.Dataset({"u": variable}, coordinates)["u"]
