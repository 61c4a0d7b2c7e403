"""Sums that tell one array from another, and that machines agree on to round-off."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from parfrac.arrays import Array

_FREQUENCIES = (0.731, 1.937, 2.713)


def digest(values: Array) -> dict[str, Any]:
    """Of a vector."""
    return {"sums": weighted_sums(values, [np.arange(len(values))]).tolist()}


def weighted_sums(values: Array, indices: Sequence[Any]) -> Array:
    """The size of the values, and two sums in which each index weighs differently."""

    def weights(shift: float) -> Iterable[Any]:
        return (
            np.cos(f * i * (1 + shift) + shift) for f, i in zip(_FREQUENCIES, indices, strict=False)
        )

    return np.array(
        [np.abs(values).sum(), *((values * math.prod(weights(s))).sum() for s in (0.0, 0.01))]
    )
