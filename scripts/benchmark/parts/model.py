"""The model of a large run, against what the ranks send."""

import os

import numpy as np

from benchmark import problems
from benchmark.harness import Bench
from benchmark.parts.network import modelled as modelled_step
from benchmark.parts.rates import step_rate
from benchmark.workers import checked_solver, stepping
from parfrac.parallel.decomposition import Decomposition, decompose
from parfrac.parallel.exchanges.choice import SWITCH
from parfrac.parallel.exchanges.overlapped import round_count
from parfrac.parallel.runtime import world

# The network that the model assumes, for each rank.
MODEL_BYTES_A_SECOND, MODEL_SECONDS_A_MESSAGE = 0.25e9, 5e-6
# How fast a core copies for the network, as measured over TCP.
MODEL_COPIED_A_SECOND = 0.9e9


def measure(bench: Bench) -> None:
    cells = bench.sized(96)
    for columns, rows in ((2, 2), (4, 1), (2, 3), (2, 4))[: bench.rounds(4)]:
        counted = bench.worker(
            _traffic, columns * rows, cells=cells, process_grid=f"{columns}x{rows}"
        )
        modelled = Decomposition((cells - 1,) * 3, columns, rows).traffic()
        for (what, count), expected in zip(counted.items(), modelled, strict=True):
            problems.require(abs(count / expected - 1), 0.02, f"the model's {what}")
            bench.record(f"{cells}^3 on {columns}x{rows}: {what} a rank and step, counted", count)

    cells = bench.sized(2048)
    plan = decompose((cells - 1,) * 3, 4096)
    computing = 3 / 2 * step_rate(bench, cells, 2)["step"] * plan.share() / ((cells - 1) ** 2 / 2)
    sent, messages = plan.traffic()
    label = f"forecast, {cells}^3 on {plan.columns}x{plan.rows}, a rank and step"
    bench.record(f"{label}: MB sent", sent / 1e6)
    bench.record(f"{label}: messages, blocking", messages)
    bench.record(f"{label}: seconds of products", computing)
    rounds, busy = round_count(plan, 0), computing + sent / MODEL_COPIED_A_SECOND
    for way, cuts in (("blocking", 1), ("overlapped", rounds)):
        sending = sent / MODEL_BYTES_A_SECOND + cuts * messages * MODEL_SECONDS_A_MESSAGE
        seconds = modelled_step(computing, busy, sending, rounds)[way]
        bench.record(f"{label}: seconds, {way}", seconds)


def _traffic(cells: int, process_grid: str) -> dict[str, float]:
    """What a rank hands to MPI in a step, on average."""
    os.environ[SWITCH] = "blocking"
    with checked_solver(cells, process_grid=process_grid) as solver:
        counted = solver.pencils.traffic
        before = np.array([counted.bytes, counted.messages])
        stepping(solver, 2)()
        sent = solver.team.sum([counted.bytes, counted.messages] - before) / 2 / world().size
    return {"bytes": sent[0], "messages": sent[1]}
