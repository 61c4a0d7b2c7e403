"""Other schemes, one rank and other programs, against a `factored` step."""

import contextlib
from typing import Any

from benchmark import rivals
from benchmark.harness import Bench
from benchmark.workers import checked_solver, dgemm, in_turns, stepping
from parfrac.medium.filling import fill
from parfrac.parallel import runtime
from parfrac.parallel.runtime import world


def measure(bench: Bench) -> None:
    cells = bench.sized(256)
    seconds = bench.worker(_variants, cells=cells, rounds=bench.rounds(5), gemm=bench.sized(2048))
    step, grid = seconds["factored"], f"{cells}^3"
    bench.record(f"{grid}: douglas, in factored steps", seconds["douglas"] / step, most=1.7)
    bench.record(f"{grid}: douglas-ii, in factored steps", seconds["douglas-ii"] / step, most=2.5)
    bench.record(f"{grid}: exponential, in factored steps", seconds["exponential"] / step)
    bench.record(f"{grid}: without compression, in factored steps", seconds["dense"] / step)
    opaque = (seconds["opaque"] - seconds["evaluation"]) / step
    bench.record(
        f"{grid}: a source that does not separate, less its evaluation, in steps", opaque, most=2.1
    )
    gain, possible = seconds["one rank"] / step, 2 * seconds["gemm alone"] / seconds["gemm"]
    bench.record(f"{grid}: speed of two ranks against one", gain)
    bench.record("DGEMM's own speed on two cores against one", possible)
    bench.record(f"{grid}: the gain from a second rank, over DGEMM's", gain / possible, 0.95)
    bench.record(
        f"{grid}: speed against the lu_solve baseline",
        rivals.lu_solve_step(cells, bench.rounds(3)) / step,
        4,
    )
    if bench.options.kronpack:
        theirs = rivals.kronpack_step(bench.options.kronpack, cells, bench.rounds(9))
        bench.record(f"{grid}: speed against KronPACK's tucker", theirs / step, 2)


def _variants(cells: int, rounds: int, gemm: int) -> dict[str, float]:
    """The seconds of a step of each kind."""
    options: dict[str, dict[str, Any]] = {
        "factored": {},
        **{name: {"scheme": name} for name in ("douglas", "douglas-ii", "exponential")},
        "dense": {"compress": False},
        "opaque": {"opaque": True},
    }
    with contextlib.ExitStack() as stack:
        solvers = {
            name: stack.enter_context(checked_solver(cells, **o)) for name, o in options.items()
        }
        actions = {name: stepping(solver, 2) for name, solver in solvers.items()}
        actions["one rank"] = actions["gemm alone"] = lambda: None
        actions["gemm"] = dgemm(gemm)
        if world().rank == 0:
            alone = stack.enter_context(checked_solver(cells, comm=runtime.mpi().COMM_SELF))
            actions |= {"one rank": stepping(alone, 2), "gemm alone": actions["gemm"]}
        opaque = solvers["opaque"]
        spare, problem = opaque.pencils.zeros(), opaque.problem
        actions["evaluation"] = lambda: [
            fill(problem, opaque.pencils, spare, problem.source) for _ in "12"
        ]
        return {name: seconds / 2 for name, seconds in in_turns(actions, rounds).items()}
