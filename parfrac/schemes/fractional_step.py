"""The first-order fractional-step scheme."""

import math
from collections.abc import Sequence

import numpy as np

from parfrac.arrays import Array
from parfrac.lines.weights import Complex
from parfrac.medium.ends import EndMeter
from parfrac.parallel.distributed import Scaled
from parfrac.schemes.base import Scheme
from parfrac.schemes.context import StepContext
from parfrac.schemes.state import RunState
from parfrac.sources.corners import Earlier
from parfrac.sources.forcing import Forcing


class FractionalStep(Scheme):
    """The paper's FS, (3.4), with a z stage like the y stage:

        (I - Ax) u1 = (I + Ax) u + step f,   (I - Ay) u2 = u1 + Ay u,   (I - Az) u3 = u2 + Az u

    Each stage multiplies (its input + u) by its S, so u <- 2 Sx Sy Sz u - u + step Sx Sy Sz f.
    """

    name = "fractional-step"
    order = 1
    dimensions = (2, 3)
    forcing: Forcing

    def __init__(self, context: StepContext) -> None:
        super().__init__(context)
        solves = context.solves()
        self.forcing = context.forcing(solves)
        self.forcing.add_corner_correction(solves, Earlier(0, -1))
        self._twice = solves | {0: solves[0].affine(2)}

    @classmethod
    def work_fields(cls, dimension: int) -> int:
        return 1

    def advance(self, state: RunState, start: float) -> None:
        u, (new,) = state.u, state.work
        added = self.forcing.addends(start, 0, state.budget)
        with self.measured(state, added) as reading:
            self.pencils.sweep(u, self._twice, [Scaled(u, -1), *added, *reading], end=0, out=new)
            state.fields["u"], state.work[0] = new, u

    def outflow(self, meter: EndMeter, after: Array, *before: Array) -> Array:
        half = self.context.step / 2
        return half * meter.shares(after + before[0], half)

    @staticmethod
    def amplification(halves: Sequence[Complex]) -> Array:
        return np.asarray(np.abs(2 / math.prod(1 - a for a in halves) - 1))
