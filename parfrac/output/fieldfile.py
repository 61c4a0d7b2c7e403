"""The HDF5 file of a snapshot or a checkpoint, and the two ways to write it.

The first rank lays the file out alone and reserves its space where the file system can, so that
a full disk shows before any collective call. Then the values go in, in bounded pieces: from all
ranks through MPI-IO, or through the first rank.
"""

import errno
import itertools
import math
import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from parfrac.arrays import Array, shape_of, size_of, view_of
from parfrac.errors import InputError, Mistakes
from parfrac.inputs import values
from parfrac.inputs.hdf5 import open_finished
from parfrac.output import files
from parfrac.parallel.distributed import Field
from parfrac.parallel.nodes import NodePiece, node_pieces, with_end_nodes
from parfrac.parallel.pencils import Pencils
from parfrac.problem.equation import Problem
from parfrac.version import FORMAT_VERSION, VERSION

WRITERS = ("auto", "mpio", "serial")
PIECE_BYTES = 8 << 20
# A single call of 2 GiB fails in MPI-IO and in some HDF5 versions.
_MAX_PIECE_BYTES = 1 << 30
_LAYOUT_BYTES = 1 << 14
# HDF5 1.8's format has checksums on its metadata, and every reader knows it.
_HDF5_FORMAT = ("v108", "v108")


def choose_writer(wanted: str) -> str:
    """The writer to use, "mpio" or "serial", with this build of h5py."""
    if not h5py.get_config().mpi:
        if wanted == "mpio":
            raise InputError(
                'this h5py is built without MPI; use "auto", or run scripts/cluster-stack',
                "writer",
            )
        return "serial"
    return "serial" if wanted == "serial" else "mpio"


def piece_points() -> int:
    """The most values that one call writes or reads."""
    mistakes, name = Mistakes(), "PARFRAC_PIECE_BYTES"
    size = mistakes.read(
        name, values.count, os.environ.get(name, PIECE_BYTES), {}, 8, _MAX_PIECE_BYTES
    )
    mistakes.raise_any()
    return (size or PIECE_BYTES) // 8


class FieldWriter:
    """Writes distributed fields to files. All ranks call its methods together."""

    def __init__(
        self, problem: Problem, pencils: Pencils, writer: str, only_shown: bool = False
    ) -> None:
        """With `only_shown`, it leaves out the nodes beyond open ends."""
        self._only_shown, self.shape = (
            only_shown,
            problem.shown_shape if only_shown else problem.shape,
        )
        self.problem, self.pencils, self.team = problem, pencils, pencils.team
        self.name, self._points = choose_writer(writer), piece_points()
        self.pieces = self._pieces_of(self.team.rank)
        self._buffer = np.empty(
            int(self.team.max(max([0, *(size_of(p.nodes) for p in self.pieces)])))
        )

    @cached_property
    def for_snapshots(self) -> "FieldWriter":
        if self.problem.shown_shape == self.shape:
            return self
        return FieldWriter(self.problem, self.pencils, self.name, only_shown=True)

    def values(self, field: Field, piece: NodePiece) -> Array:
        """A piece with its boundary nodes, in a buffer that the next call uses again."""
        return with_end_nodes(self.problem.axes, field, piece, self._buffer)

    def write(
        self, path: Path, fields: Mapping[str, Field], step: int, time: float, **texts: str
    ) -> None:
        """Write a whole file, or leave none. `texts` become its attributes."""
        for field in fields.values():
            self.pencils.move(field, 0)  # where a rank's lines are contiguous in the file
        is_reserved = False
        with self.team.deferring(), files.writing(path):
            if self.team.is_root:
                is_reserved = self._lay_out(files.unfinished(path), list(fields), step, time, texts)
        (reserved,) = self.team.agree(is_reserved)
        if self.name == "mpio":
            with files.writing(path):
                self._write_collectively(files.unfinished(path), fields)
            # Open MPI can lose a failed write without a word. Older checkpoints go for this one.
            if not reserved or "checksum" in texts:
                self._read_back(path, fields)
        else:
            self._write_through_root(path, fields)
        self.team.agree()
        with self.team.together(), files.writing(path):
            if self.team.is_root:
                files.publish(path)

    def _pieces_of(self, rank: int) -> list[NodePiece]:
        box = self.pencils.decomposition.box(rank, 0)
        return node_pieces(self.problem.axes, box, self._points, self._only_shown)

    def _lay_out(
        self, path: Path, names: list[str], step: int, time: float, texts: Mapping[str, str]
    ) -> bool:
        """Write all but the values of the fields; say whether their space is reserved."""
        problem = self.problem
        small = _LAYOUT_BYTES + 8 * sum(self.shape) + sum(map(len, texts.values()))
        # HDF5 does not recover well from a failed write, so find out first whether one would fail.
        path.write_bytes(bytes(small))
        os.truncate(path, small + 8 * len(names) * math.prod(self.shape))
        with h5py.File(path, "w", libver=_HDF5_FORMAT, locking=False) as file:
            file.attrs.update(format_version=FORMAT_VERSION, step=step)
            versions = {
                "parfrac": VERSION,
                "numpy": np.__version__,
                "hdf5": h5py.version.hdf5_version,
            }
            for key, text in {**{f"{k}_version": v for k, v in versions.items()}, **texts}.items():
                file.attrs[key] = np.bytes_(text)
            file["time"] = time
            for name, axis in zip(problem.names, problem.axes, strict=True):
                nodes = axis.nodes[axis.shown] if self._only_shown else axis.nodes
                file.create_dataset(name, data=nodes).make_scale(name)
            for name in names:
                dataset = _allocate(file, name, self.shape[::-1])
                dataset.attrs["coordinates"] = np.bytes_("time")
                for dimension, scale in zip(dataset.dims, problem.names[::-1], strict=True):
                    dimension.attach_scale(file[scale])
        return _reserve(path)

    def _write_collectively(self, path: Path, fields: Mapping[str, Field]) -> None:
        calls = int(self.team.max(len(self.pieces)))
        transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
        transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
        # No `with`: closing is collective, and a rank that has failed must not wait in it.
        file = h5py.File(path, "r+", driver="mpio", comm=self.team.comm)
        for name, field in fields.items():
            dataset = file[name]
            for piece, _ in itertools.zip_longest(self.pieces, range(calls)):
                _put(dataset, piece, self.values(field, piece) if piece else np.empty(1), transfer)
        file.flush()
        file.close()

    def _read_back(self, path: Path, fields: Mapping[str, Field]) -> None:
        self.team.agree()  # every rank has closed the file
        is_right = False
        with (
            self.team.deferring(),
            files.writing(path),
            open_finished(files.unfinished(path)) as file,
        ):
            is_right = all(
                np.array_equal(file[name][piece.nodes[::-1]].T, self.values(field, piece))
                for (name, field), piece in itertools.product(fields.items(), self.pieces)
            )
        (is_wrong_somewhere,) = self.team.agree(not is_right)
        if is_wrong_somewhere:
            with files.writing(path):
                raise OSError("it reads back wrong, as happens on a full disk")

    def _write_through_root(self, path: Path, fields: Mapping[str, Field]) -> None:
        team = self.team
        if not team.is_root:
            for field, piece in itertools.product(fields.values(), self.pieces):
                team.comm.Send(self.values(field, piece).T, 0)
            return
        file = None
        with team.deferring(), files.writing(path):
            file = h5py.File(files.unfinished(path), "r+", locking=False)
        intact = file is not None
        for rank, (name, field) in itertools.product(range(team.size), fields.items()):
            for piece in self._pieces_of(rank):
                data = view_of(self._buffer, piece.nodes) if rank else self.values(field, piece)
                if rank:  # taken even after a failure, or the sender would wait for ever
                    team.comm.Recv(data.T, rank)
                if file is not None and intact:
                    intact = False
                    with team.deferring(), files.writing(path):
                        _put(file[name], piece, data)
                        intact = True
        if file is not None:
            with team.deferring(), files.writing(path):
                file.close()


def _allocate(file: h5py.File, name: str, shape: tuple[int, ...]) -> h5py.Dataset:
    """A contiguous dataset that has its place in the file at once, and is not filled."""
    creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    creation.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    creation.set_obj_track_times(False)
    space = h5py.h5s.create_simple(shape)
    return h5py.Dataset(
        h5py.h5d.create(file.id, name.encode(), h5py.h5t.IEEE_F64LE, space, creation)
    )


def _put(dataset: h5py.Dataset, piece: NodePiece | None, data: Array, transfer: Any = None) -> None:
    """Write a piece. A rank without one must still make the call, with nothing selected."""
    in_memory, in_file = h5py.h5s.create_simple(data.T.shape), dataset.id.get_space()
    if piece:
        reverse = piece.nodes[::-1]
        in_file.select_hyperslab(tuple(span.start for span in reverse), shape_of(reverse))
    else:
        in_memory.select_none()
        in_file.select_none()
    dataset.id.write(in_memory, in_file, data.T, dxpl=transfer)


def _reserve(path: Path) -> bool:
    """Reserve the blocks of a file, if its file system can do that without writing them."""
    if not hasattr(os, "posix_fallocate"):
        return False
    # In append mode the C library does not make up for a missing fallocate by writing every block.
    with path.open("ab") as file:
        try:
            os.posix_fallocate(file.fileno(), 0, path.stat().st_size)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            return False
    return True
