"""One time step of a MODFLOW 6 budget file, of which only the cells that are asked for are read."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from parfrac.arrays import Array
from parfrac.errors import InputError
from parfrac.inputs.modflow_grid import CUT_SHORT, Grid, Numbers, check_whole
from parfrac.inputs.orientation import pick_record
from parfrac.inputs.raw import RawArray
from parfrac.inputs.stored import PIECE_POINTS
from parfrac.inputs.text import read_bytes

# A cell's water may be out of balance by this share of what passes it, plus a tenth of that share
# of what passes the busiest cell: a flow model only converges so far.
_IMBALANCE = 0.01
# A file's first label, after the step and the period, is one of these. Older MODFLOWs have others.
_FIRST_LABELS = (b"FLOW-JA-FACE", b"STO-", b"CSUB-")


@dataclass(frozen=True)
class Package:
    """What a package brings into cells: a value for each cell, or a list with columns."""

    kind: str  # such as WEL
    name: str  # such as WEL-1
    data: RawArray

    @property
    def is_storage(self) -> bool:
        return self.kind.startswith(("STO-", "CSUB-"))

    @property
    def brings_water(self) -> bool:
        listed = self.data.mapped()
        return not self.is_storage and bool(
            ((listed["q"] if listed.dtype.names else listed) > 0).any()
        )

    @property
    def auxiliaries(self) -> tuple[str, ...]:
        return (self.data.dtype.names or ())[3:]

    def at(self, cells: Numbers, column: str = "q", sign: int = 0) -> Array:
        """Each cell's sum of a column; with a sign, of the flows with that sign times it."""
        listed = self.data.mapped()
        if not self.data.dtype.names:
            return np.asarray(listed[cells] * (sign * listed[cells] >= 0))
        order = np.argsort(cells, axis=None)
        wanted, sums = cells.ravel()[order], np.zeros(cells.size)
        for first in range(0, len(listed), PIECE_POINTS):
            rows = listed[first : first + PIECE_POINTS]
            rows = rows[(wanted[0] < rows["node"]) & (rows["node"] <= wanted[-1] + 1)]
            at = np.searchsorted(wanted, rows["node"] - 1)
            kept = (wanted[at] == rows["node"] - 1) & (sign * rows["q"] >= 0)
            terms = rows[column] * (rows["q"] if sign and column != "q" else 1)
            sums += np.bincount(order[at[kept]], terms[kept], cells.size)
        return sums.reshape(cells.shape)


@dataclass(frozen=True)
class Budget:
    """Flows in volume per time, positive into a cell."""

    faces: RawArray
    packages: tuple[Package, ...]
    saturation: Package | None


def read_budget(path: Path, record: int | None, grid: Grid) -> Budget:
    """The step `record`; refused unless it is of this grid and its water balances."""
    headers, offsets = _index(path)
    steps = list(dict.fromkeys(zip(headers["kper"], headers["kstp"], strict=True)))
    step = steps[pick_record(record if len(steps) > 1 else record or 0, len(steps))]
    found = [
        _package(path, header, int(offset))
        for header, offset in zip(headers, offsets, strict=True)
        if (header["kper"], header["kstp"]) == step
    ]
    check_whole(package.data for package in found)
    faces = next((p for p in found if p.kind == "FLOW-JA-FACE" and not p.data.dtype.names), None)
    if faces is None:
        raise InputError(
            "it has no flows between cells (FLOW-JA-FACE); give the budget file of a MODFLOW 6 "
            "flow model with SAVE_FLOWS in its name file, and see that it is not cut short"
        )
    if faces.data.shape != grid["JA"].shape:
        raise InputError(
            f"it has {faces.data.shape[0]} connections, and the grid file {len(grid['JA'])}; "
            "give the two files of one run"
        )
    packages = tuple(p for p in found if p is not faces and not p.kind.startswith("DATA-"))
    budget = Budget(faces.data, packages, next((p for p in found if p.kind == "DATA-SAT"), None))
    _check_balance(budget, grid)
    return budget


def _index(path: Path) -> tuple[Any, Any]:
    """The header of every record, and where its data begin."""
    with warnings.catch_warnings(action="ignore"):  # flopy changes the filters, and leaks files
        try:
            from flopy.utils import CellBudgetFile
        except ImportError:
            raise InputError("reading it needs the modflow extra; pip install flopy") from None
        try:
            with CellBudgetFile(path, precision="double") as file:
                headers, offsets = file.recordarray, file.iposarray
        except (ValueError, IndexError, EOFError):
            if read_bytes(path, 24)[8:].lstrip().startswith(_FIRST_LABELS):
                raise InputError(CUT_SHORT) from None
            headers = offsets = ()
    if not len(headers) or not np.isin(headers["imeth"], (1, 6)).all():
        raise InputError("it is no whole budget file of MODFLOW 6; give the flow model's .cbc")
    return headers, offsets


def _package(path: Path, header: Any, offset: int) -> Package:
    kind, name = (header[key].decode().strip().upper() for key in ("text", "paknam2"))
    count = abs(math.prod(int(header[key]) for key in ("ncol", "nrow", "nlay")))
    dtype: np.dtype[Any] = np.dtype("<f8")
    if header["imeth"] == 6:
        with path.open("rb") as file:
            file.seek(offset)
            more = int.from_bytes(file.read(4), "little") - 1
            names = [file.read(16).decode().strip().upper() for _ in range(more)]
            count, offset = int.from_bytes(file.read(4), "little"), file.tell()
        columns = [(column, "<f8") for column in ("q", *names)]
        dtype = np.dtype([("node", "<i4"), ("other", "<i4"), *columns])
    return Package(kind, name or kind, RawArray(path, offset, dtype, (count,), (dtype.itemsize,)))


def _check_balance(budget: Budget, grid: Grid) -> None:
    """Where a package's flows were not saved, solute would pile up or thin out unseen."""
    busiest, worst = 0.0, (0.0, 0, 0.0)
    for piece in grid.pieces():
        cells = grid.numbers(piece)
        faces = grid.inflows(budget.faces.mapped(), cells).reshape(-1, *cells.shape)
        flows = np.array([*faces, *(package.at(cells) for package in budget.packages)])
        net, passing = flows.sum(axis=0).ravel(), np.abs(flows).sum(axis=0).ravel() / 2
        excess = np.nan_to_num(np.abs(net) - _IMBALANCE * passing, nan=np.inf)
        at, busiest = excess.argmax(), max(busiest, passing.max())
        worst = max(worst, (excess[at], cells.flat[at], net[at]))
    if worst[0] > _IMBALANCE / 10 * busiest:
        raise InputError(
            f"the water of {grid.place(worst[1])} is out of balance by {worst[2]:.3g}; put "
            "SAVE_FLOWS in the model's name file, so that every package saves its flows, and see "
            "that the model converged and that the file is not cut short"
        )
