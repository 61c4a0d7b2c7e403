"""A progress bar on a terminal, and plain lines in a log."""

import contextlib
import sys
import time
from datetime import timedelta
from pathlib import Path

from parfrac.parallel.launch import NO_LAUNCHER, launch

_LAUNCHERS = ("mpiexec", "mpirun", "orterun", "prterun")
_BAR_WIDTH = 30
_REDRAW_SECONDS = 0.1
_LINE_SECONDS = 600.0


def say(text: str, end: str = "\n") -> None:
    """A full or closed log is no reason to lose a run."""
    with contextlib.suppress(OSError):
        print(text, end=end, flush=True)


def _writes_to_a_terminal() -> bool:
    """Ask the launcher: a rank's own output is always a terminal in Open MPI, never in MPICH."""
    if launch().launcher == NO_LAUNCHER:
        return sys.stdout.isatty()
    with contextlib.suppress(OSError):
        process = Path("/proc/self")
        while not (process / "comm").read_text(errors="replace").startswith(_LAUNCHERS):
            process = Path(
                "/proc",
                (process / "stat").read_text(errors="replace").rpartition(")")[2].split()[1],
            )
        return str((process / "fd/1").readlink()).startswith(("/dev/pts/", "/dev/tty"))
    return False


class ProgressReport:
    def __init__(self) -> None:
        self._is_terminal = _writes_to_a_terminal()
        self._first: tuple[int, float] | None = None
        self._shown_at, self._shown_tenth = 0.0, -1

    def __enter__(self) -> "ProgressReport":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._is_terminal and self._first:
            say("")

    def __call__(self, step: int, steps: int) -> None:
        now, tenth = time.monotonic(), 10 * step // steps
        self._first = first_step, began = self._first or (step, now)
        interval = _REDRAW_SECONDS if self._is_terminal else _LINE_SECONDS
        if tenth == self._shown_tenth and now < self._shown_at + interval:
            return
        self._shown_at, self._shown_tenth = now, tenth
        line = f"step {step}/{steps} ({100 * step // steps}%)"
        if step > first_step:
            left = (now - began) / (step - first_step) * (steps - step)
            line += f", {timedelta(seconds=round(left))} left"
        if self._is_terminal:
            say(f"\r[{'#' * (_BAR_WIDTH * step // steps):{_BAR_WIDTH}}] {line}\x1b[K", end="")
        else:
            say(line)
