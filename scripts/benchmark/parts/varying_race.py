"""A log-normal medium to the error of unsplit Crank-Nicolson by SciPy's GMRES, on two cores."""

import math
import time

import numpy as np
import threadpoolctl
from scipy.sparse.linalg import LinearOperator, gmres

import parfrac as pf
from benchmark import media, problems
from benchmark.harness import Bench
from benchmark.workers import EVERY_STEP
from parfrac.arrays import Array, whole_box
from parfrac.parallel.runtime import world

ONLY_BY_NAME = True

_END = 4
# The reference is extrapolated from runs of so many steps, and twice as many.
_COARSER = 6
_INSIDE = (slice(1, -1),) * 3


def measure(bench: Bench) -> None:
    cells = bench.sized(128)
    with media.saved(cells, bench.options.json) as directory:
        given = {"cells": cells, "directory": directory}
        coarser = bench.worker(_reference, **given)
        theirs = bench.worker(_unsplit, 1, **given)
        problems.require(theirs["error"], 1e-2, "unsplit Crank-Nicolson against symmetric steps")
        foreseen = math.ceil(_COARSER * math.sqrt(coarser / theirs["error"]))
        for steps in range(foreseen, foreseen + 3):
            ours = bench.worker(_symmetric, steps=steps, **given)
            if ours["error"] <= theirs["error"]:
                break
    problems.require(ours["error"], theirs["error"], "the finest run of the race")
    name = f"{cells}^3: log-normal, to an error of {theirs['error']:.1e}"
    bench.record(f"{name}, symmetric steps for {_END} unsplit ones", steps)
    bench.record(f"{name}, times as fast as GMRES", theirs["seconds"] / ours["seconds"], least=1)


def _error(u: Array, directory: str) -> float:
    """In L2, relative to the reference."""
    reference = np.load(f"{directory}/reference.npy")
    return float(np.linalg.norm(u - reference) / np.linalg.norm(reference))


def _run(cells: int, directory: str, steps: int) -> pf.Result:
    return pf.solve(media.log_normal(cells, directory, 1), end=_END, steps=steps, **EVERY_STEP)


def _reference(cells: int, directory: str) -> float:
    """Save it, and return the error of the coarser run."""
    coarse, fine = (_run(cells, directory, steps).gather() for steps in (_COARSER, 2 * _COARSER))
    if world().rank:
        return 0.0
    np.save(f"{directory}/reference.npy", (fine + (fine - coarse) / 3)[_INSIDE])
    return _error(coarse[_INSIDE], directory)


def _symmetric(cells: int, directory: str, steps: int) -> dict[str, float]:
    began = time.perf_counter()
    result = _run(cells, directory, steps)
    seconds, u = time.perf_counter() - began, result.gather()
    if world().rank:
        return {}
    return {"seconds": seconds, "error": _error(u[_INSIDE], directory)}


def _unsplit(cells: int, directory: str) -> dict[str, float]:
    """Steps of 1, with Jacobi's preconditioner, and a tolerance that is just tight enough."""
    began, problem = time.perf_counter(), media.log_normal(cells, directory, 1)
    apply, diagonal = media.unsplit_operator(problem)
    u = problem.initial(**problem.coordinates(whole_box(problem.unknowns))).T.ravel()
    shape, scales = (u.size, u.size), 1 / (1 - diagonal.ravel() / 2)

    def left_side(flat: Array) -> Array:
        return flat - apply(flat.reshape(diagonal.shape)).ravel() / 2

    system = LinearOperator(shape, left_side, dtype=float)
    jacobi = LinearOperator(shape, lambda flat: scales * flat, dtype=float)
    with threadpoolctl.threadpool_limits(2):
        for _ in range(_END):
            mean, failed = gmres(system, u, u, rtol=1e-4, M=jacobi)
            problems.require(failed, 0, "GMRES")
            u = 2 * mean - u
    seconds = time.perf_counter() - began
    return {"seconds": seconds, "error": _error(u.reshape(diagonal.shape), directory)}
