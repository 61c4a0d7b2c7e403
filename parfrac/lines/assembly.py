"""The one assembler: from the coefficients of some lines to their matrices L.

In the flux form, each row of L is the flux at its node's upper face less that at its lower one:

    flux = dispersion (the derivative of order a - 1) - velocity u

The pointwise form takes the same difference with coefficients of 1, and then multiplies by them.
Arrays are indexed [place, line]. A coefficient's places are the faces in the flux form, and the
unknowns in the pointwise form. Rows are not yet divided by their nodes' share of a cell.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from parfrac.arrays import Array
from parfrac.lines.stencil import LineStencil, Sides
from parfrac.lines.weights import STENCILS

Dispersion: TypeAlias = Mapping[Sides, Array]
# For each offset, what row i takes of the unknown i + offset.
Bands: TypeAlias = defaultdict[int, Array]


class LineSystem(NamedTuple):
    """A number times L: the bands of its local terms, and its fractional ones.

    A tail is the coefficient by which `LineStencil.flux` of those sides is multiplied. A line
    solver takes this, and turns it into dense matrices, convolutions or GEMMs.
    """

    stencil: LineStencil
    bands: Bands
    tails: Dispersion


def by_sides(left: Array | None, right: Array | None, may_join: bool = True) -> dict[Sides, Array]:
    """One coefficient for both derivatives if theirs are in proportion, or one for each."""
    if may_join and left is not None and right is not None:
        share = float(f"{left.max() / (left.max() + right.max()):.15g}")
        if np.allclose(left * (1 - share), right * share, rtol=1e-13, atol=0):
            return {Sides(share, 1 - share): left + right}
    both = {Sides(1.0, 0.0): left, Sides(0.0, 1.0): right}
    return {sides: values for sides, values in both.items() if values is not None}


def assemble(
    stencil: LineStencil, dispersion: Dispersion, velocity: Array | None, factor: float, lines: int
) -> LineSystem:
    """`factor` L, for so many lines. Held nodes still send and receive."""
    factor /= stencil.axis.spacing
    bands: Bands = defaultdict(lambda: np.zeros((stencil.size, lines)))
    tails = {sides: d * (factor * stencil.scale) for sides, d in dispersion.items()}
    if stencil.is_local:
        for sides, coefficient in tails.items():
            _add_flux(stencil, bands, coefficient, {0: -sum(sides), 1: sum(sides)})
        tails = {}
    net = _net_velocity(stencil, dispersion, velocity)
    if net is not None:
        for coefficient, weights in _advection(stencil, net):
            _add_flux(stencil, bands, coefficient, {k: -factor * w for k, w in weights.items()})
        _open_ends(stencil, bands, velocity, net, factor)
    if net is not None and stencil.size > 1 and stencil.axis.stencil != "grunwald":
        for faces, added in _artificial_diffusion(stencil, dispersion, velocity, net):
            for rows, toward in ((slice(faces.start - 1, faces.stop - 1), 1), (faces, -1)):
                bands[toward][rows] += factor * added
                bands[0][rows] -= factor * added
    return LineSystem(stencil, bands, tails)


def _add_flux(
    stencil: LineStencil, bands: Bands, coefficient: Array, weights: Mapping[int, float]
) -> None:
    """Add the differences of a flux, which at the face after unknown i takes those at i + k."""
    crossed = stencil.crossed(through_outlets=False)
    for k, weight in weights.items():
        if stencil.is_flux:
            flux = coefficient * (weight * crossed)
            bands[k] += flux[1:]
            bands[k - 1] -= flux[:-1]
        else:
            bands[k] += coefficient * (weight * crossed[1:])
            bands[k - 1] -= coefficient * (weight * crossed[:-1])


def _net_velocity(
    stencil: LineStencil, dispersion: Dispersion, velocity: Array | None
) -> Array | None:
    """With the first-derivative term of the tempered operators folded in."""
    for sides, coefficient in dispersion.items() if stencil.drift else ():
        drift = coefficient * (stencil.drift * (sides.left - sides.right))
        velocity = drift if velocity is None else velocity + drift
    return velocity


def _advection(stencil: LineStencil, velocity: Array) -> Iterator[tuple[Array, dict[int, float]]]:
    """Yield (coefficient, weights) of each term of velocity times u at the faces."""
    forward = STENCILS[stencil.axis.stencil].face_value
    backward = {1 - k: weight for k, weight in forward.items()}
    if forward != backward:
        yield from ((np.maximum(velocity, 0), forward), (np.minimum(velocity, 0), backward))
        return
    for shift, coefficient in stencil.with_neighbours(velocity).items():
        yield coefficient, {k + shift: weight for k, weight in forward.items()}


def _open_ends(
    stencil: LineStencil, bands: Bands, velocity: Array | None, net: Array, factor: float
) -> None:
    """Water that crosses an outflow end, or leaves by an inflow end, carries the end's value."""
    for side, end in enumerate(stencil.axis.ends):
        inward = 1 - 2 * side
        if end.is_outlet:
            bands[0][-side] += factor * inward * net[-side]
        elif end.is_inflow and velocity is not None and stencil.lines_differ:
            bands[0][-side] += factor * np.minimum(inward * velocity[-side], 0)


def _artificial_diffusion(
    stencil: LineStencil, dispersion: Dispersion, velocity: Array | None, net: Array
) -> Iterator[tuple[slice, Array]]:
    """Yield (faces, artificial diffusion) that keeps central advection stable.

    At a wall, a pile-up thinner than a cell would draw mass to itself and grow. In the pointwise
    form a flow that slows down acts as a negative dispersion of h^2 v' / 4, which stages that do
    not commute would amplify. Where the grid resolves the field, nothing is added.
    """
    size = stencil.size
    if velocity is not None and stencil.lines_differ and not stencil.is_flux:
        lacking = (velocity[:-1] - velocity[1:]) / 4
        for sides, coefficient in dispersion.items() if lacking.max() > 0 else ():
            least = np.minimum(coefficient[:-1], coefficient[1:])
            lacking = lacking - least * (stencil.scale * sum(sides) * stencil.damping / 2)
        if lacking.max() > 0:
            yield slice(1, size), np.maximum(lacking, 0)
    for side in (side for side, end in enumerate(stencil.axis.ends) if end.is_wall):
        wall, inward, face = side * (size - 1), 1 - 2 * side, size - 1 if side else 1
        flow = -inward * net[face - (side and not stencil.is_flux)]
        given = -flow / 2  # by the wall's node to the next
        for sides, coefficient in dispersion.items():
            faces = np.array([face, face + inward])
            near, far = coefficient[faces.clip(max=len(coefficient) - 1)] * stencil.scale
            to_near, to_far = stencil.sent(sides, faces, np.array([wall]))[:, 0]
            given = given + inward * (far * to_far - near * to_near)
        yield slice(face, face + 1), np.maximum(np.minimum(-given, flow / 2), 0)
