"""A checkpoint: a snapshot with every time level, the problem's fingerprint and a checksum."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parfrac.arrays import overlap, within
from parfrac.errors import InputError
from parfrac.inputs.hdf5 import open_finished
from parfrac.inputs.values import check_format
from parfrac.output import files
from parfrac.output.checksum import joined, partial_checksum
from parfrac.output.fieldfile import FieldWriter
from parfrac.parallel.distributed import Field


class Damaged(Exception):
    """A file's contents are wrong. It leaves this module on all ranks together."""


class Header(NamedTuple):
    """All that a checkpoint holds besides its fields."""

    step: int
    time: float
    fingerprint: dict[str, Any]
    checksums: list[str]
    progress: dict[str, Any]


def save(
    writer: FieldWriter,
    path: Path,
    fields: Mapping[str, Field],
    step: int,
    time: float,
    fingerprint: dict[str, Any],
    progress: Mapping[str, Any],
) -> None:
    """Write a checkpoint. `progress` is any further state of the run that JSON can hold."""
    checksums = []
    for field in fields.values():
        writer.pencils.move(field, 0)
        partials = (partial_checksum(writer.values(field, p), p.nodes) for p in writer.pieces)
        checksums.append(joined(writer.team, partials))
    texts = {"fingerprint": json.dumps(fingerprint), "checksum": " ".join(checksums)}
    texts["header_checksum"] = _seal(step, *texts.values())
    texts["progress"] = json.dumps(dict(progress))
    texts["progress_checksum"] = _seal(step, float(time), texts["progress"])
    writer.write(path, fields, step, time, **texts)


def read_header(path: Path) -> Header | str:
    """The header, or the damage to it. A file that is only out of reach is refused."""
    for _ in range(2):  # damage shows every time, and a passing fault does not
        try:
            return _read_header(path)
        except InputError:
            raise
        except Exception as error:  # damage can surface as almost anything
            if files.is_out_of_reach(error):
                raise files.cannot_read(path, error) from error
            damage = str(error)
    return damage


def _read_header(path: Path) -> Header:
    with open_finished(path) as file:
        check_format(file.attrs["format_version"], path)
        step, time = int(file.attrs["step"]), float(file["time"][()])
        fingerprint, checksum = (file.attrs[key].decode() for key in ("fingerprint", "checksum"))
        if file.attrs["header_checksum"].decode() != _seal(step, fingerprint, checksum):
            raise Damaged("its header does not match its checksum")
        progress = "{}"
        if "progress" in file.attrs or "progress_checksum" in file.attrs:
            progress = file.attrs["progress"].decode()
            if file.attrs["progress_checksum"].decode() != _seal(step, time, progress):
                raise Damaged("its time or progress does not match its checksum")
    return Header(step, time, json.loads(fingerprint), checksum.split(), json.loads(progress))


def load(
    writer: FieldWriter, path: Path, fields: Mapping[str, Field], checksums: list[str] | None
) -> None:
    """Each rank reads its own share, with no MPI-IO and no lock.

    Damage to the file's structure fails on every rank. What fails on only some is refused.
    """
    team, found = writer.team, []
    for name, field in fields.items():
        writer.pencils.relabel(field, 0)
        partials, fault = [], None
        try:
            with open_finished(path) as file:
                dataset = file[name]
                for piece in writer.pieces:
                    values = np.asarray(dataset[piece.nodes[::-1]], dtype=float).T
                    partials.append(partial_checksum(values, piece.nodes))
                    held = overlap(piece.unknowns, field.box)
                    field.part(held)[...] = values[within(held, piece.unknowns)]
        except Exception as error:
            fault = error
        (some_rank_read_it,) = team.agree(fault is None)
        with team.together():
            if fault and (some_rank_read_it or files.is_out_of_reach(fault)):
                raise files.cannot_read(path, fault) from fault
        if fault:
            raise Damaged(str(fault))
        found.append(joined(team, partials))
    if checksums is not None and found != checksums:
        raise Damaged("its values do not match its checksum")


def _seal(*parts: object) -> str:
    return hashlib.sha256(" ".join(map(str, parts)).encode()).hexdigest()
