"""What an estimate has got done, kept from one job to the next.

The estimate of a run that fills many jobs may itself be longer than a job.
"""

import contextlib
import time
from collections.abc import Callable
from functools import cached_property
from pathlib import Path

import numpy as np

from parfrac.accuracy.history import Recorder
from parfrac.arrays import Array
from parfrac.output import checkpoints, files
from parfrac.output.checksum import joined, partial_checksum
from parfrac.output.fieldfile import FieldWriter
from parfrac.stepping.solver import Solver

# `pause(may_time_out, save)` calls `save` if a checkpoint is due, and raises if the job must stop.
Pause = Callable[[bool, Callable[[], None]], None]

_READINGS, _COARSE_RUN = ".estimate-readings.npz", ".estimate-companion.h5"
# Stopping and resuming costs more than finishing an estimate that is shorter than this.
_LEAST_SECONDS = 2.0


class Keeper:
    """It runs the coarse runs of a finished run. All ranks must call its methods together."""

    def __init__(self, main: Solver, directory: Path | None, pause: Pause) -> None:
        self._main, self._team, self._directory, self._pause = main, main.team, directory, pause
        self._began = time.monotonic()
        self.readings: dict[str, Array] = {}
        self._is_resumed = False
        if directory and (kept := self._team.on_root(lambda: _read(directory / _READINGS))):
            self._is_resumed = self._tag in kept
            self.readings = kept if self._is_resumed else {}

    def run(self, name: str, coarse: Solver, new_recorder: Callable[[], Recorder]) -> None:
        """Take a coarse run to its end, from wherever an earlier job left it."""
        if self._directory and self._is_resumed:
            self._restore(self._directory / _COARSE_RUN, name, coarse)
        recorder, coarse.must_stop = new_recorder(), self._main.must_stop
        while not coarse.is_finished:
            recorder.advance()
            if self._directory and self._is_long():
                self._pause(True, lambda: self._save(name, coarse, recorder))

    def heed_signals(self) -> None:
        """Between set-ups. The wall time waits for a step, or short jobs would get nowhere."""
        if self._directory and self._is_long():
            self._pause(False, lambda: None)

    def _is_long(self) -> bool:
        return self._team.agree(time.monotonic() - self._began)[0] >= _LEAST_SECONDS

    def clear(self) -> None:
        """Remove its files."""
        if self._directory and self._team.is_root:
            for path in (self._directory / _READINGS, self._directory / _COARSE_RUN):
                with contextlib.suppress(OSError):
                    path.unlink(missing_ok=True)
                    files.unfinished(path).unlink(missing_ok=True)

    @cached_property
    def _tag(self) -> str:
        """It tells this run's files from those of one that was overwritten or extended."""
        fields = self._main.state.fields.values()
        checksum = joined(self._team, (partial_checksum(f.values, f.box) for f in fields))
        return f"{checksum} at {self._main.time!r} with {len(self._main.settings.probes)} probes"

    def _save(self, name: str, coarse: Solver, recorder: Recorder) -> None:
        assert self._directory is not None
        recorder.flush()
        tag, path = self._tag, self._directory / _READINGS
        with self._team.together(), files.writing(path):
            if self._team.is_root:
                with files.unfinished(path).open("wb") as file:
                    np.savez(file, **self.readings | {tag: np.empty(0)})  # type: ignore[arg-type]
                files.publish(path)
        checkpoints.save(
            _writer(coarse),
            self._directory / _COARSE_RUN,
            coarse.state.fields,
            coarse.index,
            coarse.time,
            {name: tag},
            coarse.progress(),
        )

    def _restore(self, path: Path, name: str, coarse: Solver) -> None:
        header = self._team.on_root(lambda: path.exists() and checkpoints.read_header(path))
        if isinstance(header, checkpoints.Header) and header.fingerprint == {name: self._tag}:
            try:
                checkpoints.load(_writer(coarse), path, coarse.state.fields, header.checksums)
            except checkpoints.Damaged:
                coarse.restart()
            else:
                coarse.resume(header.step, header.time, header.progress)


def _writer(solver: Solver) -> FieldWriter:
    return FieldWriter(solver.problem, solver.pencils, solver.settings.writer)


def _read(path: Path) -> dict[str, Array]:
    try:
        with path.open("rb") as file, np.load(file) as stored:
            return dict(stored)
    except Exception:  # missing or damaged, so the work is done again
        return {}
