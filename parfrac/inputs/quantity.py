"""What the solver asks of anything that the user gives: a formula, a table, an array, a file."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from parfrac.arrays import AXIS_NAMES, Array, Box, shape_of, whole_box
from parfrac.formulas.tree import Expression
from parfrac.geometry.grid import Grid, node_box

if TYPE_CHECKING:
    from parfrac.problem.user_functions import Function


class Quantity(ABC):
    """It gives its values for one box at a time, so no rank need hold them all.

    A new kind needs `sample` and `scaled`. It then counts as data that are fixed in time; the
    other members let the solver see more of it, and take faster or more accurate ways.
    """

    formula: Expression | None = None  # what it computes, if the user wrote that down

    @abstractmethod
    def sample(self, grids: Sequence[Grid], box: Box, time: float) -> Array:
        """The values on a box of unknowns, indexed [x, y, z]; a size of 1 broadcasts."""

    @abstractmethod
    def scaled(self, factor: float) -> "Quantity":
        """The quantity times a number."""

    def write(self, out: Array, grids: Sequence[Grid], box: Box, time: float) -> None:
        """Put `sample` into an array."""
        out[...] = self.sample(grids, box, time)

    def at(self, **where: Any) -> Array:
        """The values at any coordinates and times, by their names. Data have none."""
        raise TypeError(f"{self} is given on its grid alone")

    @property
    def depends_on(self) -> frozenset[str]:
        """The coordinates, the fields and t with which it may vary."""
        return frozenset(AXIS_NAMES)

    @property
    def is_data(self) -> bool:
        """Whether it is known on its own grid alone, and may be slow to read."""
        return self.function is None

    @property
    def function(self) -> "Function | None":
        """Its formula or callable, which can be traced and taken apart."""
        return None

    @property
    def point(self) -> tuple[float, ...] | None:
        """Where all of it lies, if it is an amount of mass and not a field."""
        return None

    @property
    def saved_at(self) -> float | None:
        """The time at which a run saved it, if its file says so."""
        return None

    @property
    def files(self) -> list[Path]:
        """The files that it reads."""
        return []

    def breakpoints(self, start: float, end: float) -> Array:
        """Sorted times in a span, between which it is known to hide no jump and no pulse."""
        return np.empty(0)

    def products(self, grids: Sequence[Grid], time: float) -> list[list[Array]] | None:
        """Its values as a sum of products of a vector for each axis, where that is plain to see."""
        if len(grids) > 1:
            return None
        line = np.empty(len(grids[0].points))
        self.write(line, grids, whole_box(line.shape), time)
        return [[line]]

    def fingerprint(self) -> Any:
        """Plain values that tell it from another; None if only its values on the grid do."""
        return None

    def doubts(self, start: float, end: float, is_level: bool) -> Iterator[str]:
        """Warnings for a run over this span. A level is a concentration, and not a rate."""
        yield from ()


class Gridded(Quantity):
    """A quantity of the medium, which is needed at the faces of the nodes' volumes too."""

    # Whether a coefficient already holds the porosity as a factor, as a Darcy flux does.
    holds_porosity = False
    # Whether a porosity holds a layer's thickness as a factor, so that it may exceed 1.
    holds_thickness = False

    @abstractmethod
    def on(self, nodes: Sequence[Array], box: Box, across: int | None, time: float) -> Array:
        """The values in a box that is not empty, indexed [x, y, z]; a size of 1 broadcasts.

        `nodes` holds all the nodes of each axis. `box` counts nodes, but along the axis `across`
        it counts faces. Where data do not fit the grid, this raises an `InputError`.
        """

    def sample(self, grids: Sequence[Grid], box: Box, time: float) -> Array:
        values = self.on([grid.nodes for grid in grids], node_box(grids, box), None, time)
        return np.broadcast_to(values, shape_of(box))

    def scaled(self, factor: float) -> "Gridded":
        return Multiple(self, factor)

    def fitted(self, nodes: Sequence[Array], axis: int | None) -> "Gridded":
        """The quantity, checked against the grid of a problem. `axis` is that of a coefficient."""
        return self

    @property
    def is_by_volume(self) -> bool:
        """Whether it is given for cells or faces, so that its value at an end's face is known."""
        return True

    @property
    def addends(self) -> Sequence[tuple["Gridded", Quantity | None]]:
        """Quantities whose sum it is, each times a rate in time if it has one."""
        return [(self, None)]


@dataclass(frozen=True)
class Multiple(Gridded):
    """A quantity times a number."""

    quantity: Gridded
    factor: float

    def __post_init__(self) -> None:
        self.__dict__["holds_porosity"] = self.quantity.holds_porosity

    def __repr__(self) -> str:
        return f"{self.factor:g} times {self.quantity}"

    def on(self, nodes: Sequence[Array], box: Box, across: int | None, time: float) -> Array:
        return self.factor * self.quantity.on(nodes, box, across, time)

    @property
    def depends_on(self) -> frozenset[str]:
        return self.quantity.depends_on

    @property
    def is_by_volume(self) -> bool:
        return self.quantity.is_by_volume

    @property
    def addends(self) -> Sequence[tuple[Gridded, Quantity | None]]:
        return [(shape.scaled(self.factor), rate) for shape, rate in self.quantity.addends]

    @property
    def files(self) -> list[Path]:
        return self.quantity.files
