"""Lines that are too long for a dense matrix."""

import statistics
import time
from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.sparse.linalg
import threadpoolctl

import parfrac as pf
from benchmark import problems
from benchmark.harness import Bench
from parfrac.arrays import Array
from parfrac.lines.weights import STENCILS

ORDER, LEFT, RIGHT, VELOCITY, STEP = 1.6, 1.0, 0.5, 1.0, 1e-3
# GMRES stops at this preconditioned residual, which leaves it less accurate than parfrac.
RIVAL_TOLERANCE = 1e-10


def measure(bench: Bench) -> None:
    """100 steps in 1D on one thread: how the time grows, and against an iterative solver."""
    steps = 4 if bench.options.quick else 100
    short, middle, long = (bench.sized(2**power) for power in (15, 16, 18))
    with threadpoolctl.threadpool_limits(1):
        runs = [(cells, _solve) for cells in (short, middle, long)] + [(middle, _gmres)]
        rounds = [[_timed(*run, steps) for run in runs] for _ in range(bench.rounds(3))]
    seconds = [
        statistics.median(taken for taken, _ in column) for column in zip(*rounds, strict=True)
    ]
    coarse, ours, fine, theirs = (field for _, field in rounds[0])
    problems.require(np.abs(ours - theirs).max(), 1e-6, "a long line, against GMRES")
    # The ends are singular, so the fields differ by about a cell's width.
    problems.require(np.abs(fine[::8] - coarse).max(), 1 / short, "the longest line")
    for cells, taken in zip((short, middle, long), seconds, strict=False):
        bench.record(f"1D, {cells} cells, {steps} steps: seconds", taken)
    bench.record(f"1D, {long} cells against {short}: time", seconds[2] / seconds[0], most=12)
    bench.record(f"1D, {middle} cells: speed against GMRES with FFTs", seconds[3] / seconds[1], 20)


def _timed(cells: int, solve: Callable[[int, int], Array], steps: int) -> tuple[float, Array]:
    began = time.perf_counter()
    field = solve(cells, steps)
    return time.perf_counter() - began, field


def _initial(x: Array) -> Array:
    return np.sin(np.pi * x) ** 4


def _solve(cells: int, steps: int) -> Array:
    axis = pf.Axis((0, 1), cells, ORDER, d_left=LEFT, d_right=RIGHT, velocity=VELOCITY)
    problem = pf.Problem(axis, _initial)
    return pf.solve(problem, steps * STEP, steps, skip=False, estimate=False).gather()


def _gmres(cells: int, steps: int) -> Array:
    """Crank-Nicolson with Toeplitz products by FFT, and Strang's circulant as preconditioner."""
    size, weights = cells - 1, STENCILS["second-order"].weights(ORDER, cells)
    left = np.zeros(2 * cells)  # the first column of the circulant that holds the matrix
    left[: cells - 1], left[-1] = weights[1:], weights[0]
    column = cells**ORDER * (LEFT * left + RIGHT * np.roll(left[::-1], 1))
    column[[1, -1]] += VELOCITY * cells / 2 * np.array([1, -1])
    system = 1 - STEP / 2 * scipy.fft.rfft(column)
    central = np.concatenate([column[: cells // 2], column[-cells // 2 :]])
    inverse = 1 / (1 - STEP / 2 * scipy.fft.rfft(central))

    def circulant(modes: Array, vector: Array) -> Array:
        return scipy.fft.irfft(modes * scipy.fft.rfft(vector, 2 * len(modes) - 2))[:size]

    # Preconditioned by hand, since round-off keeps the plain residual above any useful tolerance.
    operator = scipy.sparse.linalg.LinearOperator(
        (size, size), lambda vector: circulant(inverse, circulant(system, vector)), dtype=float
    )
    u = _initial(np.arange(1, cells) / cells)
    for _ in range(steps):
        half, failed = scipy.sparse.linalg.gmres(
            operator, circulant(inverse, u), u, rtol=RIVAL_TOLERANCE, restart=40, maxiter=5
        )
        problems.require(failed, 0, "GMRES")
        u = 2 * half - u
    return np.pad(u, 1)
