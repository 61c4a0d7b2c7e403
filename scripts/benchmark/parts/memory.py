"""The peak memory of a run, and what `parfrac check` foresees."""

import launching

import parfrac as pf
from benchmark import problems
from benchmark.harness import Bench
from parfrac.case.loading import load_case
from parfrac.planning.plan import make_plan


def measure(bench: Bench) -> None:
    for full, shares in ((256, 4), (512, 3.3))[bench.options.quick :]:
        cells = bench.sized(full)
        with bench.case(cells, 3, 2, 2 * problems.STEP) as path:
            bench.launch(2, [*launching.PARFRAC, "run", path])
            peak, case = pf.open(path.with_suffix("")).summary["peak_memory_bytes"], load_case(path)
        bench.record(
            f"{cells}^3: peak memory a rank, MB",
            peak / 1e6,
            most=shares * 4e-6 * (cells - 1) ** 3 + 200,
        )
        foreseen = make_plan(case.problem, case.settings, 2).peak_bytes
        bench.record(
            f"{cells}^3: error of parfrac check's memory, per cent",
            100 * abs(foreseen / peak - 1),
            most=20,
        )
