"""The memory that a node's ranks take to set up dense matrices, which they share."""

import numpy as np
import scipy.linalg  # noqa: F401 - the imports do not count

from benchmark import problems
from benchmark.harness import Bench
from benchmark.watch import memory_rise
from benchmark.workers import EVERY_STEP
from parfrac.lines import long_lines
from parfrac.overrides import overriding
from parfrac.parallel.team import join_team
from parfrac.planning.settings_keys import read_settings
from parfrac.stepping.solver import set_up


def measure(bench: Bench) -> None:
    """The peak beyond the imports on 4 ranks of a node, against 1 rank."""
    cells, ranks = bench.sized(4096), 2 if bench.options.quick else 4
    one, many = (bench.worker(_set_up, n, cells=cells) for n in (1, ranks))
    bench.record(f"{cells}^2: set-up memory on 1 rank, MB", one / 1e6)
    label = f"{cells}^2: set-up memory, summed over {ranks} ranks, against 1"
    bench.record(label, many / max(one, 1), most=1.5)


def _set_up(cells: int) -> int:
    """Set up under watch; then check a step against a line solved without any matrix."""
    problem = problems.plume(cells, 2, forced=False)
    settings = read_settings(EVERY_STEP | {"end": 1000 * problems.STEP, "steps": 1000}, problem)
    # The recurrence has no matrices to share.
    with overriding(avoids_compiled=True), join_team() as team:
        rise = memory_rise(team)
        with set_up(problem, settings, team) as solver:
            peak = rise()
            solver.advance(1)
            axis = problem.axes[0]
            line = problems.initial_profile(axis.points)[:, None]
            long_lines.resolvent(axis, problems.STEP).affine(2, -1).apply(line.copy(), line)
            gap = problems.largest_gap(solver.u.values, solver.u.box, np.ones(1), line.T)
            problems.require(float(team.max(gap)), 1e-10, "a step with shared matrices")
    return peak
