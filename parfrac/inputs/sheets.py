"""A table's cells before they mean anything: from a text file, from rows, or from pandas."""

import csv
import datetime as dt
import numbers
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from parfrac.errors import InputError
from parfrac.formulas.parser import PASTED_MINUS
from parfrac.inputs import dates, numerals, values
from parfrac.inputs.text import read_text

MAX_TABLE_BYTES = 16 << 20
_MAX_LINES_IN_A_ROW = 10
_LONGEST_HEADING = 100

_COMMENT = re.compile(rf"\s*(?!{numerals.SPREADSHEET_ERROR.pattern})(?:#|%|```)")
_TYPED = str.maketrans(
    dict.fromkeys(PASTED_MINUS, "-")
    | dict.fromkeys("\N{LEFT DOUBLE QUOTATION MARK}\N{RIGHT DOUBLE QUOTATION MARK}", '"')
    | dict.fromkeys("\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}", " ")
    | dict.fromkeys("\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}")
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # full-width forms
)
# Only spaces part these cells, though they may have decimal commas: "0,5 1,25".
_SPACED = re.compile(r" *[^\s,]+(?:,\d+)?(?: +[^\s,]+(?:,\d+)?)+ *")
_OPENS_A_CELL = re.compile(r'(?:^|[,;\t|])"[^",;\t|\s][^"]*$')
_CLOSES_A_CELL = re.compile(r'[^"]*[^",;\t|]"(?:[,;\t|]|$)')
# HOBO's loggers head their row numbers with a bare #, which begins no comment.
_ROW_NUMBERS = re.compile(r'^#(?= *[,;|] *"?date|\t"?date.*(?:GMT|-time \())', re.I | re.M)

Cell: TypeAlias = str | float


class Row(NamedTuple):
    """A row's cells, without empty ones at its end, and its line or its number from 1."""

    number: int
    cells: list[Cell]
    commas: int = 0  # in its line, if commas part the cells and none is quoted

    def cell(self, index: int) -> Cell:
        return self.cells[index] if index < len(self.cells) else ""


class Sheet(NamedTuple):
    """The rows of a table, titles and headings among them."""

    rows: list[Row]
    path: Path | None = None
    delimiter: str = ""
    headings: list[str] | None = None  # where they are known, and so not among the rows
    comments: tuple[Row, ...] = ()  # those above the data, of which one may be the heading

    def place(self, row: Row) -> str:
        return f"{self.path}, line {row.number}" if self.path else f"row {row.number}"


def is_value(cell: Cell) -> bool:
    """Whether a cell is data and not a word: a number, a date, or a spreadsheet's error."""
    return (
        not isinstance(cell, str)
        or numerals.is_number(cell)
        or dates.is_moment(cell)
        or bool(numerals.SPREADSHEET_ERROR.fullmatch(cell))
    )


def sheet_from_file(path: Path) -> Sheet:
    """The cells of a text file, parted by whichever delimiter it uses."""
    text = read_text(path, MAX_TABLE_BYTES).translate(_TYPED)
    lines = _whole_rows(_ROW_NUMBERS.sub('"#"', text).split("\n"))
    kept, comments = [], []
    for number, line in lines:
        if _COMMENT.match(line):
            comments.append((number, line.lstrip("#% \t")))
        elif line.strip(' \t,;|"'):
            kept.append((number, line))
    delimiter = _delimiter([line for _, line in kept[-20:] if re.search("[0-9]", line)])
    above = [(number, line) for number, line in comments if kept and number < kept[0][0]]

    def row(number: int, line: str) -> Row:
        is_plain = delimiter == "," and '"' not in line
        return Row(number, _cells(line, delimiter), line.count(",") * is_plain)

    rows, remarks = ([row(*each) for each in part] for part in (kept, above))
    return Sheet(rows, path, delimiter, None, tuple(remarks))


def _whole_rows(lines: list[str]) -> Iterator[tuple[int, str]]:
    """The numbered lines, joined where a quoted cell holds a line break."""
    index = 0
    while index < len(lines):
        start, line = index, lines[index]
        while line.count('"') % 2 and _OPENS_A_CELL.search(line) and not _COMMENT.match(line):
            ahead = range(index + 1, min(index + _MAX_LINES_IN_A_ROW, len(lines)))
            last = next((i for i in ahead if '"' in lines[i]), None)
            if last is None or not _CLOSES_A_CELL.match(lines[last]):
                break
            index, line = last, " ".join(lines[start : last + 1])
        yield start + 1, line
        index += 1


def _delimiter(sample: list[str]) -> str:
    """The first delimiter that parts most lines into several values, or else that is in most."""

    def mostly(holds: Iterator[bool]) -> bool:
        return 2 * sum(holds) > len(sample)

    if mostly(bool(_SPACED.fullmatch(s)) and all(map(is_value, s.split())) for s in sample):
        return " "
    for delimiter in ";\t|, ":
        if mostly(sum(map(is_value, _cells(line, delimiter))) > 1 for line in sample):
            return delimiter
    return next((d for d in ";\t|," if mostly(d in line for line in sample)), " ")


def _cells(line: str, delimiter: str) -> list[Cell]:
    typed = line.strip().replace("\t", " ") if delimiter == " " else line
    try:
        cells = next(csv.reader([typed], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        cells = [line]
    if delimiter == " ":
        cells = _rejoined(cells)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return list(cells)


def _rejoined(words: list[str]) -> list[str]:
    """Cells that hold spaces although spaces part them: "Time (d)", and "8:30 PM"."""
    cells: list[str] = []
    for word in words:
        last = cells[-1] if cells else ""
        if len(last) < _LONGEST_HEADING and _continues(last, word):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells


def _continues(cell: str, word: str) -> bool:
    is_open = cell.count("(") + cell.count("[") > cell.count(")") + cell.count("]")
    is_unit = word[:1] in ("(", "[") and cell[:1].isalpha()
    return is_open or is_unit or bool(word.isalpha() and dates.CLOCK.fullmatch(f"{cell} {word}"))


def sheet_from_python(given: Any, parameters: values.Parameters) -> Sheet:
    """The cells of a list of rows, a dict of columns, a DataFrame, a Series or a DataArray."""
    columns = _named_columns(given)
    if columns is None:
        if not values.is_list(given):
            raise InputError(f"{values.shown(given)} is no table; give a list of rows")
        rows = [list(row) if values.is_list(row) else [row] for row in given]
        cells = [[_cell(item, parameters) for item in row] for row in rows]
    else:
        listed = [list(column) if values.is_list(column) else [] for _, column in columns]
        if len({len(column) for column in listed}) > 1:
            raise InputError(
                "its columns are not lists of one length; make them so, and give any options "
                'beside them as {"table": columns, "start": ...}'
            )
        cells = [[_cell(item, None) for item in row] for row in zip(*listed, strict=True)]
    headings = [name if isinstance(name, str) else "" for name, _ in columns or ()]
    return Sheet([Row(number, row) for number, row in enumerate(cells, 1)], headings=headings)


def _named_columns(given: Any) -> list[tuple[Any, Any]] | None:
    """The headings and columns of a table that has them; an index counts if it holds times."""
    if isinstance(given, Mapping):
        return list(given.items())
    if hasattr(given, "to_series") and hasattr(given, "coords") and given.ndim == 1:
        (name,) = given.dims
        if name not in given.coords:
            raise InputError(f"its dimension {name!r} has no coordinates; give it the times")
        return [(name, given[name].to_numpy()), (given.name, given.to_numpy())]
    if values.is_frame(given):
        columns = [(name, given[name]) for name in given.columns]
    elif values.is_list(given) and hasattr(given, "items"):
        columns = [(given.name, given)]
    else:
        return None
    index = getattr(given, "index", None)
    if index is None:
        return columns
    if index.name is not None or index.dtype.kind in "mM":
        return [(index.name or "time", index), *columns]
    if len(columns) == 1 and type(index).__name__ == "RangeIndex":
        raise InputError(
            "its index only counts the rows; make the times its index, and name that 'time'"
        )
    return [("time", index), *columns] if len(columns) == 1 else columns


def _cell(item: Any, parameters: values.Parameters | None) -> Cell:
    """A Python value as a cell. With `parameters`, text that is no date is a formula in them."""
    if np.ma.is_masked(item):
        return ""
    if getattr(item, "shape", None) == ():
        item = np.asarray(item)[()]
    if isinstance(item, np.timedelta64):
        item = item.astype("m8[us]").item()
    if isinstance(item, dt.timedelta):
        minutes, seconds = divmod(item.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(item, numbers.Real) and not isinstance(item, bool):
        return "" if item != item else values.number(item, {})
    text = str(item).strip()
    is_formula = isinstance(item, str) and not re.match(r"\d{4}-\d{2}-\d{2}|\d+:|<", text)
    return values.number(item, parameters) if is_formula and parameters is not None else text
