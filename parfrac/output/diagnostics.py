"""`diagnostics.csv` and `probes.csv`, which are cut back to the checkpoint when a run resumes."""

import contextlib
import csv
import io
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from parfrac.arrays import Array
from parfrac.errors import InputError
from parfrac.formulas.parser import NUMBER
from parfrac.output import files

# A spreadsheet takes a cell that starts like these for a formula; an apostrophe keeps it text.
ESCAPED = ("=", "+", "-", "@", "'")


class Log:
    """A table whose first column, the step or the time, rises from row to row."""

    def __init__(self, path: Path, columns: Sequence[str], keep_through: float = -math.inf) -> None:
        """Start the file, keeping the rows that it has up to `keep_through`."""
        self._path, heading = path, io.StringIO()
        csv.writer(heading, lineterminator="\n").writerow(
            f"'{name}" if name.startswith(ESCAPED) else name for name in columns
        )
        kept, self._counts_steps = [], columns[0] == "step"
        for line in _whole_lines(path)[1:]:
            first = line.partition(",")[0]
            if not re.fullmatch(f"-?{NUMBER}", first) or float(first) > keep_through:
                break
            kept.append(f"{line}\n")
        files.write_text(path, heading.getvalue() + "".join(kept))
        self._file = path.open("ab", buffering=0)

    def append(self, rows: Array) -> None:
        cells = ([int(row[0]), *row[1:]] if self._counts_steps else row for row in rows.tolist())
        line = "".join(",".join(map(repr, row)) + "\n" for row in cells).encode()
        start = self._file.tell()
        with files.writing(self._path):
            try:
                while line:
                    line = line[self._file.write(line) :]
            except OSError:
                with contextlib.suppress(OSError):
                    self._file.truncate(start)  # half a row would read as wrong numbers
                raise

    def sync(self) -> None:
        with files.writing(self._path):
            os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()


def read_columns(path: Path) -> dict[str, Array]:
    lines = _whole_lines(path)
    names = [name.removeprefix("'") for name in next(csv.reader(lines), [])]
    try:
        return as_columns(names, [[float(cell) for cell in line.split(",")] for line in lines[1:]])
    except ValueError:
        raise InputError(f"{path} is not as parfrac wrote it; restore it") from None


def as_columns(names: Sequence[str], rows: ArrayLike) -> dict[str, Array]:
    table = np.array(rows, dtype=float).reshape(-1, max(1, len(names)))
    columns = dict(zip(names, table.T, strict=False))
    return {name: c.astype(int) if name == "step" else c for name, c in columns.items()}


def _whole_lines(path: Path) -> list[str]:
    """The last line may still be being written, or have been cut off by a kill."""
    try:
        return path.read_text(encoding="utf-8", errors="replace").split("\n")[:-1]
    except FileNotFoundError:
        return []
