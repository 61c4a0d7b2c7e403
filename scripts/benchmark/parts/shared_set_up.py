"""The memory that a node's ranks take to set up. It needs Linux.

`python -m benchmark.parts.shared_set_up run CELLS` is a rank, and `watch PID...` watches them all.
"""

import os
import select
import subprocess
import sys
from pathlib import Path

from benchmark.harness import Bench

COMMAND = [sys.executable, "-m", "benchmark.parts.shared_set_up"]


def measure(bench: Bench) -> None:
    """The peak beyond the imports on 4 ranks of a node, against 1 rank."""
    cells, ranks = bench.sized(4096), 2 if bench.options.quick else 4
    one, many = (float(bench.launch(n, [*COMMAND, "run", cells]).split()[-1]) for n in (1, ranks))
    bench.record(f"{cells}^2: set-up memory on 1 rank, MB", one / 1e6)
    bench.record(
        f"{cells}^2: set-up memory, summed over {ranks} ranks, against 1", many / one, most=1.5
    )


def _run(cells: int) -> None:
    """Set up under watch; then check a step against a line solved without any matrix."""
    import numpy as np
    import scipy.linalg  # noqa: F401 - the imports do not count

    from benchmark import problems
    from parfrac.lines import long_lines
    from parfrac.parallel.team import join_team
    from parfrac.planning.settings_keys import read_settings
    from parfrac.problem.equation import Problem
    from parfrac.stepping.solver import set_up

    problem = Problem(problems.plume(cells, 2).axes, problems.formulas(2)["initial"])
    options = {"end": 1000 * problems.STEP, "steps": 1000, "skip": False, "estimate": False}
    with join_team() as team:
        pids, watcher = team.everyones(str(os.getpid())), None
        if team.is_root:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            watcher = subprocess.Popen([*COMMAND, "watch", *pids], **pipes)
            watcher.stdout.readline()
        team.agree()
        with set_up(problem, read_settings(options, problem), team) as solver:
            team.agree()
            peak = watcher.communicate()[0] if watcher else ""
            solver.advance(1)
            axis = problem.axes[0]
            line = problems.initial_profile(axis.points)[:, None]
            long_lines.resolvent(axis, problems.STEP).affine(2, -1).apply(line.copy(), line)
            gap = problems.largest_gap(solver.u.values, solver.u.box, np.ones(1), line.T)
            problems.require(float(team.max(gap)), 1e-10, "a step with shared matrices")
    print(peak, end="")


def _watch(pids: list[str]) -> None:
    """Print how far the processes' memory rose before the input closed; shared pages count once."""

    def held() -> int:
        reports = (Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in pids)
        return 1024 * sum(int(report.partition("Pss:")[2].split()[0]) for report in reports)

    before = peak = held()
    print(flush=True)
    while not select.select([sys.stdin], [], [], 0.02)[0]:
        peak = max(peak, held())
    print(max(peak, held()) - before)


if __name__ == "__main__":
    if sys.argv[1] == "run":
        _run(int(sys.argv[2]))
    else:
        _watch(sys.argv[2:])
