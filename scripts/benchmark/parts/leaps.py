"""A whole run with wells that leaps to its end, against taking each step."""

import numpy as np

import parfrac as pf
from benchmark import problems
from benchmark.harness import Bench
from benchmark.workers import EVERY_STEP, check, in_turns
from parfrac.arrays import Array

STEPS, STEPS_TIMED = 1000, 6
# Each well's place on all three axes, which is a node; its rate; and the mass released up to t.
WELLS = (
    (5.0, "2 * exp(-t)", lambda t: -2 * np.exp(-t)),
    (10.0, [[0, 1], [4, 1], [4, 0]], lambda t: np.minimum(t, 4)),
)


def measure(bench: Bench) -> None:
    cells = bench.sized(256)
    seconds = bench.worker(_runs, cells=cells, rounds=bench.rounds(3))
    label, stepping = f"{cells}^3, {STEPS} steps", seconds["stepping"]
    bench.record(f"{label}: seconds, taking each step", stepping)
    bench.record(f"{label}: seconds of a whole solve that leaps", seconds["leaping"])
    bench.record(f"{label}: speed against stepping", stepping / seconds["leaping"], 200)
    bench.record(f"{label}: the same with the error estimate", stepping / seconds["estimating"])


def _runs(cells: int, rounds: int) -> dict[str, float]:
    """Stepping is timed over a few steps, without its set-up."""
    wells = [{"position": [at] * 3, "rate": rate} for at, rate, _ in WELLS]
    problem = pf.Problem(problems.plume(cells).axes, **problems.formulas(3), point_sources=wells)
    results, a_step = {}, []

    def solve(steps: int, **options: bool) -> dict[str, float]:
        results[steps] = pf.solve(problem, steps * problems.STEP, steps, **options)
        return results[steps].summary["seconds"]

    actions = {
        "stepping": lambda: a_step.append(solve(STEPS_TIMED, **EVERY_STEP)["steps"] / STEPS_TIMED),
        "estimating": lambda: solve(STEPS),
        "leaping": lambda: solve(STEPS, estimate=False),
    }
    seconds = in_turns(actions, rounds)
    for steps, result in results.items():
        check(result, *_answer(cells, steps), 1e-11 if steps == STEPS else problems.SWEPT)
    return seconds | {"stepping": STEPS * float(np.median(a_step))}


def _answer(cells: int, steps: int) -> tuple[Array, Array]:
    weights, profiles = problems.answer(cells, steps)
    axis = pf.Axis(cells=cells, **problems.AXIS)
    solve = np.linalg.inv(np.eye(cells - 1) - problems.half_step_matrix(cells))
    for at, _, released in WELLS:
        weights = np.append(weights, np.diff(released(problems.STEP * np.arange(steps + 1)))[::-1])
        density = np.isclose(axis.points, at) / axis.spacing
        profiles = np.vstack([profiles, problems.aged(solve, density, steps)])
    return weights, profiles
