"""An axis' matrix L as a sum of parts, each a band matrix times a convolution: O(n) numbers.

A fractional part's convolution gives what crosses the faces between nodes, and its bands
difference that. In the flux form the coefficients scale it before; in the pointwise form, after.
"""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from parfrac.arrays import Array
from parfrac.errors import InputError
from parfrac.geometry.ends import End
from parfrac.operators import kernels
from parfrac.operators.weights import STENCILS
from parfrac.problem.axis import Axis, Coefficients

Indices: TypeAlias = NDArray[np.intp]
Side: TypeAlias = Literal["left", "right"]

# A convolution's targets run this far past the ends, which is more than any band reaches.
HALO = 4
_LARGEST_ENTRY = 1e100


@dataclass(frozen=True)
class Part:
    """B F, where B[i, i + first + k] = bands[k, i] and F[t, j] = kernel[n + HALO + t - j].

    The target t is the face after unknown t; in the local part, whose F is I, it is that unknown.
    """

    sides: tuple[Side, ...]  # where the far sources of a target lie; the local part has none
    first: int
    bands: Array
    kernel: Array
    # For an unknown at an end, what is added to its column of F, from t = -HALO on.
    walls: dict[int, Array] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return int(self.bands.shape[1])

    @property
    def norm(self) -> float:
        """About the largest sum of the sizes of a row's entries."""
        return float(np.abs(self.bands).sum(axis=0).max() * np.abs(self.kernel).max())

    def targets(self, rows: slice) -> slice:
        """The targets that some rows of B read."""
        return slice(rows.start + self.first, rows.stop + self.first + len(self.bands) - 1)

    def sent(self, targets: Indices, sources: Indices) -> Array:
        """Entries of F, at indices that broadcast."""
        values: Array = self.kernel[(targets + self.size + HALO) - sources]
        for source, column in self.walls.items():
            if (sources == source).any():
                values += column[targets + HALO] * (sources == source)
        return values

    def entries(self, rows: Indices, columns: Indices) -> Array:
        """Entries of B F, at indices that broadcast."""
        terms = (
            b[rows] * self.sent(rows + k, columns) for k, b in enumerate(self.bands, self.first)
        )
        return np.asarray(sum(terms))

    def block(self, rows: slice, columns: slice) -> Array:
        """A block of B F."""
        span = self.targets(rows)
        span = slice(span.start + HALO, span.stop + HALO)
        sent = sliding_window_view(self.kernel[1:], self.size)[span, ::-1][:, columns]
        for source, column in self.walls.items():
            if columns.start <= source < columns.stop:
                sent = sent.copy()
                sent[:, source - columns.start] += column[span]
        return self.banded(rows, sent)

    def banded(self, rows: slice, values: Array) -> Array:
        """Some rows of B, times a matrix with a row for each of their targets."""
        count = rows.stop - rows.start
        result = self.bands[0, rows, None] * values[:count]
        for k in range(1, len(self.bands)):
            result += self.bands[k, rows, None] * values[k : k + count]
        return result


def parts_of(axis: Axis, factor: float = 1.0) -> list[Part]:
    """The parts of `factor` L."""
    return [_without_columns(part, axis.held) for part in _parts_with_columns(axis, factor)]


def end_column(axis: Axis, side: int) -> Array:
    """What a level of 1 at a "value" or an "inflow" end adds to u_t, on the unknowns."""
    size = len(axis.points)
    column, node = np.zeros(size), side * (size - 1)
    if axis.ends[side].is_inflow:
        column[node] = axis.inward_velocity(side) / axis.widths[node]
        return column
    for part in _parts_with_columns(axis, 1.0):
        column += part.block(slice(0, size), slice(node, node + 1))[:, 0]
    return column


def _parts_with_columns(axis: Axis, factor: float) -> list[Part]:
    """The parts, in which held nodes receive nothing, but still send."""
    with np.errstate(all="ignore"):
        parts = fractional_parts(axis)
        parts.append(_local_part(axis, parts))
        for part in parts:
            part.bands[:, axis.held] = 0
        parts = [_trimmed(part, factor / axis.widths) for part in parts if part.bands.any()]
    if not all(np.abs(part.bands).max() < _LARGEST_ENTRY for part in parts):
        raise InputError("the coefficients overflow on this grid and step; rescale the problem")
    return parts


def _without_columns(part: Part, nodes: list[int]) -> Part:
    targets = np.arange(-HALO, part.size + HALO - 1)
    cancelling = {node: -part.kernel[targets + part.size + HALO - node] for node in nodes}
    return replace(part, walls=part.walls | cancelling)


def _net_velocity(axis: Axis, coefficients: Coefficients) -> Array:
    """The velocity, with the first-derivative term of the tempered operators folded in."""
    left, right, velocity = coefficients
    drift: float = kernels.tempered_drift(axis) * axis.spacing ** (1 - axis.order)
    return velocity + (left - right) * drift


def fractional_parts(axis: Axis) -> list[Part]:
    """A part for each derivative, or one for both if their coefficients are in proportion.

    Held nodes still send and receive, and the rows are not yet divided by the widths.
    """
    left, right, _ = axis.coefficients
    size, scale = len(axis.points), axis.spacing ** (1 - axis.order)
    kernel = kernels.left_kernel(axis, size + HALO)

    def part(coefficient: Array, on_left: float, on_right: float) -> Part:
        walls: dict[int, Array] = {}
        if on_left:
            walls = {j: on_left * c for j, c in _left_walls(axis, kernel, *axis.ends).items()}
        if on_right:  # mirrored, the left derivative's faces are the right one's
            for j, column in _left_walls(axis, kernel, *axis.ends[::-1]).items():
                walls[size - 1 - j] = walls.get(size - 1 - j, 0) - on_right * column[::-1]
        shares: dict[Side, float] = {"left": on_left, "right": on_right}
        sides = tuple(side for side, share in shares.items() if share)
        bands = _differences(axis, coefficient * scale)
        for side in _outflows(axis):
            at_end = axis.at_end(side).left if on_left else axis.at_end(side).right
            _open(bands, side, at_end[0] * scale, centred=bool(on_left) == bool(side))
        return Part(sides, -2, bands, on_left * kernel - on_right * kernel[::-1], walls)

    total = left + right
    if not total.any():
        return []
    on_left, on_right = left.max() / total.max(), right.max() / total.max()
    if not _outflows(axis) and np.allclose(left * on_right, right * on_left, rtol=1e-14, atol=0):
        return [part(total, on_left, on_right)]
    return [part(*given) for given in ((left, 1, 0), (right, 0, 1)) if given[0].any()]


def _left_walls(axis: Axis, kernel: Array, low: End, high: End) -> dict[int, Array]:
    """What the left derivative's `kernel` lacks at ends of these kinds, as in `Part.walls`."""
    size = len(axis.points)
    walls: dict[int, Array] = defaultdict(lambda: np.zeros(size + 2 * HALO - 1))
    if low.is_wall:
        walls[0][HALO:] += kernels.wall_correction(axis, kernel[size + HALO : -1])
    if low.is_continued:
        walls[0] += kernels.tempered_drift(axis) - np.cumsum(kernel)[size:-1]
    if high.is_continued:
        # The stencil looks a node or two ahead. Past an outflow end it sees the mirror image,
        # which gives the zero gradient to second order.
        walls[size - 1 - high.is_outlet] += np.cumsum(kernel)[: size + 2 * HALO - 1]
    return walls


def _local_part(axis: Axis, fractional: list[Part]) -> Part:
    """The advection."""
    size, velocity = len(axis.points), _net_velocity(axis, axis.coefficients)
    bands = np.zeros((7, size))
    if velocity.any():
        forward = _differences(axis, -np.maximum(velocity, 0))
        backward = _differences(axis, -np.minimum(velocity, 0))
        for offset, weight in STENCILS[axis.stencil].face_value.items():
            bands[1 + offset : 5 + offset] += weight * forward
            bands[2 - offset : 6 - offset] += weight * backward
    for side in _outflows(axis):  # the flow carries the end's own value through it
        bands[3, -side] += (1 - 2 * side) * _net_velocity(axis, axis.at_end(side))[0]
    offsets = np.arange(-size - HALO, size + HALO)
    identity = (offsets % size if axis.is_periodic else offsets) == 0
    targets = np.arange(-HALO, size + HALO - 1)
    beyond = {0: targets < 0, size - 1: targets >= size}
    part = Part(
        (), -3, bands, identity.astype(float), {j: beyond[j].astype(float) for j in axis.held}
    )
    if size > 1 and axis.stencil != "grunwald":
        if axis.ends[0].is_wall:
            _upwind_into_wall(part, fractional, 0, 1, -velocity[0])
        if axis.ends[1].is_wall:
            _upwind_into_wall(part, fractional, size - 1, -1, velocity[-1])
    return part


def _outflows(axis: Axis) -> list[int]:
    return [side for side, end in enumerate(axis.ends) if end.is_outlet]


def _open(bands: Array, side: int, coefficient: float, *, centred: bool) -> None:
    """Let a flux through an end: the outer face's, or the mean of the two faces round the end."""
    inner, outer, sign = 2 - side, 1 + side, 2 * side - 1
    bands[[inner, outer] if centred else [outer], -side] += sign * coefficient / (1 + centred)


def _upwind_into_wall(local: Part, others: list[Part], wall: int, inward: int, flow: float) -> None:
    """Lean the face before a wall upwind, just enough that the wall node draws no mass to itself.

    Otherwise a pile-up thinner than a cell feeds on itself and grows. Where the grid resolves
    the pile-up, nothing changes.
    """
    beside = np.array([wall + inward])
    given = sum(part.entries(beside, beside - inward)[0] for part in (*others, local))
    lean = min(-given, flow / 2)
    if lean > 0:
        for row, toward in ((wall, inward), (wall + inward, -inward)):
            local.bands[-local.first, row] -= lean
            local.bands[toward - local.first, row] += lean


def _differences(axis: Axis, coefficient: Array) -> Array:
    """Bands for the faces i - 2 to i + 1: what crosses i's upper face, less its lower one."""
    is_flux = axis.form == "flux"
    faces = np.zeros((3, axis.cells))  # each face from the one before, itself and the next
    faces[1] = coefficient if is_flux else 1
    if is_flux and STENCILS[axis.stencil].accuracy == 4:
        # Faces q whose differences are exact to h^4 hold q - h^2 q''/24, and so must d q.
        after = np.diff(coefficient, append=coefficient[0 if axis.is_periodic else -1])
        faces[0], faces[2] = np.roll(after, 1) / 24, -after / 24
    bands = np.zeros((4, axis.cells + 1))  # nothing crosses an end
    bands[1:, :-1] = faces
    bands[:-1, 1:] -= faces
    if axis.is_periodic:
        bands[:, 0] += bands[:, -1]
    return bands[:, axis.unknowns] * (1 if is_flux else coefficient)


def _trimmed(part: Part, row_factors: Array) -> Part:
    """The part with its rows scaled, and without outer bands that are all 0."""
    used = np.flatnonzero(part.bands.any(axis=1))
    bands = part.bands[used[0] : used[-1] + 1] * row_factors
    return replace(part, first=part.first + int(used[0]), bands=bands)
