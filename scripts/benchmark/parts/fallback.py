"""What steps cost without the compiled loops."""

import contextlib
from collections.abc import Callable
from contextlib import AbstractContextManager

from benchmark import media
from benchmark.harness import Bench
from benchmark.workers import checked_solver, in_turns, stepping
from parfrac.overrides import overriding
from parfrac.stepping.solver import Solver


def measure(bench: Bench) -> None:
    cells = bench.sized(256)
    ratio = bench.worker(_uniform, cells=cells, rounds=bench.rounds(3))
    bench.record(f"{cells}^3: a uniform step by NumPy, in compiled steps", ratio)
    cells = bench.sized(64)
    with media.saved(cells, bench.options.json) as directory:
        ratio = bench.worker(_log_normal, cells=cells, directory=directory, rounds=bench.rounds(3))
    bench.record(f"{cells}^3: a two-sided log-normal step by NumPy, in compiled steps", ratio)


def _uniform(cells: int, rounds: int) -> float:
    return _ratio(lambda: checked_solver(cells), rounds)


def _log_normal(cells: int, directory: str, rounds: int) -> float:
    problem = media.log_normal(cells, directory)
    return _ratio(lambda: media.solver(problem), rounds, lambda made: media.check(made, problem))


def _ratio(
    make: Callable[[], AbstractContextManager[Solver]],
    rounds: int,
    check: Callable[[Solver], None] = lambda _: None,
) -> float:
    with contextlib.ExitStack() as stack:
        compiled = stack.enter_context(make())
        with overriding(avoids_compiled=True):
            plain = stack.enter_context(make())
        by_numpy = overriding(avoids_compiled=True)(stepping(plain, 2))
        seconds = in_turns({"compiled": stepping(compiled, 2), "NumPy": by_numpy}, rounds)
        check(compiled)
        check(plain)
    return seconds["NumPy"] / seconds["compiled"]
