"""The matrix L of one axis: u_t = L u on the unknowns of any grid line.

Everything is built from what crosses the faces between nodes. In the flux form the coefficients
scale that before it is differenced; in the pointwise form, after.
"""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from parfrac.arrays import Array
from parfrac.operators.weights import STENCILS, Stencil
from parfrac.problem.axis import Axis


def line_matrix(axis: Axis) -> Array:
    stencil, spacing = STENCILS[axis.stencil], axis.spacing
    left, right, _ = axis.coefficients
    velocity = net_velocity(axis)
    diffusive = spacing ** (1 - axis.order)
    advected = _advected(axis, stencil)

    # Row i of a face matrix is for the face after node i; a column is for a node.
    # Mirrored, the left derivative's faces are the right one's, and likewise the flow's.
    terms: list[tuple[Array, Callable[[], Array]]] = [
        (left * diffusive, lambda: _left_faces(axis, stencil, axis.boundary[0])),
        (-right * diffusive, lambda: _left_faces(axis, stencil, axis.boundary[1])[::-1, ::-1]),
        (-np.maximum(velocity, 0), lambda: advected),
        (-np.minimum(velocity, 0), lambda: advected[::-1, ::-1]),
    ]
    matrix = np.zeros((len(axis.points),) * 2)
    for coefficient, build in terms:
        if not coefficient.any():
            continue
        faces = build()[:, axis.unknowns]
        if axis.form == "flux":
            matrix += _differenced(axis, _scaled_faces(axis, stencil, coefficient, faces))
        else:
            differenced = _differenced(axis, faces)
            differenced *= coefficient[:, None]
            matrix += differenced
    if len(matrix) > 1 and axis.stencil != "grunwald":
        if axis.boundary[0] == "reflecting":
            _upwind_into_wall(matrix, -velocity[0])
        if axis.boundary[1] == "reflecting":
            _upwind_into_wall(matrix[::-1, ::-1], velocity[-1])
    matrix /= axis.widths[:, None]
    return matrix


def tempering_rate(axis: Axis) -> float:
    """At order 2 tempering changes nothing."""
    return axis.tempering if axis.order < 2 else 0.0


def net_velocity(axis: Axis) -> Array:
    """The velocity, with the first-derivative term of the tempered operators folded in."""
    left, right, velocity = axis.coefficients
    drift: float = axis.order * tempering_rate(axis) ** (axis.order - 1)
    return velocity + (left - right) * drift


def amplifies_short_waves(axis: Axis) -> bool:
    """Whether tempering has cost the stencil its dissipation, as it can on a coarse grid."""
    decay = tempering_rate(axis) * axis.spacing
    symbol = (
        STENCILS[axis.stencil]
        .symbol(axis.order, np.linspace(decay + 0j, decay + np.pi * 1j, 65, dtype=complex))
        .real
    )
    diffuses = axis.coefficients.left.any() or axis.coefficients.right.any()
    return bool(diffuses and symbol[1:].max() > symbol[0])


def _left_faces(axis: Axis, stencil: Stencil, low_end: str) -> Array:
    """h^(a-1) times the left derivative of order a - 1 at each face."""
    cells, order = axis.cells, axis.order
    decay = tempering_rate(axis) * axis.spacing
    at_rest = stencil.symbol(order, np.array([decay], dtype=complex)).real[0]
    if axis.is_periodic:
        # The circulant with the stencil's symbol holds the whole tail, wrapped round for ever.
        angles = 2j * np.pi * np.arange(1, cells // 2 + 1, dtype=complex) / cells
        modes = (stencil.symbol(order, decay + angles) - at_rest) / -np.expm1(-angles)
        kernel = np.fft.irfft([order * decay ** (order - 1), *modes], cells)
        return _by_offset(kernel[np.arange(-cells, cells) % cells])

    count = cells + stencil.shift
    plain = stencil.weights(order, count)
    tempered = plain * np.exp(-decay * (np.arange(count) - stencil.shift))
    tempered[stencil.shift] -= at_rest
    kernel = np.cumsum(tempered)
    faces = _by_offset(np.concatenate([np.zeros(cells - stencil.shift), kernel]))
    if low_end == "reflecting":
        faces = faces.copy()
        plain_kernel = np.cumsum(plain)
        near_wall = _wall_column(order, plain_kernel) - plain_kernel[1:] / 2
        faces[:, 0] = kernel[1:] / 2 + near_wall * np.exp(-decay * np.arange(cells))
    return faces


def _wall_column(order: float, kernel: Array) -> Array:
    """What the node on a reflecting end, which has half a cell, sends through each face.

    The weights make the steady state x^(a-2), averaged over each cell, carry no flux at all. Far
    from the wall they tend to half the usual ones; at order 2 they are the classical ones.
    """
    cells = len(kernel) - 1
    masses = np.diff((np.arange(cells + 1) + 0.5) ** (order - 1), prepend=0)
    return np.asarray(-np.convolve(kernel, masses[1:])[:cells] / (2 * masses[0]))


def _upwind_into_wall(matrix: Array, inflow: float) -> None:
    """Lean the face before a wall upwind, just enough that the wall node draws no mass to itself.

    Otherwise a pile-up thinner than a cell feeds on itself and grows. Where the grid resolves
    the pile-up, nothing changes.
    """
    lean = min(-matrix[1, 0], inflow / 2)
    if lean > 0:
        matrix[:2, :2] += lean * np.array([[-1, 1], [1, -1]])


def _advected(axis: Axis, stencil: Stencil) -> Array:
    offsets = np.arange(-axis.cells, axis.cells)
    kernel = np.zeros(len(offsets))
    for offset, weight in stencil.face_value.items():
        gaps = offsets + offset
        kernel[(gaps % axis.cells if axis.is_periodic else gaps) == 0] += weight
    return _by_offset(kernel)


def _by_offset(kernel: Array) -> Array:
    """A view with kernel[cells + face - node] for each face and node."""
    return sliding_window_view(kernel, len(kernel) // 2 + 1)[:, ::-1]


def _scaled_faces(axis: Axis, stencil: Stencil, coefficient: Array, faces: Array) -> Array:
    """The coefficient times the faces, to the stencil's order."""
    scaled = coefficient[:, None] * faces
    if stencil.accuracy == 4:
        # Faces q whose differences are exact to h^4 hold q - h^2 q''/24, and so must d q.
        after = np.diff(coefficient, append=coefficient[0 if axis.is_periodic else -1])
        before = np.roll(after, 1)
        scaled -= after[:, None] / 24 * np.roll(faces, -1, axis=0)
        scaled += before[:, None] / 24 * np.roll(faces, 1, axis=0)
    return scaled


def _differenced(axis: Axis, faces: Array) -> Array:
    """For each unknown, its upper face less its lower one; nothing crosses a reflecting end."""
    rows = np.empty((axis.cells + 1, faces.shape[1]))
    np.subtract(faces[1:], faces[:-1], out=rows[1:-1])
    rows[0] = faces[0] - faces[-1] if axis.is_periodic else faces[0]
    rows[-1] = -faces[-1]
    return rows[axis.unknowns]
