"""The faces of the box at which something is given: an axis' inlet, once the axes are known."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from parfrac.arrays import AXIS_NAMES, Array, Box
from parfrac.errors import InputError, Mistakes
from parfrac.formulas.tree import ZERO, number, substitute
from parfrac.geometry.ends import End
from parfrac.inputs.quantity import Quantity
from parfrac.problem.axis import Axis
from parfrac.problem.boundary import FROM_EXACT, Inlet
from parfrac.problem.callables import UserCallable, required_arguments
from parfrac.problem.user_functions import Function, read_function


@dataclass(frozen=True)
class Face:
    """An end with a level, which does not vary along its own axis."""

    key: str
    axis: int
    side: int  # 0 is the low end
    end: End
    # A function takes t alone, or all the coordinates and t.
    level: Quantity

    @property
    def held_end(self) -> int | None:
        """Its place among a budget's ends, if it holds a value."""
        return 2 * self.axis + self.side if self.end.is_held else None

    @property
    def is_zero(self) -> bool:
        return self.level.formula == ZERO

    @property
    def is_uniform(self) -> bool:
        """Whether the level is the same all over the face."""
        return self.level.depends_on <= {"t"}

    @property
    def changes(self) -> bool:
        """Whether the level may change in time."""
        return "t" in self.level.depends_on

    def part_of(self, box: Box, unknowns: Sequence[int]) -> Box:
        """`box`, with the end's node in place of its span along the face's axis."""
        node = self.side * (unknowns[self.axis] - 1)
        return (*box[: self.axis], slice(node, node + 1), *box[self.axis + 1 :])

    def values(self, where: Mapping[str, Array], time: float | Array) -> Array:
        """They broadcast against the coordinates. Only a uniform face takes many times."""
        return self.level.at(**where, t=time)


def read_faces(
    axes: Sequence[Axis], exact: Function | None, mistakes: Mistakes
) -> tuple[Face, ...]:
    """In the order in which they have the say where they meet: inflows, values of 0, the rest."""
    names, faces = AXIS_NAMES[: len(axes)], []
    for index, (name, axis) in enumerate(zip(names, axes, strict=True)):
        for side, end in enumerate(axis.boundary):
            if isinstance(end, Inlet):
                key, at = f"{name}.boundary.{side}.{end.kind}", {name: axis.range[side]}
                given = exact if end.level == FROM_EXACT else end.level
                if level := mistakes.read(key, _level, given, key, names, at):
                    faces.append(Face(key, index, side, axis.ends[side], level))
    return tuple(sorted(faces, key=lambda face: (not face.end.is_inflow, not face.is_zero)))


def _level(given: Any, key: str, names: Sequence[str], at: dict[str, float]) -> Quantity:
    """`at` is the face's own coordinate."""
    if given is None:
        raise InputError(f'"{FROM_EXACT}" has no exact solution to work from; give exact')
    everywhere = (*names, "t")
    if not isinstance(given, Quantity):
        return _of_callable(given, key, everywhere, at)
    if given.function is None:
        return given
    given = given.function
    if given.formula is None:  # the exact solution
        assert given.call is not None
        call = UserCallable(partial(given.call, **at), key, [v for v in everywhere if v not in at])
        return Function(key, everywhere, given.text, None, call)
    ((name, position),) = at.items()
    read_function(given, key, everywhere, {})
    formula = substitute(given.formula, name, number(position))
    return Function(key, everywhere if formula.variables - {"t"} else ("t",), given.text, formula)


def _of_callable(
    given: Callable[..., Any], key: str, everywhere: tuple[str, ...], at: dict[str, float]
) -> Function:
    """One argument is the time, unless it has the name of another coordinate."""
    others = [name for name in everywhere if name not in at]
    required = required_arguments(given)
    if len(required) <= 1 and not {*required} & {*others[:-1]}:
        return read_function(given, key, ("t",), {})
    text = f"the callable {getattr(given, '__name__', type(given).__name__)}"
    call = UserCallable(partial(given, **at) if {*at} & {*required} else given, key, others)
    return Function(key, everywhere, text, None, call)
