"""Where the mass went."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from parfrac.arrays import Array, Box
from parfrac.parallel.distributed import Field
from parfrac.parallel.pencils import Pencils
from parfrac.problem.axis import Axis


@dataclass
class Budget:
    """This rank's part of each sum. What no rank holds in particular counts on the first."""

    initial: float = 0.0
    released: float = 0.0
    reacted: float = 0.0
    # The field's mass after the last step, if that step had to measure it.
    last_mass: float | None = None

    @property
    def sums(self) -> tuple[float, float, float]:
        return self.initial, self.released, self.reacted


def mass_here(axes: Sequence[Axis], pencils: Pencils, field: Field, free: bool = False) -> float:
    """The integral of this rank's share of a field; if `free`, without its held nodes."""
    return sum((mass_of_piece(axes, field.part(p).T, p, free) for p in pencils.pieces(field)), 0.0)


def mass_of_piece(axes: Sequence[Axis], values: Array, piece: Box, free: bool = False) -> float:
    """The integral of a piece's values, which are indexed with x last."""
    for axis, span in zip(axes, piece, strict=True):
        widths = axis.free_widths if free else axis.widths
        values = values.reshape(-1, span.stop - span.start) @ widths[span]
    return float(values[0])


def mass_of_product(axes: Sequence[Axis], vectors: Sequence[Array]) -> float:
    return math.prod(float(axis.widths @ v) for axis, v in zip(axes, vectors, strict=True))
