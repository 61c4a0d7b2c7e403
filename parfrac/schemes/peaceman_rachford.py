"""The Peaceman-Rachford half steps."""

from parfrac.schemes.base import Scheme
from parfrac.schemes.context import StepContext
from parfrac.schemes.factored import Factored
from parfrac.schemes.state import RunState
from parfrac.sources.corners import Earlier
from parfrac.sources.forcing import Forcing


class PeacemanRachford(Scheme):
    """The paper's PR-ADI, (2.23-24):

        (I - Ax) u* = (I + Ay) u + step f / 2,   (I - Ay) u_new = (I + Ax) u* + step f / 2

    The two halves of the source add up to step Sx Sy f, and are added at the end.
    """

    name = "peaceman-rachford"
    dimensions = always_stable = (2,)
    peak_matrices = 4.2
    amplification = staticmethod(Factored.amplification)
    forcing: Forcing

    def __init__(self, context: StepContext) -> None:
        super().__init__(context)
        self._implicit = context.solves()
        self._explicit = context.for_each_axis(lambda _, line: line.explicit(context.step))
        self.forcing = context.forcing(self._implicit)
        self.forcing.add_corner_correction(self._implicit, Earlier(2, -1))

    def advance(self, state: RunState, start: float) -> None:
        layout, sweep = state.u.layout, self.pencils.sweep
        plus = self.forcing.addends(start, layout, state.budget)
        with self.measured(state, plus) as reading:
            sweep(state.u, {1: self._explicit[1], 0: self._implicit[0]})
            second = {0: self._explicit[0], 1: self._implicit[1]}
            sweep(state.u, second, [*plus, *reading], end=layout)
