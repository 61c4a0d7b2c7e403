"""Steps in layers and in a log-normal medium, against uniform ones, DGEMM and LU solves."""

import contextlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.linalg

import parfrac as pf
from benchmark import media
from benchmark.harness import Bench
from benchmark.watch import memory_rise
from benchmark.workers import dgemm, in_turns, stepping
from parfrac.parallel.machine import peak_memory
from parfrac.parallel.runtime import world
from parfrac.parallel.team import join_team

# So many of the lines are solved by LU; the time is scaled to all of a rank's, in five stages.
_LINES_BY_LU, _STAGES = 256, 5
# The dispersion and the velocity of each axis.
_COEFFICIENTS = 6
_KINDS = {
    "two-sided": {},
    "one-sided": {"key": "d_left"},
    "order 2": {"order": 2},
    "stiff": {"dispersion": 100},
}


def measure(bench: Bench) -> None:
    cells, gemm = bench.sized(128), bench.sized(2048)
    seconds = bench.worker(_layers, cells=cells, rounds=bench.rounds(15))
    ratio = seconds["layers"] / seconds["uniform"]
    bench.record(f"{cells}^3: layers, in uniform steps", ratio, most=1.5)
    with media.saved(cells, bench.options.json) as directory:
        given = {"cells": cells, "directory": directory}
        seconds = bench.worker(_log_normal, gemm=gemm, rounds=bench.rounds(7), **given)
        memory = bench.worker(_memory, **given)
    name = f"{cells}^3: log-normal"
    for kind, least in (("two-sided", bench.by_cpu(7, 5)), ("one-sided", 20), ("order 2", 25)):
        share = 6 * (cells - 1) ** 4 / seconds[kind] / seconds["gemm_rate"]
        bench.record(f"{name}, {kind}, per cent of the DGEMM rate", 100 * share, least)
    name, step = f"{name}, two-sided", seconds["two-sided"]
    bench.record(f"{name}, seconds a step", step)
    bench.record(f"{name}, time at 100 times the dispersion", seconds["stiff"] / step, most=1.05)
    bench.record(f"{name}, times as fast as LU", seconds["LU"] / step, 30)
    bench.record(f"{name}, fields beyond the coefficients", memory["fields"], most=3)
    bench.record(f"{name}, error of check's memory, per cent", memory["error"], most=20)


def _layers(cells: int, rounds: int) -> dict[str, float]:
    problem = media.layered(cells)
    with media.solver(media.uniform(cells)) as plain, media.solver(problem) as layered:
        return in_turns({"uniform": stepping(plain, 4), "layers": stepping(layered, 4)}, rounds)


def _log_normal(cells: int, directory: str, gemm: int, rounds: int) -> dict[str, float]:
    given = {kind: media.log_normal(cells, directory, **keys) for kind, keys in _KINDS.items()}
    with contextlib.ExitStack() as stack:
        solvers = {kind: stack.enter_context(media.solver(given[kind])) for kind in given}
        actions = {kind: stepping(solver, 1) for kind, solver in solvers.items()}
        actions |= {"gemm": dgemm(gemm), "LU": _by_lu(given["two-sided"], cells)}
        seconds = in_turns(actions, rounds)
        for kind, solver in solvers.items():
            media.check(solver, given[kind])
    lines = (cells - 1) ** 2
    seconds["LU"] *= _STAGES * lines / world().size / min(lines, _LINES_BY_LU)
    return seconds | {"gemm_rate": world().size * 2 * gemm**3 / seconds["gemm"]}


def _by_lu(problem: pf.Problem, cells: int) -> Callable[[], None]:
    matrix, d, v = media.line_parts(problem, 0)
    d, v = (each.reshape(cells, -1)[:, :_LINES_BY_LU].T.copy() for each in (d, v))
    mean, right = (np.eye(cells, cells - 1) + np.eye(cells, cells - 1, -1)) / 2, np.ones(cells - 1)

    def action() -> None:
        for spreading, flow in zip(d[..., None] / 4, v[..., None] / 4, strict=True):
            system = np.diff(flow * mean - spreading * matrix, axis=0)
            system.flat[::cells] += 1
            factors = scipy.linalg.lu_factor(system.T, overwrite_a=True, check_finite=False)
            scipy.linalg.lu_solve(factors, right, trans=1, check_finite=False)

    return action


def _memory(cells: int, directory: str) -> dict[str, float]:
    """The rise of all ranks together in set-up and two steps, in whole fields; u is one of them."""
    # A tiny run first loads the libraries.
    with media.saved(8, Path(directory)) as tiny, media.solver(media.log_normal(8, tiny)) as small:
        stepping(small, 1)()
    with join_team() as team:
        rise = memory_rise(team)
        with media.solver(media.log_normal(cells, directory)) as solver:
            stepping(solver, 2)()
            fields = rise() / 8 / (cells - 1) ** 3 - _COEFFICIENTS
            error = 100 * abs(solver.plan.peak_bytes / float(team.max(peak_memory())) - 1)
    return {"fields": fields, "error": error}
