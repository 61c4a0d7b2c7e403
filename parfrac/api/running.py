"""The two ways to run a problem from Python."""

import contextlib
import logging
import os
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING

from parfrac.api.progress import ProgressReport
from parfrac.api.results import Result, State
from parfrac.errors import InputError, Stopped, StoppedInPool
from parfrac.parallel import runtime
from parfrac.parallel.team import join_team
from parfrac.planning.settings import Settings
from parfrac.planning.settings_keys import read_settings
from parfrac.problem.equation import Problem
from parfrac.simulation import loop
from parfrac.stepping.solver import set_up

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def solve(
    problem: Problem,
    end: float | str,
    steps: int | None = None,
    *,
    step: float | None = None,
    tolerance: float | None = None,
    start: float | None = None,
    scheme: str = "factored",
    second_level: str | None = None,
    output: str | os.PathLike[str] | None = None,
    every: float | None = None,
    times: Sequence[float] | None = None,
    diagnostics_every: float | None = None,
    probes: Mapping[str, Sequence[float] | Mapping[str, object]] | None = None,
    probes_every: float | None = None,
    writer: str = "auto",
    checkpoint_every: str | float | timedelta | None = None,
    wall_time: str | float | timedelta | None = None,
    resume: bool = False,
    overwrite: bool = False,
    estimate: bool = True,
    check_box: bool = True,
    compress: bool = True,
    skip: bool = True,
    precision: str = "double",
    allow_unstable: bool = False,
    process_grid: str | Sequence[int] | None = None,
    comm: "Intracomm | None" = None,
    progress: bool | Callable[[int, int], object] | None = None,
) -> Result:
    """Solve a problem from its start to `end`. Under MPI, all ranks make the same call.

    Args:
        problem: what to solve.
        end: the last time, or "steady" for the steady state of a linear problem, with no steps.
            Its terms must not change in time, nor its coefficients from line to line.
        steps, step: how many steps there are, or how long one is.
        tolerance: in place of those, the relative time error that the final field may have.
        start: the time of the initial field; by default 0.
        scheme: "factored", "exponential", "douglas", "peaceman-rachford", "douglas-ii",
            "fractional-step" or "fractional-step-ii". Coefficients that vary from line to line or
            in time need "factored".
        second_level: how a two-step scheme starts: "douglas" or "exact".
        output: the directory to write. Without it nothing is written.
        every: the model time between snapshots. By default there are the first and the last.
        times: in place of `every`, the times of the snapshots, which need not fall on steps.
        diagnostics_every: the model time between rows of diagnostics.
        probes: positions by name, at which u is recorded. With `{"position": ..., "flux": True}`
            it is the flux-averaged value.
        probes_every: the model time between the probes' values, which need not fall on steps.
        writer: "auto", "mpio" or "serial".
        checkpoint_every: the wall time between checkpoints: seconds, or text like "30m".
        wall_time: stop with a checkpoint before this much wall time has passed.
        resume: continue the run in `output`, or start it.
        overwrite: replace earlier results in `output`.
        estimate: whether the run ends with an estimate of its error.
        check_box: whether the estimate also tries a wider box; False if absorbing ends are real.
        compress: whether line solves may compress a matrix or fit its tails, to about 1e-9.
        skip: whether a linear run may go from one output to the next at once.
        precision: "double", or "single" for steps in 32 bits.
        allow_unstable: run a scheme and step that are refused as unstable.
        process_grid: how to lay the ranks out, as (2, 3) or "2x3".
        comm: the ranks that share the run; by default, all. With `MPI.COMM_SELF`, each rank
            solves a problem of its own.
        progress: True for a bar, or a callable `f(done, total)` to be called on the first rank.

    Raises:
        InputError: before anything is written.
        RunError: if the run fails.
        Stopped: after a checkpoint, for a signal or the wall time.

    Example:
        >>> x = pf.Axis((-20, 20), cells=200, order=1.6, riesz=0.5, boundary="reflecting")
        >>> result = pf.solve(pf.Problem(x, "exp(-x^2)"), end=2, steps=40, probes={"well": [3]})
        >>> result.gather().shape, round(result.summary["mass"], 4)
        ((201,), 1.7725)
    """
    given = {key: value for key, value in locals().items() if key not in _NOT_SETTINGS}
    return result_of(problem, read_settings(given, problem), comm, progress)


def result_of(
    problem: Problem,
    settings: Settings,
    comm: "Intracomm | None",
    progress: bool | loop.Progress | None,
    case_text: str | None = None,
) -> Result:
    """Run for a script, which may be a worker in a pool."""
    try:
        return Result(run(problem, settings, comm, progress, case_text), comm or runtime.world())
    except Stopped as stop:  # uncaught, it ends the program without a word
        if (comm or runtime.world()).rank == 0:
            logging.getLogger("parfrac").warning("parfrac: %s; continue with resume=True", stop)
        # SIGTERM is how a pool ends its workers.
        if _is_pool_worker() and stop.reason != "SIGTERM":
            raise StoppedInPool(stop.reason, stop.step, stop.time) from None
        raise


def run(
    problem: Problem,
    settings: Settings,
    comm: "Intracomm | None",
    progress: bool | loop.Progress | None,
    case_text: str | None,
    started: float | None = None,
) -> loop.Outcome:
    """The time loop, with a bar if `progress` is True."""
    if progress is True:
        with contextlib.closing(ProgressReport(counts_steps=not settings.tolerance)) as report:
            return loop.run(problem, settings, comm, report, case_text, started)
    if progress and not callable(progress):
        raise InputError("give True for a bar, or a callable f(done, total)", "progress")
    return loop.run(problem, settings, comm, progress or None, case_text, started)


def _is_pool_worker() -> bool:
    worker = getattr(sys.modules.get("multiprocessing.pool"), "worker", None)
    return worker is not None and any(
        frame.f_code is worker.__code__ for frame, _ in traceback.walk_stack(None)
    )


def iterate(
    problem: Problem,
    end: float | str,
    steps: int | None = None,
    *,
    step: float | None = None,
    tolerance: float | None = None,
    start: float | None = None,
    scheme: str = "factored",
    second_level: str | None = None,
    every: float | None = None,
    times: Sequence[float] | None = None,
    compress: bool = True,
    skip: bool = True,
    precision: str = "double",
    allow_unstable: bool = False,
    process_grid: str | Sequence[int] | None = None,
    comm: "Intracomm | None" = None,
) -> Iterator[State]:
    """Yield the state at the start and after each step, or less often with `every` or `times`.

    The last state is that at the end. Nothing is written, and a state's field lasts until the
    next state is asked for.

    Args:
        problem, end, steps, step, tolerance, start, scheme, second_level: as for `solve`.
        every: the model time between states.
        times: in place of `every`, the times of the states.
        compress, skip, precision, allow_unstable, process_grid, comm: as for `solve`.

    Example:
        >>> problem = pf.Problem(pf.Axis((0, 1), 50, 2, riesz=1), initial="sin(pi*x)")
        >>> for state in pf.iterate(problem, end=0.2, steps=20, every=0.1):
        ...     print(state.time, state.gather().max().round(2))
        0.0 1.0
        0.1 0.37
        0.2 0.14
    """
    given = {key: value for key, value in locals().items() if key not in _NOT_SETTINGS}
    return _states(problem, read_settings(given, problem), comm)


_NOT_SETTINGS = ("problem", "comm", "progress")


def _states(problem: Problem, settings: Settings, comm: "Intracomm | None") -> Iterator[State]:
    with join_team(comm) as team, set_up(problem, settings, team) as solver:
        while True:
            yield (state := State(solver, comm or runtime.world()))
            if solver.is_finished:
                return
            state._expire()
            upcoming = settings.next_snapshot(solver.position)
            is_thinned = bool(settings.every or settings.times)
            solver.advance(upcoming if is_thinned else solver.position + 1)
            while is_thinned and solver.position < upcoming:
                solver.advance(upcoming)
