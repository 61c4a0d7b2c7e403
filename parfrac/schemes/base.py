"""What a scheme declares.

Throughout this package, for each axis, A = (step / 2) L, S = (I - A)^-1 and R = 2 S - I.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from parfrac.arrays import Array
from parfrac.lines.weights import Complex
from parfrac.medium.budget import Budget
from parfrac.problem.axis import Axis
from parfrac.schemes.context import StepContext
from parfrac.schemes.state import RunState
from parfrac.sources.forcing import SourceShare


class Scheme(ABC):
    """A way to take a step of one length. It holds matrices, and no field."""

    name: ClassVar[str]
    order: ClassVar[int] = 2
    dimensions: ClassVar[tuple[int, ...]] = (1, 2, 3)
    # Stable at any step in these dimensions, whenever the problem itself does not grow.
    always_stable: ClassVar[tuple[int, ...]] = ()
    takes_reaction: ClassVar[bool] = False
    # Whether stiff modes flip sign at each step and die slowly, as in Crank-Nicolson.
    rings: ClassVar[bool] = True
    # Whether a linear problem has no time error, given sources that separate.
    integrates_exactly: ClassVar[bool] = False
    time_levels: ClassVar[int] = 1
    # Dense matrices of an axis' size that are alive at the peak of the set-up.
    peak_matrices: ClassVar[float] = 3.2
    forcing: SourceShare

    def __init__(self, context: StepContext) -> None:
        self.context, self.pencils = context, context.pencils

    @classmethod
    def may_compress(cls, axis: Axis) -> bool:
        """Whether this axis' matrices may be replaced by compressed ones."""
        return True

    @classmethod
    def work_fields(cls, dimension: int) -> int:
        """How many spare fields a step needs."""
        return 0

    @staticmethod
    @abstractmethod
    def amplification(halves: Sequence[Complex]) -> Array:
        """The growth a step of the mode in which each axis' A has the given eigenvalue."""

    @abstractmethod
    def advance(self, state: RunState, start: float) -> None:
        """Take the step from the time `start`."""

    def try_out(self, state: RunState, start: float) -> None:
        """Evaluate what the first step will, so that bad values are refused before any output."""
        self.forcing.addends(start, 0, Budget())
        self.pencils.team.agree()
