"""The ways to solve a stage on lines that may each have their own matrix."""

from collections.abc import Callable, Hashable
from typing import NamedTuple, Protocol

from parfrac.arrays import Array
from parfrac.lines.recurrence import Recurrence
from parfrac.medium.lines import Lines
from parfrac.schemes.symmetric.stored_inverses import Matrices


class Task(NamedTuple):
    """One stage on one piece of lines."""

    recurrence: Recurrence
    lines: Lines
    shape: tuple[int, ...]  # in line order
    name: Hashable  # the same for two stages that would have the same matrices
    stored: Matrices


class LineSolver(Protocol):
    def stage(self, values: Array, out: Array, fluxes: Array | None = None) -> None:
        """From u to u', both in line order. `fluxes` gets what leaves by the two ends, in cells."""


def _stored(task: Task) -> LineSolver | None:
    return task.stored.for_layers(task.name, task.lines, task.shape, task.recurrence)


# In the order of preference. Each returns None for a task that it does not take.
LINE_SOLVERS: list[Callable[[Task], LineSolver | None]] = [_stored, lambda task: task.recurrence]
