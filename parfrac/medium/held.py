"""The nodes on value ends. A step leaves them meaningless, and they are set after it."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from parfrac.arrays import Array, Box, overlap, size_of, within
from parfrac.parallel.distributed import Field
from parfrac.parallel.team import Team
from parfrac.problem.axis import Axis
from parfrac.problem.equation import Problem
from parfrac.problem.faces import Face

# Half a cell is a small part of the box, so its mean over a run need not be exact.
_TIMES_AVERAGED = 256


class HeldNodes:
    """Their values at any time. It is false if a problem has none."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._faces = [face for face in problem.faces if face.end.is_held]
        self._shares: dict[int, list[tuple[Face, Box, dict[str, Array], Array | None]]] = {}

    def __bool__(self) -> bool:
        return bool(self._faces)

    def write(self, team: Team, field: Field, time: float) -> None:
        """Set them in this rank's share. A bad value is raised when the team next agrees."""
        if not self._faces:
            return
        time = float(f"{time:.15g}")  # a sum of steps may have rounded past a switch
        with team.deferring():
            if field.layout not in self._shares:
                self._shares[field.layout] = self._shares_of(field.box, time)
            for face, local, where, fixed in self._shares[field.layout]:
                field.values[local].T[...] = face.values(where, time) if fixed is None else fixed

    def write_lines(self, lines: Array, times: Array) -> None:
        """Set them in many fields of a 1D problem, indexed [time, unknown]."""
        for face in self._faces:
            lines[:, -face.side] = face.values({}, times)

    def without(self, weighting: Sequence[Array]) -> list[Array]:
        """The weighting, with no weight on them."""
        pairs = zip(weighting, self._problem.axes, strict=True)
        return [vector * (axis.free_widths > 0) for vector, axis in pairs]

    def readings(self, weightings: Sequence[Sequence[Array]], times: Array) -> Array:
        """What they add to weighted sums of the field, indexed [time, weighting]."""
        sums = np.zeros((len(times), len(weightings)))
        for column, weighting in zip(sums.T, weightings, strict=True):
            left = [vector.copy() for vector in weighting]
            for face in self._faces:
                if left[face.axis][-face.side] and all(vector.any() for vector in left):
                    column += self._reading(face, left, times)
                left[face.axis][-face.side] = 0
        return sums

    def integral(self, weightings: Sequence[Sequence[Array]], start: float, end: float) -> float:
        """Of all their `readings` together, over time."""
        times = np.linspace(start, end, 2 * _TIMES_AVERAGED + 1)[1::2]
        return float(self.readings(weightings, times).sum()) * (end - start) / _TIMES_AVERAGED

    def shares(self, time: float) -> Array:
        """Each end's share of the mass that is on them, by 2 axis + side; even if there is none."""
        masses, is_held = np.zeros((2, 6))
        for face in self._faces:
            weighting = [axis.widths.copy() for axis in self._problem.axes]
            weighting[face.axis][slice(-1) if face.side else slice(1, None)] = 0
            masses[face.held_end] = abs(self._reading(face, weighting, np.array([time])).item())
            is_held[face.held_end] = 1
        return np.asarray(masses / masses.sum() if masses.any() else is_held / is_held.sum())

    def _reading(self, face: Face, weighting: Sequence[Array], times: Array) -> Array:
        used = tuple(slice(at[0], at[-1] + 1) for at in map(np.flatnonzero, weighting))
        box = face.part_of(used, self._problem.unknowns)
        vectors = [vector[span] for vector, span in zip(weighting, box, strict=True)]
        if face.is_uniform:
            return np.asarray(math.prod(map(np.sum, vectors)) * face.values({}, times))
        weights, where = reduce(np.multiply.outer, vectors[::-1]), self._problem.coordinates(box)
        moments = times if face.changes else times[:1]
        return np.array([(weights * face.values(where, time)).sum() for time in moments.tolist()])

    def _shares_of(
        self, box: Box, time: float
    ) -> list[tuple[Face, Box, dict[str, Array], Array | None]]:
        """Where each face meets `box`, and its values if they are fixed. The last one wins."""
        shares = []
        for face in self._faces[::-1]:
            if size_of(mine := overlap(face.part_of(box, self._problem.unknowns), box)):
                where = self._problem.coordinates(mine)
                fixed = None if face.changes else face.values(where, time)
                shares.append((face, within(mine, box), where, fixed))
        return shares


def free_part(axes: Sequence[Axis], field: Field) -> Array:
    """A view of this rank's values, without those on held nodes."""
    return field.part(overlap(field.box, tuple(axis.free for axis in axes)))
