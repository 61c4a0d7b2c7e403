"""What a scheme declares.

Throughout this package, for each axis, A = (step / 2) L, S = (I - A)^-1 and R = 2 S - I.
"""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar

from parfrac.arrays import Array
from parfrac.lines.weights import Complex
from parfrac.medium.budget import Budget
from parfrac.medium.ends import EndMeter, Reading
from parfrac.parallel.distributed import Addend
from parfrac.problem.axis import Axis
from parfrac.schemes import outflow
from parfrac.schemes.context import StepContext
from parfrac.schemes.state import RunState
from parfrac.sources.forcing import Forcing, SourceShare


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

    @contextlib.contextmanager
    def measured(self, state: RunState, plus: Sequence[Addend]) -> Iterator[list[Addend]]:
        """Count what leaves in a step whose source adds `plus`. The budget holds that step alone.

        It yields addends for the step's last pass. If they go unused, that costs another pass.
        """
        if (meter := self.context.meter) is None:
            yield []
            return
        budget, (u, *earlier) = state.budget, state.fields.values()
        before = [meter.moments(u) if budget.last_moments is None else budget.last_moments]
        before += map(meter.moments, earlier)
        reacted, reading = budget.reacted, Reading(meter)
        yield [reading]
        after = budget.last_moments = reading.moments_of(state.u)
        if self.spills:
            self.count_spilled(meter, budget, meter.of_addends(plus, state.u.layout))
        budget.enter(self.outflow(meter, after, *before))
        budget.note_gain(after.flat[0] - before[0].flat[0] - (budget.reacted - reacted))

    @property
    def spills(self) -> bool:
        """Whether the source's share is more or less than the scheme's equation makes of it."""
        if not isinstance(self.forcing, Forcing):
            return False
        terms = self.context.terms
        return self.forcing.has_corners or bool(terms.source and terms.decay)

    def count_spilled(self, meter: EndMeter, budget: Budget, share: Array) -> None:
        """`share` has the moments of what the source has added."""
        step = self.context.step
        outflow.count_spilled(meter, budget, share, step / 2, self.context.terms.decay * step)

    def outflow(self, meter: EndMeter, after: Array, *before: Array) -> Array:
        """What leaves by each end in a step, from the moments of its time levels."""
        step, decay = self.context.step, self.context.terms.decay
        return outflow.crank_nicolson(meter, before[0], after, step, decay * step)

    def try_out(self, state: RunState, start: float) -> None:
        """Evaluate what the first step will, so that bad values are refused before any output."""
        self.forcing.addends(start, 0, Budget())
        self.pencils.team.agree()
