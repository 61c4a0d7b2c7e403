"""Breakthrough curves by `pf.sample`, against one step of the same grid."""

from importlib import import_module

import numpy as np
import scipy.integrate
import scipy.linalg

import parfrac as pf
from benchmark import problems
from benchmark.harness import Bench
from benchmark.workers import checked_solver, in_turns, stepping
from parfrac.arrays import Array
from parfrac.geometry.points import interpolation_weights
from parfrac.lines.dense import line_matrix
from parfrac.parallel.machine import peak_memory

TIMES = problems.STEP * np.arange(1, 1001)
POINTS = np.random.default_rng(0).uniform(8, 13, (10, 3))


def measure(bench: Bench) -> None:
    cells = bench.sized(512)
    found = bench.worker(_curves, cells=cells, rounds=bench.rounds(3))
    what = f"{cells}^3: ten curves of 1000 points by pf.sample"
    bench.record(f"{what}, in steps", found["curves"] / found["step"], most=1)
    bench.record(f"{what}, MB beyond the imports", found["memory"] / 1e6, most=100)


def _curves(cells: int, rounds: int) -> dict[str, float]:
    """The memory is that of the first rank, which does all the work, before any field exists."""
    import_module("parfrac.api.sampling")
    before, problem = peak_memory(), problems.plume(cells)
    curves = pf.sample(problem, TIMES, POINTS, estimate=False)
    memory = peak_memory() - before
    gap = np.abs(curves[1::2] - _answer(problem.axes[0])).max()
    problems.require(gap, 1e-7, "the sampled curves")
    with checked_solver(cells) as solver:
        actions = {
            "step": stepping(solver, 1),
            "curves": lambda: pf.sample(problem, TIMES, POINTS, estimate=False),
        }
        return in_turns(actions, rounds) | {"memory": memory}


def _answer(axis: pf.Axis) -> Array:
    """At every second time, by the line's whole exponential and Simpson's rule."""
    step = scipy.linalg.expm(line_matrix(axis, problems.STEP))
    weights = np.array([[interpolation_weights(axis, x) for x in point] for point in POINTS])
    profiles = [problems.initial_profile(axis.points), problems.source_profile(axis.points)]
    lines = [np.transpose(profiles)]
    for _ in TIMES:
        lines.append(step @ lines[-1])
    left, released = np.einsum("pan,tnk->ktpa", weights, lines, optimize=True).prod(axis=-1)
    for last in range(2, len(lines), 2):
        rates = np.cos(3 * problems.STEP * np.arange(last, -1, -1))[:, None]
        left[last] += scipy.integrate.simpson(
            rates * released[: last + 1], dx=problems.STEP, axis=0
        )
    return left[2::2]
