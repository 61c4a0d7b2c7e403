"""Steps between two test hosts on a slowed link: `scripts/hosts run 2 scripts/bench network`."""

import contextlib
import os
import subprocess
import sys
import time
from typing import Any

import launching
import numpy as np

from benchmark.harness import Bench
from benchmark.workers import checked_solver, stepping
from parfrac.parallel.exchanges.choice import SWITCH
from parfrac.parallel.exchanges.overlapped import round_count
from parfrac.parallel.runtime import world
from parfrac.stepping.solver import Solver

ONLY_BY_NAME = True
# The links, by how long the bytes of a step take on them, in times the products.
LOADS = (0.5, 1, 2)
WAYS = ("blocking", "overlapped")


def modelled(products: float, busy: float, sending: float, rounds: int) -> dict[str, float]:
    """The seconds of a step, if its bytes take `sending` at the link's rate.

    Overlapped, the core is `busy` with the products and with copying for the network, and the link
    still idles while the first slice is made and while the last is used.
    """
    overlapped = max(busy, sending + min(1, 2 / rounds) * busy)
    return {"blocking": products + sending, "overlapped": overlapped}


def measure(bench: Bench) -> None:
    if len(launching.HOSTS) < 2:
        sys.exit("this part needs test hosts; use scripts/hosts run 2 scripts/bench network")
    cells, usual = bench.sized(bench.options.cells), bench.options.launcher
    bench.options.launcher = [launching.mpiexec(), "-host", ",".join(launching.HOSTS[:2])]
    try:
        found = bench.worker(_steps, 2, cells=cells, rounds=bench.rounds(5))
    finally:
        bench.options.launcher = usual
    (products, _), (_, busy) = found["seconds"][0]
    bench.record(f"{cells}^3, no limit: seconds of products", products)
    bench.record(f"{cells}^3, no limit: seconds a step, overlapped", busy)
    for load, rate, seconds in zip(LOADS, found["rates"], found["seconds"][1:], strict=True):
        label, steps = f"{cells}^3 at {8e-9 * rate:.2f} Gbit/s", [step for _, step in seconds]
        model = modelled(products, busy, found["bytes"] / rate, found["rounds"])
        bench.record(f"{label}: a blocking transpose, in products", steps[0] / seconds[0][0] - 1)
        for way, step in zip(WAYS, steps, strict=True):
            miss = 100 * abs(step / model[way] - 1)
            bench.record(f"{label}: seconds a step, {way}", step)
            bench.record(f"{label}: off the model, {way}, per cent", miss, most=20)
        gain, target = steps[0] / steps[1], 1.4 if load == 1 else None
        bench.record(f"{label}: overlapped, times as fast", gain, least=target)


def _steps(cells: int, rounds: int) -> dict[str, Any]:
    """The links and the ways take turns, since a machine's speed drifts."""
    with contextlib.ExitStack() as stack:
        solvers = []
        for way in WAYS:
            os.environ[SWITCH] = way
            solvers.append(stack.enter_context(checked_solver(cells)))
        stack.callback(_limit, None)
        plan = solvers[0].pencils.decomposition
        sent, _ = plan.traffic()
        _timed(solvers[1])
        products = np.median([_timed(solvers[0])[0] for _ in range(rounds)])
        rates = [sent / (load * products) for load in LOADS]

        def on_link(rate: float | None) -> list[tuple[float, float]]:
            _limit(rate)
            return [_timed(solver) for solver in solvers]

        seconds = [[on_link(rate) for rate in (None, *rates)] for _ in range(rounds)]
    medians, cuts = np.median(seconds, axis=0).tolist(), round_count(plan, *plan.links)
    return {"seconds": medians, "rates": rates, "bytes": sent, "rounds": cuts}


def _timed(solver: Solver) -> tuple[float, float]:
    """The seconds of a step outside MPI, and in all; of two steps, which sweep there and back."""
    world().Barrier()
    began, waited = time.perf_counter(), solver.pencils.traffic.seconds
    stepping(solver, 2)()
    took, waited = time.perf_counter() - began, solver.pencils.traffic.seconds - waited
    return tuple(solver.team.max([took - waited, took]) / 2)


def _limit(bytes_a_second: float | None) -> None:
    if world().rank == 0:
        rate = f"{8 * bytes_a_second:.0f}bit" if bytes_a_second else "none"
        subprocess.run([launching.ROOT / "scripts/hosts", "rate", rate], check=True, timeout=60)
    world().Barrier()
