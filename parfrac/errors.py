"""What parfrac raises, and how several mistakes become one message."""

import difflib
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

_PLUMBING = ("parfrac", "contextlib", "functools")


class ParfracWarning(UserWarning):
    """The run goes on, but its user should know something. Warnings come from the first rank.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", pf.ParfracWarning)  # no doubtful run gets by
    """


class ParfracError(Exception):
    """A failure whose message names its cause and a remedy; the base of the two errors.

    Example:
        >>> try:
        ...     pf.load("no such case")
        ... except pf.ParfracError as error:
        ...     print(error.exit_status)
        2
    """

    exit_status = 1


class RunError(ParfracError):
    """The run started and could not finish. What it wrote before still opens.

    Example:
        >>> problem = pf.Problem(pf.Axis((0, 1), 8, 2), initial=1, reaction="u^2")
        >>> pf.solve(problem, end=2, steps=20)  # it blows up at t = 1
        Traceback (most recent call last):
        parfrac.errors.RunError: ...
    """


class WarningAsError(RunError, ParfracWarning):
    """A warning that the script's filter has made an error, as it is raised on all ranks."""


class Mistake(NamedTuple):
    """One thing that is wrong with the input, and the key under which it stands."""

    key: str
    text: str

    def __str__(self) -> str:
        return f"{self.key}: {self.text}" if self.key else self.text


class InputError(ParfracError, ValueError):
    """Bad input or a refused set-up. Nothing has been written. It is also a `ValueError`.

    Example:
        >>> pf.Axis((0, 1), cells=8, order=3)
        Traceback (most recent call last):
        parfrac.errors.InputError: order: 3 is outside (1, 2]; give an order above 1 and at most 2
    """

    exit_status = 2

    def __init__(self, text: str, key: str = "") -> None:
        self.mistakes = [Mistake(key, text)]
        super().__init__(str(self.mistakes[0]))


class Stopped(SystemExit):
    """The run stopped early with a checkpoint. Uncaught, it ends the program with status 75.

    It is no `Exception`, so that no script goes on to use an unfinished field by accident.

    Attributes:
        reason: "the wall time", or the name of a signal.
        step, time: where the checkpoint is.

    Example:
        >>> try:
        ...     pf.load("table2").solve(output="limited", every=0.5, wall_time=0.001)
        ... except pf.Stopped as stop:
        ...     print(stop.reason)
        the wall time
        >>> pf.load("table2").solve(output="limited", every=0.5, resume=True).time
        1.0
    """

    def __init__(self, reason: str, step: int, time: float) -> None:
        super().__init__(75)
        self.reason, self.step, self.time = reason, step, time

    def __str__(self) -> str:
        return f"stopped by {self.reason} at step {self.step} (t = {self.time:g}) with a checkpoint"

    def __reduce__(self) -> tuple[type["Stopped"], tuple[str, int, float]]:
        return Stopped, (self.reason, self.step, self.time)


class StoppedInPool(Stopped, Exception):
    """What a pool's worker raises, since a pool waits for ever after any other `SystemExit`."""


class Mistakes:
    """Collects input errors, so that a user learns of all of them at once."""

    def __init__(self) -> None:
        self.found: list[Mistake] = []

    def add(self, key: str, text: str) -> None:
        self.found.append(Mistake(key, text))

    def read(
        self,
        key: str,
        parse: Callable[Arguments, Value],
        /,
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Value | None:
        """Return what `parse` returns, or file its mistakes under `key` and return None."""
        try:
            return parse(*args, **kwargs)
        except InputError as error:
            for inner, text in error.mistakes:
                self.add(key if inner in ("", key) else f"{key}.{inner}".lstrip("."), text)
            return None

    def raise_any(self) -> None:
        if not self.found:
            return
        lines = [str(mistake) for mistake in self.found]
        listed = "\n  ".join([f"{len(lines)} mistakes in the input:", *lines])
        error = InputError(listed if len(lines) > 1 else lines[0])
        error.mistakes = self.found
        raise error


def warn(message: str) -> None:
    """Give a `ParfracWarning` that points at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _PLUMBING:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ParfracWarning, stacklevel=level)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The remedy for an unknown word: the nearest right one, or else all of them."""
    known = list(choices)
    nearest = difflib.get_close_matches(word.lower(), known, n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"use one of {', '.join(known)}"


def explain(error: BaseException) -> ParfracError:
    """Any exception as one that can be shown to a user and sent to another rank."""
    if isinstance(error, ParfracError):
        return error
    if isinstance(error, ParfracWarning):
        return WarningAsError(str(error))
    if isinstance(error, MemoryError):
        text = "out of memory; use more ranks on more nodes, or fewer cells"
    elif isinstance(error, KeyboardInterrupt):
        text = "interrupted"
    elif isinstance(error, OSError):
        text = f"{error}; check the path, its permissions and the free space"
    else:
        text = f"unexpected {type(error).__name__}: {error}; set PARFRAC_TRACEBACK=1 to see where"
    explained = RunError(text)
    explained.__cause__ = error
    return explained


class TooStiff(RunError):
    """A step is too long for a reaction, or for the iteration on a line, to follow."""
