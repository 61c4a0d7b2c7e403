"""A checksum of a field that does not depend on how the field is cut up.

Each value's bits are mixed with its index, and the results are added modulo 2^64. Checkpoints
store it, so the formula is a part of the file format.
"""

from collections.abc import Iterable

import numpy as np

from parfrac.arrays import IN_CACHE, Array, Box, pieces, within
from parfrac.parallel.team import Team

_INDEX_KEYS = (0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9)
_MULTIPLIER = np.uint64(0xD6E8FEB86659FD93)
_HALF = np.uint64(32)


def partial_checksum(values: Array, box: Box) -> int:
    """The share of the checksum that comes from the values in a box."""
    result = 0
    for piece in pieces(box, IN_CACHE):
        keys = [
            np.arange(span.start, span.stop, dtype=np.uint64) * np.uint64(key)
            for span, key in zip(piece, _INDEX_KEYS, strict=False)
        ]
        doubles = values[within(piece, box)].T.astype(float, copy=False)
        mixed = doubles.view(np.uint64) + sum(np.ix_(*keys[::-1]), np.uint64(0))
        mixed ^= mixed >> _HALF
        mixed *= _MULTIPLIER
        mixed ^= mixed >> _HALF
        result += int(mixed.sum())
    return result


def joined(team: Team, partials: Iterable[int]) -> str:
    """The checksum of the whole field, from every rank's shares."""
    return f"{sum(team.everyones(sum(partials))) % 2**64:016x}"
