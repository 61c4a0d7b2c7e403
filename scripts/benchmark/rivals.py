"""What parfrac is compared with. These run in the benchmark's own process, on two threads."""

import statistics
import tempfile
import time
from pathlib import Path

import launching
import numpy as np
import scipy.io
import scipy.linalg
import threadpoolctl

import parfrac as pf
from benchmark import problems
from parfrac.arrays import Array, whole_box

THREADS = 2


def lu_solve_step(cells: int, rounds: int) -> float:
    """The seconds of the Douglas stages (2.34-36), written the plain way."""
    half, x = problems.half_step_matrix(cells), pf.Axis(cells=cells, **problems.AXIS).points
    factors = scipy.linalg.lu_factor(np.eye(len(x)) - half)
    u, source = (
        np.einsum("i,j,k->ijk", v, v, v)
        for v in (problems.initial_profile(x), problems.source_profile(x))
    )

    def explicit(field: Array, axis: int) -> Array:
        return np.moveaxis(np.tensordot(half, field, (1, axis)), 0, axis)

    def implicit(field: Array, axis: int) -> Array:
        lines = np.moveaxis(field, axis, 0).reshape(len(x), -1)
        solved = scipy.linalg.lu_solve(factors, lines, check_finite=False)
        return np.moveaxis(solved.reshape(field.shape), 0, axis)

    times = []
    with threadpoolctl.threadpool_limits(THREADS):
        for index in range(rounds):
            began = time.perf_counter()
            ax, ay, az = (explicit(u, axis) for axis in range(3))
            forcing = problems.STEP * np.cos(3 * problems.STEP * (index + 0.5)) * source
            u = implicit(implicit(implicit(u + ax + 2 * (ay + az) + forcing, 0) - ay, 1) - az, 2)
            times.append(time.perf_counter() - began)
    gap = problems.largest_gap(u, whole_box(u.shape), *problems.answer(cells, rounds))
    problems.require(gap, 1e-4, "the lu_solve baseline")
    return statistics.median(times)


_OCTAVE = """
if strfind(version('-blas'), 'reference'); error('Octave has a slow BLAS; install OpenBLAS'); end
addpath(genpath(getenv('KRONPACK'))); load(getenv('EXCHANGE'));
cube = @(v) v .* v' .* reshape(v, 1, 1, []);
U = cube(start); seconds = zeros(1, rounds);
for k = 1:rounds; began = tic; U = tucker(U, R, R, R); seconds(k) = toc(began); end
printf('%.6g %.6g\\n', median(seconds), max(abs(U - cube(answer))(:)));
"""


def kronpack_step(copy: Path, cells: int, rounds: int) -> float:
    """The seconds of KronPACK's `tucker` with the three step matrices, and so without a source."""
    half, x = problems.half_step_matrix(cells), pf.Axis(cells=cells, **problems.AXIS).points
    given = {
        "R": np.linalg.solve(np.eye(len(x)) - half, np.eye(len(x)) + half),
        "start": problems.initial_profile(x),
        "answer": problems.answer(cells, rounds, forced=False)[1][0],
        "rounds": float(rounds),
    }
    with tempfile.TemporaryDirectory() as scratch:
        scipy.io.savemat(exchange := f"{scratch}/exchange.mat", given, oned_as="column")
        env = launching.environment(
            KRONPACK=str(copy.absolute()), EXCHANGE=exchange, OPENBLAS_NUM_THREADS=str(THREADS)
        )
        printed = launching.run_or_exit(
            ["octave-cli", "--quiet", "--norc", "--eval", _OCTAVE], 600, env
        )
    seconds, gap = map(float, printed.split())
    problems.require(gap, 1e-11, "KronPACK")
    return seconds


def inversion(size: int) -> float:
    """The seconds of a dense inversion, by the faster of NumPy and SciPy."""
    matrix, times = np.eye(size) - problems.half_step_matrix(size + 1), []
    with threadpoolctl.threadpool_limits(THREADS):
        for invert in (np.linalg.inv, scipy.linalg.inv):
            began = time.perf_counter()
            invert(matrix)
            times.append(time.perf_counter() - began)
    return min(times)
