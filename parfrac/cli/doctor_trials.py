"""Trials of an installation. Each returns what it found, or raises with a remedy."""

import shutil
import tempfile
from pathlib import Path

import h5py
import numpy as np

from parfrac.errors import RunError
from parfrac.inputs.hdf5 import open_finished
from parfrac.medium.filling import fill
from parfrac.output.fieldfile import FieldWriter
from parfrac.parallel import machine
from parfrac.parallel.decomposition import decompose
from parfrac.parallel.distributed import Field
from parfrac.parallel.pencils import Pencils
from parfrac.parallel.team import Team
from parfrac.problem.axis import Axis
from parfrac.problem.equation import Problem

_PROBLEM = Problem([Axis((0, n), n, 2) for n in (8, 9, 10)], "x + 100*y + 10000*z")


def hdf5_build(team: Team) -> str:
    """Tell whether h5py can write from all ranks."""
    built = f"h5py {h5py.__version__} on HDF5 {h5py.version.hdf5_version}"
    if h5py.get_config().mpi:
        return f"{built}, parallel: all ranks write"
    return f"{built}, serial: the first rank writes (scripts/cluster-stack builds a parallel one)"


def blas(team: Team) -> str:
    """Check a matrix product, and that the threads fit the cores."""
    cores = machine.cores_a_rank(team)
    with machine.shared_cores(team) as threads:
        found = machine.blas_libraries().info()
        matrix = np.arange(64.0 * 64).reshape(64, 64)
        is_right = np.array_equal(matrix @ matrix, matrix.astype(int) @ matrix.astype(int))
    names = [
        " ".join(str(lib[k]) for k in ("internal_api", "version", "architecture") if lib.get(k))
        for lib in found
    ]
    told = f"{', '.join(dict.fromkeys(names))}; {threads} thread(s) a rank"
    if not found:
        told = (
            "not identified, so parfrac can neither count nor limit its threads (for Apple's "
            f"Accelerate, set VECLIB_MAXIMUM_THREADS={threads})"
        )
    with team.together():
        if not is_right:
            raise RunError(
                f"{told}; it multiplies wrongly, so reinstall NumPy from a current wheel"
            )
        if threads > max(1, cores):
            raise RunError(
                f"{told} on {cores:g} core(s) a rank, which will be slow; unset "
                f"{' and '.join(machine.thread_settings()) or 'the thread count'}"
            )
    return told + ("; there are more ranks than cores, which will be slow" if cores < 1 else "")


def transpose(team: Team) -> str:
    """Move a known field between two layouts."""
    plan = decompose(_PROBLEM.unknowns, team.size)
    with Pencils(team, plan).connected() as pencils:
        field, far = _known_field(pencils, 0), pencils.opposite(0)
        pencils.move(field, far)
        if team.max(not np.array_equal(field.values, _known_field(pencils, far).values)):
            raise RunError("values arrived changed; this MPI is faulty, so try another build of it")
    return f"right on a {'x'.join(map(str, plan.process_grid))} process grid"


def parallel_write(team: Team, directory: Path) -> str:
    """Write a known field in a directory, and read it back on every rank."""
    scratch = Path(team.on_root(lambda: tempfile.mkdtemp(prefix=".parfrac-doctor-", dir=directory)))
    try:
        if team.max(not scratch.is_dir()):
            raise RunError(f"not every rank sees {directory}; write to a shared file system")
        with Pencils(team, decompose(_PROBLEM.unknowns, team.size)).connected() as pencils:
            writer, field = FieldWriter(_PROBLEM, pencils, "auto"), _known_field(pencils, 0)
            writer.write(scratch / "trial.h5", {"u": field}, 0, 0.0)
        with team.together(), open_finished(scratch / "trial.h5") as file:
            if not np.array_equal(file["u"][1:-1, 1:-1, 1:-1].T[field.box], field.values):
                raise RunError('the file reads back wrong; set writer = "serial" under [output]')
    finally:
        if team.is_root:
            shutil.rmtree(scratch, ignore_errors=True)
    return f"right with the {writer.name} writer in {directory.absolute()}"


def _known_field(pencils: Pencils, layout: int) -> Field:
    field = pencils.zeros(layout)
    fill(_PROBLEM, pencils, field, _PROBLEM.initial)
    return field
