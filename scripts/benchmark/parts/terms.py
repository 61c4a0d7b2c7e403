"""What a reaction or a probe adds to a step."""

import statistics
from collections import defaultdict
from typing import Any

import numpy as np

import parfrac as pf
from benchmark import problems
from benchmark.harness import Bench
from benchmark.workers import EVERY_STEP, check, in_turns
from parfrac.arrays import Array
from parfrac.parallel.runtime import world

STEPS, PROBE = 16, 7.5
# A field that is large nearly everywhere, since a reaction costs less where the field is small.
WIDE = " * ".join(f"sin(pi * {name} / 20)" for name in "xyz")
# Each reaction, and its exact solution after a time t.
REACTIONS = {
    "u*(1-u)": lambda u, t: u / (u + (1 - u) * np.exp(-t)),
    "u - u^3": lambda u, t: u / np.sqrt(u**2 + (1 - u**2) * np.exp(-2 * t)),
}


def measure(bench: Bench) -> None:
    cells = bench.sized(128)
    seconds = bench.worker(_steps, cells=cells, rounds=bench.rounds(7))
    for name in REACTIONS:
        ratio = seconds[name] / seconds["linear"]
        bench.record(f"{cells}^3: a step with `{name}`, in linear steps", ratio, most=1.7)
    for name in ("a probe and a row of diagnostics", "a probe by `probes_every`"):
        ratio = seconds[name] / seconds["linear"]
        bench.record(f"{cells}^3: a step with {name}, in plain steps", ratio, most=1.1)


def _steps(cells: int, rounds: int) -> dict[str, float]:
    """The seconds that whole runs spend on their steps and their diagnostics."""
    axes, results, taken = problems.plume(cells).axes, {}, defaultdict(list)
    probed = {"probes": {"well": [PROBE] * 3}}
    kinds: dict[str, dict[str, Any]] = {
        "linear": {},
        "a probe and a row of diagnostics": probed,
        "a probe by `probes_every`": probed | {"probes_every": problems.STEP},
        **{name: {} for name in REACTIONS},
    }

    def solve(name: str) -> None:
        problem = pf.Problem(axes, WIDE, reaction=name if name in REACTIONS else None)
        results[name] = pf.solve(problem, STEPS * problems.STEP, STEPS, **EVERY_STEP, **kinds[name])
        seconds = results[name].summary["seconds"]
        taken[name].append(seconds["steps"] + seconds["diagnostics"])

    in_turns({name: lambda name=name: solve(name) for name in kinds}, rounds)
    half, profiles = problems.half_step_matrix(cells), [np.sin(np.pi * axes[0].points / 20)]
    matrix = np.linalg.solve(np.eye(cells - 1) - half, np.eye(cells - 1) + half)
    for _ in range(STEPS):
        profiles.append(matrix @ profiles[-1])
    curve = np.array([np.interp(PROBE, axes[0].points, profile) for profile in profiles]) ** 3
    for name, result in results.items():
        if name in REACTIONS:
            _check_reaction(result, name, matrix, profiles[0])
        else:
            check(result, np.ones(1), profiles[-1][None])
        if "probes" in kinds[name]:
            table = result.probes if "probes_every" in kinds[name] else result.diagnostics
            problems.require(np.abs(table["well"] - curve).max(), problems.SWEPT, name)
    return {name: statistics.median(times[1:]) for name, times in taken.items()}


def _check_reaction(result: pf.Result, name: str, matrix: Array, profile: Array) -> None:
    """Against Strang's splitting with the reaction's exact solution."""
    u = np.einsum("i,j,k->ijk", profile, profile, profile)
    for _ in range(STEPS):
        u = REACTIONS[name](u, problems.STEP / 2)
        for _ in range(3):
            u = np.tensordot(u, matrix, (0, 1))
        u = REACTIONS[name](u, problems.STEP / 2)
    nodes, values = result.local()
    gap = np.abs(values - np.pad(u, 1)[nodes]).max()
    problems.require(max(world().allgather(gap)), 1e-6, name)
