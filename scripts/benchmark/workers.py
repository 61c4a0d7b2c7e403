"""Timing on the ranks, which run `python -m benchmark.workers MODULE FUNCTION JSON-ARGUMENTS`.

Things that are compared take turns, so that a noisy moment hits all alike; medians are kept.
"""

import contextlib
import importlib
import json
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import parfrac as pf
from benchmark import problems
from parfrac.arrays import Array
from parfrac.lines.solvers import SweptOperator
from parfrac.parallel.runtime import world
from parfrac.parallel.team import join_team
from parfrac.planning.settings_keys import read_settings
from parfrac.stepping.solver import Solver, set_up

EVERY_STEP = {"skip": False, "estimate": False}
# The other schemes differ from the factored answer by their own, small, splitting error.
TOLERANCES = {"dense": 1e-11, "swept": problems.SWEPT, "other": 1e-4, "single": 1e-5}


def in_turns(actions: dict[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    times: dict[str, list[float]] = {name: [] for name in actions}
    for _ in range(rounds + 1):
        for name, action in actions.items():
            world().Barrier()
            began = time.perf_counter()
            action()
            took = time.perf_counter() - began
            waiting = world().Ibarrier()
            while not waiting.Test():  # an idle rank must leave its core idle
                time.sleep(0.0005)
            times[name].append(max(world().allgather(took)))
    return {name: statistics.median(taken[1:]) for name, taken in times.items()}


@contextlib.contextmanager
def checked_solver(
    cells: int,
    dimension: int = 3,
    opaque: bool = False,
    forced: bool = True,
    comm: Any = None,
    **options: Any,
) -> Iterator[Solver]:
    problem = problems.plume(cells, dimension, opaque, forced)
    settings = read_settings(
        EVERY_STEP | {"end": 1e4 * problems.STEP, "steps": 10**4} | options, problem
    )
    with join_team(comm) as team, set_up(problem, settings, team) as solver:
        yield solver
        gap = problems.largest_gap(
            solver.u.values, solver.u.box, *problems.answer(cells, solver.index, forced=forced)
        )
        is_swept = any(isinstance(line, SweptOperator) for line in solver.plan.route.operators)
        kind = "other" if settings.scheme.name != "factored" else "swept" if is_swept else "dense"
        kind = "single" if settings.precision == "single" else kind
        problems.require(
            float(team.max(gap)), TOLERANCES[kind], f"{settings.scheme.name} at {cells}"
        )


def check(
    result: pf.Result, weights: Array, profiles: Array, tolerance: float = problems.SWEPT
) -> None:
    """Compare a whole run's field with an answer."""
    nodes, values = result.local()
    gap = problems.largest_gap(values, nodes, weights, np.pad(profiles, [(0, 0), (1, 1)]))
    problems.require(
        max(world().allgather(gap)), tolerance, f"a run of {profiles.shape[1] + 1} cells"
    )


def stepping(solver: Solver, steps: int) -> Callable[[], None]:
    def action() -> None:
        for _ in range(steps):
            solver.advance(solver.index + 1)

    return action


def dgemm(size: int) -> Callable[[], object]:
    a, b, out = (np.random.default_rng(seed).random((size, size)) for seed in range(3))
    return lambda: np.matmul(a, b, out=out)


def call(function: Callable[..., Any], arguments: str) -> str:
    """A function's result, from its arguments, both as JSON."""
    with warnings.catch_warnings(action="ignore", category=pf.ParfracWarning):  # of small grids
        return json.dumps(function(**json.loads(arguments)))


if __name__ == "__main__":
    module, name, arguments = sys.argv[1:]
    measured = call(getattr(importlib.import_module(module), name), arguments)
    if world().rank == 0:
        print(measured)
