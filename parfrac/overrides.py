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
