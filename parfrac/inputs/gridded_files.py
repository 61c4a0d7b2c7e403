"""Coefficients and other gridded quantities that are given as data, in a file or an array."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from parfrac.arrays import Array, Box, shape_of
from parfrac.errors import InputError
from parfrac.inputs import node_values, values
from parfrac.inputs.node_values import NodeValues
from parfrac.inputs.quantity import Gridded


@dataclass(frozen=True, eq=False)
class GriddedData(Gridded):
    """Values at nodes, cells or faces, as the solver asks for them."""

    data: NodeValues
    holds_porosity: bool = False
    holds_thickness: bool = False

    def __str__(self) -> str:
        return str(self.data)

    @property
    def files(self) -> list[Path]:
        return self.data.files

    @property
    def is_by_volume(self) -> bool:
        return self.data.layout.at != "nodes"

    def fitted(self, nodes: Sequence[Array], axis: int | None) -> "GriddedData":
        """The data, checked against a grid, and from then on averaged to any other.

        `axis` is that of a coefficient.
        """
        data = self.data if self.data.grid else replace(self.data, normal=axis).pinned_to(nodes)
        data.match(nodes)
        return self if data is self.data else replace(self, data=data)

    def on(self, nodes: Sequence[Array], box: Box, across: int | None, time: float) -> Array:
        if self.data.key == "porosity" and self.data.layout.at == "nodes" and across is not None:
            return self._harmonic(nodes, box, across)
        out = np.empty(shape_of(box), order="F")
        self.fitted(nodes, across).data.read_into(out, box, nodes, across)
        return out

    def _harmonic(self, nodes: Sequence[Array], box: Box, across: int) -> Array:
        """A mean of the nodes on either side of each face that is 0 if either is."""
        sides = np.arange(box[across].start - 1, box[across].stop).clip(0, len(nodes[across]) - 1)
        held = (*box[:across], slice(sides[0], sides[-1] + 1), *box[across + 1 :])
        at_nodes = self.on(nodes, held, None, 0.0)
        low, high = (at_nodes.take(side - sides[0], across) for side in (sides[:-1], sides[1:]))
        means: Array = 2 * low * high / np.where(low + high == 0, 1, low + high)
        return means


def read_gridded(given: Any, key: str, parameters: values.Parameters) -> GriddedData:
    """An array, `{ file = ... }` or `{ values = ... }`. With `darcy`, it holds the porosity."""
    if not isinstance(given, Mapping):
        return GriddedData(node_values.from_array(given, key))
    darcy = [name for name in given if key == "velocity" and values.spelling(str(name)) == "darcy"]
    options = {name: value for name, value in given.items() if name not in darcy}
    data = node_values.from_file(options, key, parameters)
    return GriddedData(data, any(values.flag(given[name]) for name in darcy))


def weighted(
    given: NodeValues, porosity: Gridded | float | None, nodes: Sequence[Array]
) -> NodeValues:
    """Concentrations on the porosity's cells, averaged by the water that they are in."""
    if not isinstance(porosity, GriddedData) or given.layout.at != "cells":
        return given
    weights = porosity.data.pinned_to(nodes)
    if weights.layout.at != "cells" or given.grid not in (None, weights.grid):
        return given
    result = replace(given, grid=weights.grid, weights=weights)
    try:
        result.match(nodes)
    except InputError:  # it may be on the problem's own, finer cells
        return given
    return result
