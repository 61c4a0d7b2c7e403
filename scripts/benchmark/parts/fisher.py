"""A fractional Fisher front on ever more cells, which should never take much less time."""

import statistics
import time

import numpy as np

import parfrac as pf
from benchmark import problems
from benchmark.harness import Bench

CELLS = (100, 300, 1000, 3000, 10_000, 30_000, 100_000, 300_000, 2**20)
END, STEPS = 3, 100


def measure(bench: Bench) -> None:
    sizes = CELLS[:3] if bench.options.quick else CELLS
    seconds = np.array(bench.worker(_runs, 1, sizes=sizes, rounds=bench.rounds(5)))
    for cells, taken in zip(sizes, seconds, strict=True):
        bench.record(f"Fisher, {cells} cells, {STEPS} steps: seconds", taken)
    fall = 1 - seconds / np.maximum.accumulate(seconds)
    bench.record("Fisher: the largest fall in time as cells grow", fall.max(), most=1 / 3)


def _runs(sizes: list[int], rounds: int) -> list[float]:
    """Whole solves. Each field is checked against the finest, to a few cells' share of the line."""
    seconds, fields = {cells: [] for cells in sizes}, {}
    for turn in range(rounds):
        for cells in (size for size in sizes if not turn or size <= 30_000):
            axis = pf.Axis((-30, 70), cells, 1.6, d_left=1)
            problem = pf.Problem(axis, "exp(-x^2 / 16) / 2", reaction="u*(1-u)")
            began = time.perf_counter()
            result = pf.solve(problem, END, STEPS, estimate=False)
            seconds[cells].append(time.perf_counter() - began)
            fields[cells] = np.interp(np.arange(-20, 61), axis.nodes, result.gather())
    for cells, field in fields.items():
        gap = np.abs(field - fields[sizes[-1]]).max()
        problems.require(gap, 2 / cells, f"Fisher's front on {cells} cells")
    return [statistics.median(taken) for taken in seconds.values()]
