"""What every kind of field file has in common."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from parfrac.arrays import Box
from parfrac.errors import InputError, suggestion

# Reading goes by pieces of this many values, so that a rank holds little beside its share.
PIECE_POINTS = 1 << 19

Pieces = Iterator[tuple[Box, NDArray[Any]]]


@dataclass(frozen=True)
class Stored:
    """An array in a file, in the file's own order of axes."""

    shape: tuple[int, ...]
    kind: str  # NumPy's letter for the kind of number
    read: Callable[[Box], Pieces]  # yields parts of the box that together cover it
    names: tuple[str, ...] | None = None  # of the axes, where the file gives them
    coordinates: Mapping[int, NDArray[Any]] = field(default_factory=dict)
    unnamed_is_xyz: bool = True


def pick_variable(wanted: str | None, available: Collection[str]) -> str:
    if not available:
        raise InputError("it holds no array of numbers; check that it is the right file")
    if wanted is not None:
        alike = [name for name in available if name.lower() == wanted.lower().lstrip("/")]
        if wanted in available or len(alike) == 1:
            return wanted if wanted in available else alike[0]
        raise InputError(f"it holds no array {wanted!r}; {suggestion(wanted, available)}")
    if len(available) == 1:
        return next(iter(available))
    if "u" in available:
        return "u"
    raise InputError(f'it holds {", ".join(available)}; choose one with variable = "..."')
