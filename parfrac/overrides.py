"""Switches that force a path which the solver would not take by itself on a small problem.

They are for the tests and the benchmark, and no part of the public interface.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any


@dataclass(slots=True)
class Overrides:
    """Each default leaves the choice to the solver."""

    keeps_varying: bool = False  # treat a medium that only seems to vary as one that does
    stores_no_inverses: bool = False  # of the lines of a medium that varies
    avoids_compiled: bool = False  # as if the C extension had not been built
    instruction_set: int = 0  # of those that the CPU has, counted from the widest
    leap_patience: float = 2.0  # the seconds of a leap's set-up before it may be given up
    sweeps_always_pay: bool = False  # as on a large grid
    leaps_always_pay: bool = False  # as on a large grid
    shares_all_matrices: bool = False  # hold even small ones once on each node
    has_tiny_pieces: bool = False  # so that small grids have several pieces, rounds and batches
    finds_few_signs: bool = False  # treat a small matrix as one that is too large to search whole
    longest_dense: int | None = None  # the most cells for which an axis' matrix is formed
    plane_points: int | None = None  # the most values of a plane that is taken in one pass


OVERRIDES = Overrides()


@contextlib.contextmanager
def overriding(**switches: Any) -> Iterator[None]:
    """Set some switches for a while."""
    before = replace(OVERRIDES)
    try:
        for name, value in switches.items():
            setattr(OVERRIDES, name, value)
        yield
    finally:
        for switch in fields(before):
            setattr(OVERRIDES, switch.name, getattr(before, switch.name))
