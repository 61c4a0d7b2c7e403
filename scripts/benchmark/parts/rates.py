"""The cost of a step, as a share of DGEMM's rate."""

from typing import Any

from benchmark.harness import Bench
from benchmark.workers import checked_solver, dgemm, in_turns, stepping
from parfrac.parallel.runtime import world


def measure(bench: Bench) -> None:
    targets = {
        (128, 3, None): bench.by_cpu(100, 80),
        (256, 3, None): bench.by_cpu(180, 130),
        (512, 3, None): bench.by_cpu(330, 240),
        (256, 3, 1): bench.by_cpu(240, 150),
        (2048, 2, None): 300,
    }
    for (full, dimension, ranks), least in targets.items():
        cells = bench.sized(full)
        measured = step_rate(bench, cells, dimension, ranks, forced=not ranks)
        grid = f"{cells}^{dimension}" + ", one core, no source" * bool(ranks)
        bench.record(f"{grid}: seconds a step", measured["step"])
        bench.record(f"{grid}: DGEMM, Gflop/s", measured["gemm_rate"] / 1e9)
        bench.record(
            f"{grid}: per cent of the DGEMM rate",
            100 * measured["rate"] / measured["gemm_rate"],
            least,
        )


def step_rate(
    bench: Bench, cells: int, dimension: int = 3, ranks: int | None = None, forced: bool = True
) -> dict[str, Any]:
    points = cells**dimension / (ranks or 2)
    steps = 2 * max(1, min(50, round(4e6 / points)))
    rounds = bench.rounds(3 if points > 2e7 else 7)
    return bench.worker(
        _rate,
        ranks,
        cells=cells,
        dimension=dimension,
        forced=forced,
        rounds=rounds,
        steps=steps,
        gemm=bench.sized(2048),
    )


def _rate(
    cells: int, dimension: int, forced: bool, rounds: int, steps: int, gemm: int
) -> dict[str, Any]:
    """`steps` is even, since a step from either end layout costs differently."""
    with checked_solver(cells, dimension, forced=forced) as solver:
        actions = {"gemm": dgemm(gemm), "step": stepping(solver, steps)}
        times = in_turns(actions, rounds)
    flops = 2 * dimension * (cells - 1) ** (dimension + 1)
    return {
        "step": times["step"] / steps,
        "rate": flops * steps / times["step"],
        "gemm_rate": world().size * 2 * gemm**3 / times["gemm"],
        "process_grid": solver.pencils.decomposition.process_grid,
    }
