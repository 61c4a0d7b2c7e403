"""What fields in single precision need: a floor under their tails, and a model of their error."""

import math

import numpy as np

from parfrac.arrays import Array, LowRank
from parfrac.errors import InputError
from parfrac.parallel.distributed import Field
from parfrac.parallel.team import Team

# Adding this and taking it away rounds small values to multiples of FLOOR, and leaves large ones.
_LIFT = np.float32(1.5 * 2.0**-70)
FLOOR = 2.0**-93
# The peaks of initial fields that leave room for tails below and for growth above.
_LEAST_PEAK, _MOST_PEAK = 1e-18, 1e36
# Measured on all schemes it is mostly 1e-8 to 8e-8. It adds up, since a rounded matrix errs the
# same way at each step.
_ERROR_A_PRODUCT = 5e-8


def round_off(steps: int, dimension: int, peak: float, lingering: float = 0.0) -> float:
    """About how far a run is from the same in double precision, in L1 and relative to the field.

    Steps that were skipped together count as one. `peak` is the final field's largest size.
    Round-off may die more slowly than the field does. So `lingering` is the initial field's L1
    norm, times what the run leaves of its least damped mode, over the final field's norm.
    """
    if not peak:
        return math.inf
    return _ERROR_A_PRODUCT * dimension * (steps + lingering) + steps * FLOOR / peak


def refuse_if_out_of_range(team: Team, initial: Field) -> None:
    """Refuse, on all ranks, an initial field that single precision is too narrow for."""
    if (values := initial.values).dtype != np.float32:
        return
    (peak,) = team.agree(max(values.max(initial=0), -values.min(initial=0)))
    if peak > _MOST_PEAK or 0 < peak < _LEAST_PEAK:
        size = f"over {_MOST_PEAK:g}" if peak > _MOST_PEAK else f"only {peak:.2g}"
        raise InputError(
            f'the initial field peaks at {size}, which "single" cannot hold well; rescale it '
            'to be nearer 1, or use "double"',
            "precision",
        )


def drop_subnormals(values: Array) -> None:
    """Round what is below about 1e-28 to 0: subnormal numbers slow many processors' GEMMs."""
    values += _LIFT
    values -= _LIFT


def narrowed(addend: LowRank) -> LowRank:
    """In single precision. Its size moves into `left`, so no factor leaves the range alone."""
    left, right = addend
    largest = np.abs(right).max(axis=(*range(right.ndim - 2), -1), initial=1e-300)
    narrow = LowRank(
        (left * largest).astype(np.float32), (right / largest[:, None]).astype(np.float32)
    )
    for factor in narrow:
        drop_subnormals(factor)
    return narrow
