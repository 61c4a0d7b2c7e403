"""What stands in the settings in place of a scheme, for `end = "steady"`."""

from collections.abc import Sequence

import numpy as np

from parfrac.arrays import Array
from parfrac.lines.weights import Complex
from parfrac.schemes.base import Scheme


class Steady(Scheme):
    """It takes no step, and says how the plan is to treat the terms; `parfrac.steady` solves.

    As in MODFLOW, a steady state lasts one unit of time, so its budget holds rates.
    """

    name = "steady"
    always_stable = (1, 2, 3)
    takes_reaction = integrates_exactly = True
    rings = False
    peak_matrices = 8.0

    @classmethod
    def work_fields(cls, dimension: int) -> int:
        return 2

    @staticmethod
    def amplification(halves: Sequence[Complex]) -> Array:
        return np.zeros(np.broadcast(*halves).shape)
