"""A whole fit of a 3D plume to six wells, against ten steps of the same grid."""

import numpy as np

import parfrac as pf
from benchmark import problems
from benchmark.harness import Bench
from benchmark.workers import EVERY_STEP, in_turns, stepping
from parfrac.parallel.team import join_team
from parfrac.planning.settings_keys import read_settings
from parfrac.stepping.solver import set_up

TRUTH, GUESS = {"a": 1.6, "D": 0.4, "v": 0.5}, {"a": 1.8, "D": 0.8, "v": 0.3}
BOUNDS = {"a": [1.05, 2], "D": [0, 10], "v": [0, 5]}
WELLS = np.array([[20, 0, 0], [20, 3, 1], [40, 0, -1], [40, -5, 0], [70, 2, 0], [70, 6, 2]])
TIMES = np.linspace(5, 200, 40)


def measure(bench: Bench) -> None:
    cells = bench.sized(200)
    seconds = bench.worker(_fit, cells=cells, rounds=bench.rounds(3))
    what = f"{2 * cells} x {cells} x {cells}: a fit of order, dispersion and velocity to six wells"
    bench.record(f"{what}, seconds", seconds["fit"])
    bench.record(f"{what}, in steps", 10 * seconds["fit"] / seconds["ten steps"], most=10)


def _fit(cells: int, rounds: int) -> dict[str, float]:
    """With its four starts and both of its checks. The data have 5 % of noise."""

    def plume(a: float, D: float, v: float) -> pf.Problem:
        x = pf.Axis((-30, 170), 2 * cells, a, d_left=D, velocity=v)
        y = pf.Axis((-40, 40), cells, 1.8, riesz=0.1)
        z = pf.Axis((-15, 15), cells, 1.9, riesz=0.02)
        return pf.Problem([x, y, z], {"position": [0, 0, 0], "mass": 1000})

    exact = pf.sample(plume(**TRUTH), TIMES, WELLS, estimate=False).ravel()
    sigma = 0.05 * np.abs(exact) + 1e-4 * exact.max()
    noise = sigma * np.random.default_rng(0).standard_normal(exact.shape)
    data = dict(zip("xyz", np.tile(WELLS.T, len(TIMES)), strict=True))
    data |= {"time": np.repeat(TIMES, len(WELLS)), "value": exact + noise, "uncertainty": sigma}

    def fit() -> None:
        found = pf.fit(plume, data, BOUNDS, parameters=GUESS, starts=4 if rounds > 1 else 1)
        for name, value in TRUTH.items():
            gap = abs(found.parameters[name] - value) / found.standard_errors[name]
            problems.require(gap, 4, f"the fitted {name}, in standard errors")

    problem = plume(**TRUTH)
    settings = read_settings(EVERY_STEP | {"end": 200, "steps": 1000}, problem)
    with join_team() as team, set_up(problem, settings, team) as solver:
        return in_turns({"ten steps": stepping(solver, 10), "fit": fit}, rounds)
