"""What an inlet, an outlet and retardation add to a step, and that such a run still leaps."""

import statistics
from collections import defaultdict
from dataclasses import replace

import numpy as np

import parfrac as pf
from benchmark import problems
from benchmark.harness import Bench
from benchmark.workers import EVERY_STEP, in_turns

STEPS, LEAPT = 16, 1000
PATCH = "(abs(y - 10) < 3) * (abs(z - 10) < 3) * (1 + sin(t))"
INLETS = {"a patch held at a changing value": {"value": PATCH}, "an inflow": {"inflow": 1}}


def measure(bench: Bench) -> None:
    cells = bench.sized(128)
    seconds = bench.worker(_steps, cells=cells, rounds=bench.rounds(9))
    for name in INLETS:
        label = f"{cells}^3: {name}, an outflow and retardation"
        bench.record(f"{label}, in plain steps", seconds[name] / seconds["plain"], most=1.1)
        speed = LEAPT / STEPS * seconds[name] / seconds[f"{name}, leaping"]
        bench.record(f"{label}: speed of {LEAPT} steps that leap, against stepping", speed, 20)


def _steps(cells: int, rounds: int) -> dict[str, float]:
    """The seconds that runs spend on their steps; all have as many unknowns."""
    axis, initial = pf.Axis(cells=cells, **problems.AXIS), problems.formulas(3)["initial"]
    cases = {"plain": pf.Problem([axis] * 3, initial)}
    for name, inlet in INLETS.items():
        along = replace(axis, cells=cells - 2, boundary=[inlet, "outflow"])
        cases[name] = pf.Problem([along, axis, axis], initial, retardation=2.5)
    taken = defaultdict(list)

    def solve(name: str, steps: int, **options: bool) -> pf.Result:
        result = pf.solve(cases[name], steps * problems.STEP, steps, **options)
        taken[name + ", leaping" * (steps == LEAPT)].append(result.summary["seconds"]["steps"])
        return result

    actions = {name: lambda name=name: solve(name, STEPS, **EVERY_STEP) for name in cases}
    actions |= {f"{n}, leaping": lambda n=n: solve(n, LEAPT, estimate=False) for n in INLETS}
    in_turns(actions, rounds)
    medians = {name: statistics.median(times[1:]) for name, times in taken.items()}
    for name in INLETS:
        runs = (solve(name, STEPS, skip=skip, estimate=False) for skip in (False, True))
        stepped, leapt = (run.gather(root=None) for run in runs)
        problems.require(np.abs(stepped - leapt).max(), problems.SWEPT, name)
    return medians
