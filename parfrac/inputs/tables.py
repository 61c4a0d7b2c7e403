"""A table of time and rate, as a spreadsheet or a person writes it."""

import csv
import math
import re
from pathlib import Path

import numpy as np

from parfrac.arrays import Array
from parfrac.errors import InputError, Mistakes
from parfrac.formulas.parser import PASTED_MINUS
from parfrac.inputs.text import read_text

MAX_TABLE_BYTES = 16 << 20
_MAX_REPORTED = 10

_NUMBER = re.compile(r"[-+]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
# A spreadsheet's #N/A or #DIV/0! is a bad value, and must not vanish as a comment or a title.
_ERROR = r"#(?:N/?[AV]|[A-Z/0]+[!?])"
_COMMENT = re.compile(rf"\s*(?!{_ERROR})#")
_DATA = re.compile(f"{_NUMBER.pattern}|{_ERROR}")
_HEADINGS = (re.compile(r"(time|t)(?![a-z])", re.I), re.compile(r"rate(?![a-z])", re.I))
_TYPED = str.maketrans(
    dict.fromkeys(PASTED_MINUS, "-")
    | dict.fromkeys("\N{LEFT DOUBLE QUOTATION MARK}\N{RIGHT DOUBLE QUOTATION MARK}", '"')
    | {"\N{NO-BREAK SPACE}": " ", "\N{ZERO WIDTH SPACE}": None}
)

Row = tuple[int, list[str]]


def read_rate_table(path: Path) -> Array:
    """Rows of (time, rate)."""
    lines = read_text(path, MAX_TABLE_BYTES).translate(_TYPED).split("\n")
    numbered = [
        (number, line)
        for number, line in enumerate(lines, 1)
        if line.strip(' \t,;|"') and not _COMMENT.match(line)
    ]
    sample = [line for _, line in numbered[-20:] if re.search("[0-9]", line)]
    delimiter = next(
        (d for d in ";\t|," if 2 * sum(d in line for line in sample) > len(sample)), " "
    )
    rows = [(number, _cells(line, delimiter)) for number, line in numbered]
    columns, width, rows = _past_the_heading(rows)

    decimal_mark = _decimal_mark(rows, columns, delimiter)
    mistakes, table = Mistakes(), list[list[float]]()
    for number, cells in rows:
        row = mistakes.read(f"{path}, line {number}", _row, cells, columns, width, decimal_mark)
        if row is not None:
            if table and row[0] < table[-1][0]:
                mistakes.add(f"{path}, line {number}", "its time goes back; sort the rows by time")
            table.append(row)
        if len(mistakes.found) >= _MAX_REPORTED:
            break
    if mistakes.found:
        raise InputError("\n    ".join(map(str, mistakes.found)))
    if len(table) < 2:
        raise InputError(f"{path} has fewer than two rows of time and rate; add rows")
    return np.array(table)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        typed = line.strip() if delimiter == " " else line
        cells = next(csv.reader([typed], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        cells = [line]
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _past_the_heading(rows: list[Row]) -> tuple[list[int], int, list[Row]]:
    """The columns of time and rate, the width of a row, and the rows of data."""
    for index, (_, cells) in enumerate(rows):
        found = [[i for i, cell in enumerate(cells) if name.match(cell)] for name in _HEADINGS]
        if all(len(columns) == 1 for columns in found):
            return [found[0][0], found[1][0]], len(cells), rows[index + 1 :]
        if len(cells) > 1 and all(map(_NUMBER.fullmatch, cells)):
            break
    # Unnamed columns: only rows without any number may go, or a mistyped one would be lost.
    first = next((i for i, (_, c) in enumerate(rows) if any(map(_DATA.fullmatch, c))), len(rows))
    heading = rows[first - 1][1] if first else []
    swapped = len(heading) == 2 and (
        _HEADINGS[1].match(heading[0]) or _HEADINGS[0].match(heading[1])
    )
    return [1, 0] if swapped else [0, 1], 2, rows[first:]


def _decimal_mark(rows: list[Row], columns: list[int], delimiter: str) -> str:
    """The mark of the first number that cannot be a grouped thousand, or else the usual one."""
    cells = [cells[column] for _, cells in rows for column in columns if column < len(cells)]
    for cell in cells:
        if _NUMBER.fullmatch(cell) and not _MAYBE_THOUSANDS.fullmatch(cell):
            for mark in ".,":
                if mark in cell:
                    return mark
    return "," if delimiter == ";" else "."


def _row(cells: list[str], columns: list[int], width: int, decimal_mark: str) -> list[float]:
    if not max(columns) < len(cells) <= width:
        raise InputError(
            f"it has {len(cells)} value(s) where {width} belong; give a time and a rate, head "
            "the columns 'time' and 'rate' if there are more, and part decimal commas with ';'"
        )
    row = []
    for cell in (cells[column] for column in columns):
        if not _NUMBER.fullmatch(cell) or math.isinf(float(cell.replace(",", "."))):
            raise InputError(f"{cell[:40]!r} is not a finite number; write it like 1234.5")
        if ("," if decimal_mark == "." else ".") in cell:
            raise InputError(
                f"{cell!r} is ambiguous where decimals take {decimal_mark!r}; "
                "use one decimal mark throughout, and no mark for thousands"
            )
        row.append(float(cell.replace(",", ".")))
    return row
