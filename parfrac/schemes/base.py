"""What a scheme declares, and what it is given to work with.

Throughout this package, for each axis, A = (step / 2) L, S = (I - A)^-1 and R = 2 S - I.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeVar

from parfrac.arrays import Array
from parfrac.operators import functions
from parfrac.operators.products import LineProduct
from parfrac.operators.weights import Complex
from parfrac.parallel.field import Field
from parfrac.parallel.pencils import Pencils
from parfrac.problem.axis import Axis
from parfrac.problem.equation import Problem
from parfrac.schemes.forcing import Forcing
from parfrac.schemes.source import Source

Value = TypeVar("Value")


@dataclass(frozen=True)
class Setting:
    problem: Problem
    source: Source
    pencils: Pencils
    step: float
    compress: bool

    def for_each_axis(self, build: Callable[[int, Axis], Value]) -> dict[int, Value]:
        """`build(index, axis)` for each axis, called once for axes that are alike."""
        built: dict[Hashable, Value] = {}
        for index, axis in enumerate(self.problem.axes):
            if axis.signature not in built:
                built[axis.signature] = build(index, axis)
        return {index: built[axis.signature] for index, axis in enumerate(self.problem.axes)}

    def prepared(self, axis: Axis, matrix: Array) -> LineProduct:
        return functions.prepare(axis, matrix, self.compress)

    def solves(self) -> dict[int, LineProduct]:
        """S for each axis."""
        return self.for_each_axis(
            lambda _, axis: self.prepared(axis, functions.resolvent(axis, self.step))
        )

    def forcing(self, matrices: dict[int, LineProduct], weight: float = 1.0) -> Forcing:
        return Forcing(self.source, self.pencils, matrices, self.step, weight)


class Scheme(ABC):
    name: ClassVar[str]
    order: ClassVar[int] = 2
    dimensions: ClassVar[tuple[int, ...]] = (1, 2, 3)
    # Stable at any step in these dimensions, whenever the problem itself does not grow.
    always_stable: ClassVar[tuple[int, ...]] = ()
    takes_reaction: ClassVar[bool] = False
    # Whether stiff modes flip sign at each step and die slowly, as in Crank-Nicolson.
    rings: ClassVar[bool] = True
    time_levels: ClassVar[int] = 1
    # Dense matrices of an axis' size that are alive at the peak of the set-up.
    peak_matrices: ClassVar[float] = 3.2
    forcing: Forcing

    def __init__(self, setting: Setting) -> None:
        self.setting, self.pencils = setting, setting.pencils
        self.levels = [self.pencils.zeros() for _ in range(self.time_levels)]
        self.work = [
            self.pencils.zeros() for _ in range(self.work_fields(len(setting.problem.axes)))
        ]

    @property
    def u(self) -> Field:
        """The field now; in a two-step scheme, `levels[1]` is the one before."""
        return self.levels[0]

    @classmethod
    def work_fields(cls, dimension: int) -> int:
        return 0

    @staticmethod
    @abstractmethod
    def amplification(halves: Sequence[Complex]) -> Array:
        """The growth a step of the mode in which each axis' A has the given eigenvalue."""

    @abstractmethod
    def advance(self, index: int) -> None:
        """Take the step from time `index * step`."""

    def try_out(self) -> None:
        """Evaluate what the first step will, so that bad values are refused before any output."""
        self.forcing.addends(0, 0)
        self.pencils.team.settle()

    def skip(self, count: int) -> bool:
        """Take `count` steps at once, if that can be done and is cheaper; say whether it was."""
        return False
