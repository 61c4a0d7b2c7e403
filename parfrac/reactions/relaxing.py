"""Fast linear exchange among fields, with the transport held steady over each step.

Let y' = A y + F at each node, where A is the exchange and F is all else that adds to the fields
that move. If F is steady over a step, then y and its mean over the step follow exactly, and F is
taken at that mean. For a moving field this comes to an ordinary step with a larger retardation. It
starts from the mean that the field would have had without its own F, and its change gives that F.

So the exchange is exact however fast it is, masses and steady states are kept, and the error is of
second order. The moving fields take their steps in turn, so none may feed an earlier one.
"""

from collections.abc import Sequence

import numpy as np

from parfrac.arrays import Array
from parfrac.parallel.distributed import Field
from parfrac.problem.equation import Problem
from parfrac.reactions.stacking import combine_linearly


class Relaxation:
    """For steps of one length. `retardation_factor` multiplies each moving field's retardation."""

    def __init__(self, responses: Array, moving: Sequence[int]) -> None:
        """`responses` are exp(A t) at the step's end, its mean, and the mean of its integral."""
        whole, mean, forced = responses
        count, moving = len(whole), list(moving)
        self.retardation_factor = 1 / (2 * forced[moving, moving])
        # Each row weighs the old fields, and then what the moving ones' own steps have reached.
        self._starts, pushes = np.zeros((2, len(moving), count + len(moving)))
        for turn, index in enumerate(moving):
            self._starts[turn, :count] = mean[index]
            self._starts[turn] += forced[index, moving[:turn]] @ pushes[:turn]
            pushes[turn, count + turn] = self.retardation_factor[turn]
            pushes[turn] -= self.retardation_factor[turn] * self._starts[turn]
        self._ends = mean[:, moving] @ pushes
        self._ends[:, :count] += whole
        self._exchanged = self._ends - np.eye(*self._ends.shape)
        self._exchanged[moving] -= pushes

    def start(self, old: Sequence[Field], reached: Sequence[Field], out: Field) -> None:
        """Put into `out` what the next moving field starts from, after the earlier ones' steps."""
        given = [*old, *reached]
        combine_linearly(self._starts[len(reached), None, : len(given)], given, [out])

    def finish(
        self, old: Sequence[Field], reached: Sequence[Field], problem: Problem | None = None
    ) -> Array:
        """Make the old fields the new ones. Given the problem, return the masses exchanged here."""
        return np.asarray(
            self._exchanged @ combine_linearly(self._ends, [*old, *reached], old, problem)
        )
