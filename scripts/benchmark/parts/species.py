"""What several species, or a memory, add to a step."""

import statistics
from collections import defaultdict

import numpy as np

import parfrac as pf
from benchmark import problems
from benchmark.harness import Bench
from benchmark.workers import EVERY_STEP, check, in_turns

STEPS = 12
INITIAL = problems.formulas(3)["initial"]
CHAIN = {
    "a": {"initial": INITIAL, "reaction": "-3 * a"},
    "b": {"reaction": "3 * a - b"},
    "c": {"reaction": "b"},
}


def measure(bench: Bench) -> None:
    cells = bench.sized(128)
    seconds = bench.worker(_chain, cells=cells, rounds=bench.rounds(5))
    ratio = seconds["chain"] / seconds["one"] / len(CHAIN)
    bench.record(f"{cells}^3: a step of a chain of 3 species, in 3 steps of one", ratio, most=1.3)
    seconds = bench.worker(_memory, ranks=1, rounds=bench.rounds(3))
    ratio = seconds["1000"] / seconds["100"] / 10
    bench.record("a step with a power-law memory, in a run of 1000 against 100", ratio, most=1.1)


def _chain(cells: int, rounds: int) -> dict[str, float]:
    """The seconds that whole runs spend on their steps."""
    axes, end = problems.plume(cells).axes, STEPS * problems.STEP
    given = {"one": pf.Problem(axes, INITIAL), "chain": pf.Problem(axes, species=CHAIN)}
    results, taken = {}, defaultdict(list)

    def solve(name: str) -> None:
        results[name] = pf.solve(given[name], end, STEPS, **EVERY_STEP)
        taken[name].append(results[name].summary["seconds"]["steps"])

    in_turns({name: lambda name=name: solve(name) for name in given}, rounds)
    weights, profiles = problems.answer(cells, STEPS, forced=False)
    check(results["one"], weights, profiles)
    nodes, values = results["chain"].local(species="b")
    bateman = 1.5 * (np.exp(-end) - np.exp(-3 * end))
    gap = problems.largest_gap(values, nodes, bateman * weights, np.pad(profiles, [(0, 0), (1, 1)]))
    problems.require(gap, problems.SWEPT, "the chain's second species")
    return {name: statistics.median(times[1:]) for name, times in taken.items()}


def _memory(rounds: int) -> dict[str, float]:
    from scipy.special import erfcx

    ring = pf.Axis((0, 1), 48, 1.6, riesz=0.01, boundary="periodic")
    problem = pf.Problem([ring] * 2, "1 + sin(2*pi*x)", memory={"order": 0.5, "capacity": 1})

    def solve(steps: int) -> None:
        mass = pf.solve(problem, 1, steps, **EVERY_STEP).summary["mass"]
        problems.require(abs(mass - erfcx(1)), 1e-4, "the mobile mass")

    return in_turns({str(steps): lambda steps=steps: solve(steps) for steps in (100, 1000)}, rounds)
