"""The other ways to move a field between two ranks of a node, against the blocking all-to-all."""

import contextlib
import os
from unittest import mock

from benchmark import problems
from benchmark.harness import Bench
from benchmark.workers import checked_solver, in_turns, stepping
from parfrac.parallel.exchanges.choice import SWITCH, choose

WAYS = ("blocking", "shared", "overlapped")


def measure(bench: Bench) -> None:
    by_default = []
    for full in (64, 128, 256)[: bench.rounds(3)]:
        cells = bench.sized(full)
        steps = 2 * max(1, min(50, round(2e6 / cells**3)))
        seconds = bench.worker(
            _steps, 2, cells=cells, steps=steps, rounds=bench.rounds(7 if full > 128 else 21)
        )
        label, blocking = f"{cells}^3: speed of a step", seconds["blocking"]
        bench.record(f"{label} with a shared window", blocking / seconds["shared"], 1.08)
        bench.record(f"{label} with overlap forced on", blocking / seconds["overlapped"])
        by_default.append(blocking / seconds["default"])
    bench.record("the least speed of the way that a node takes by itself", min(by_default), 1)


def _steps(cells: int, steps: int, rounds: int) -> dict[str, float]:
    actions = {}
    with contextlib.ExitStack() as stack:
        for way in WAYS:
            with mock.patch.dict(os.environ, {SWITCH: way}):
                solver = stack.enter_context(checked_solver(cells))
            problems.require(solver.pencils.exchange.name != way, 0, f"the choice of {way}")
            actions[way] = stepping(solver, steps)
        seconds = in_turns(actions, rounds)
        return seconds | {"default": seconds[choose(solver.team, solver.plan.decomposition).name]}
