"""How long it takes exp(t G) to stop changing, which is how a steady state is known to exist."""

import math
from typing import NamedTuple

import numpy as np

from parfrac.errors import InputError
from parfrac.separable.generator import Generator, ScaledMatrix

_LOG_DEAD, _LOG_GROWN = math.log(1e-15), math.log(1e100)
# Each squaring doubles the round-off, so a rate below this share of the fastest counts as none.
_SLOWEST = 30 * float(np.finfo(float).eps)
_MOST_DOUBLINGS = 40


class Settling(NamedTuple):
    """A time after which nothing changes, and what is then left of exp(t G), if anything."""

    time: float
    rest: list[ScaledMatrix] | None


def settle(generator: Generator) -> Settling:
    """Refuse a G under which fields grow, or move for ever."""
    base, before = 0.5 / (generator.norm or 1.0), None
    for level, square in zip(range(_MOST_DOUBLINGS), generator.free_squares(base), strict=False):
        time = base * 2**level
        with np.errstate(divide="ignore"):
            sizes = [np.log(np.linalg.norm(m, np.inf)) + log_scale for m, log_scale in square]
        if (size := sum(sizes) + generator.decay * time) < _LOG_DEAD:
            return Settling(time, None)
        if not size < _LOG_GROWN:
            raise no_steady_state(
                f"the field grows for ever, at a rate of about {size / time:.2g}",
                "check the reaction's sign, and that the grid resolves the flow",
            )
        noise = _SLOWEST * max(2**level, 1e3)
        is_still = before and all(
            _change(*pair) < noise for pair in zip(before, square, strict=True)
        )
        if is_still and abs(generator.decay) * time < noise:
            return Settling(time, square)
        before = square
    raise no_steady_state(
        f"the field still moves at t = {time:.2g}", "add dispersion or decay, or open an end"
    )


def no_steady_state(cause: str, remedy: str) -> InputError:
    return InputError(f"there is no steady state: {cause}; {remedy}, or give a time", "end")


def fills_up(detail: str = "") -> InputError:
    return no_steady_state(
        f"what is put in hardly leaves or not at all, so the field keeps changing{detail}",
        "open an end, add decay, balance the sources",
    )


def _change(before: ScaledMatrix, after: ScaledMatrix) -> float:
    if before.log_scale or after.log_scale or not after.matrix.any():
        return math.inf
    gap, size = (np.linalg.norm(m, np.inf) for m in (after.matrix - before.matrix, after.matrix))
    return float(gap / size)
