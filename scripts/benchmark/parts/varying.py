"""Steps in layers and in a log-normal medium, against uniform ones and against LU solves."""

import contextlib
import resource
from collections.abc import Iterator

import numpy as np
import scipy.linalg

import parfrac as pf
from benchmark import media, problems
from benchmark.harness import Bench
from benchmark.workers import EVERY_STEP, in_turns, stepping
from parfrac.parallel.runtime import world
from parfrac.parallel.team import join_team
from parfrac.planning.settings_keys import read_settings
from parfrac.stepping.solver import Solver, set_up

# So many of the lines are solved by LU; the time is scaled to all of a rank's, in five stages.
_LINES_BY_LU, _STAGES = 256, 5
# The dispersion and the velocity of each axis.
_COEFFICIENTS = 6


def measure(bench: Bench) -> None:
    cells = bench.sized(128)
    name = f"{cells}^3:"
    seconds = bench.worker(_layers, cells=cells, rounds=bench.rounds(15))
    bench.record(
        f"{name} layers, in uniform steps", seconds["layers"] / seconds["uniform"], most=1.5
    )
    with media.saved(cells, bench.options.json) as directory:
        for dispersion, most in zip(media.DISPERSIONS, (25, 100), strict=True):
            found = bench.worker(
                _log_normal,
                cells=cells,
                directory=directory,
                dispersion=dispersion,
                rounds=bench.rounds(3),
            )
            medium = f"{name} log-normal, step d / h^a = {dispersion}"
            bench.record(
                f"{medium}, in uniform steps", found["varying"] / found["uniform"], most=most
            )
            least = 10 if dispersion == 1 else None
            bench.record(
                f"{medium}, times as fast as LU", found["LU"] / found["varying"], least=least
            )
            bench.record(f"{medium}, shares beyond the coefficients", found["shares"], most=8)
            bench.record(f"{medium}, error of check's memory, per cent", found["error"], most=20)


@contextlib.contextmanager
def _solver(problem: pf.Problem) -> Iterator[Solver]:
    settings = read_settings(EVERY_STEP | {"end": 10**6, "steps": 10**6}, problem)
    with join_team() as team, set_up(problem, settings, team) as solver:
        yield solver
        lowest, highest = team.max([-solver.u.values.min(), solver.u.values.max()])
        problems.require(max(lowest, highest - 1), 0.5, "the range of a field in a varying medium")


def _layers(cells: int, rounds: int) -> dict[str, float]:
    with _solver(media.uniform(cells)) as plain, _solver(media.layered(cells)) as layered:
        return in_turns({"uniform": stepping(plain, 4), "layers": stepping(layered, 4)}, rounds)


def _log_normal(cells: int, directory: str, dispersion: float, rounds: int) -> dict[str, float]:
    def peak() -> float:
        return 1024.0 * max(world().allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss))

    with _solver(media.layered(8)) as small:  # which loads the libraries
        stepping(small, 1)()
    problem, before = media.log_normal(cells, directory, dispersion), peak()
    with _solver(problem) as solver:
        stepping(solver, 1)()
        shares = (peak() - before) / 8 / solver.plan.decomposition.share() - _COEFFICIENTS
        error = 100 * abs(solver.plan.peak_bytes / peak() - 1)
        matrix, d, v = media.line_parts(problem, 0)
        d, v = (each.reshape(cells, -1)[:, :_LINES_BY_LU].T.copy() for each in (d, v))
        mean, right = (
            (np.eye(cells, cells - 1) + np.eye(cells, cells - 1, -1)) / 2,
            np.ones(cells - 1),
        )

        def by_lu() -> None:
            for spreading, flow in zip(d[..., None] / 4, v[..., None] / 4, strict=True):
                system = np.diff(flow * mean - spreading * matrix, axis=0)
                system.flat[::cells] += 1
                factors = scipy.linalg.lu_factor(system.T, overwrite_a=True, check_finite=False)
                scipy.linalg.lu_solve(factors, right, trans=1, check_finite=False)

        with _solver(media.uniform(cells)) as plain:
            actions = {"uniform": stepping(plain, 20), "varying": stepping(solver, 1), "LU": by_lu}
            seconds = in_turns(actions, rounds)
    seconds["uniform"] /= 20
    seconds["LU"] *= _STAGES * (cells - 1) ** 2 / world().size / len(d)
    return seconds | {"shares": shares, "error": error}
