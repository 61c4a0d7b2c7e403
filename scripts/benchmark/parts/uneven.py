"""Steps on uneven nodes, and a far tail with open ends against a uniform absorbing box."""

import math
import statistics
from typing import Any

import numpy as np
import scipy.integrate

import parfrac as pf
from benchmark import problems
from benchmark.harness import Bench
from benchmark.workers import EVERY_STEP, in_turns
from parfrac.arrays import Array

ORDER, END, STEPS, REACH = 1.6, 1, 16, 30
CLUSTER = {"at": [0], "ratio": 8}
# Where the tail is read, on the x axis.
TAIL = (15, 21, 27)


def measure(bench: Bench) -> None:
    cells = bench.sized(128)
    media = (("uniform", 0.5, 1.5), ("varying", "exp(sin((x + y + z) / 3)) / 2", 2))
    for name, riesz, most in media:
        ratio = bench.worker(_steps, cells=cells, riesz=riesz, rounds=bench.rounds(3))
        bench.record(f"{cells}^3, {name}: a step on uneven nodes, in even steps", ratio, most=most)
    error = 0.3 if bench.options.quick else 0.01
    boxes = [{"range": [-REACH * k, REACH * k]} for k in (1, 1.1, 1.5)]
    opened = [{"range": [-REACH, REACH], "boundary": "open", "cluster": CLUSTER}]
    axes = {"absorbing": _coarsest(boxes, error), "open": _coarsest(opened, error)}
    seconds = bench.worker(_race, axes=axes, error=error, rounds=bench.rounds(3))
    label = f"a far tail to {error:.0%}"
    for name, axis in axes.items():
        bench.record(f"{label}, {name}, {axis['cells']}^3: seconds", seconds[name])
    bench.record(f"{label}: open, times as fast", seconds["absorbing"] / seconds["open"], 20)


def _steps(cells: int, riesz: float | str, rounds: int) -> float:
    """The two grids must agree at their centre, to the error of their cells."""
    initial = " * ".join(f"cos(pi * {name} / 20)^2" for name in "xyz")
    centres, taken = [], {"even": [], "uneven": []}
    for _ in range(rounds):
        for name, keys in (("even", {}), ("uneven", {"cluster": CLUSTER})):
            axis = pf.Axis((-10, 10), cells, ORDER, riesz=riesz, velocity=0.5, form="flux", **keys)
            problem = pf.Problem([axis] * 3, initial)
            result = pf.solve(problem, END, STEPS, probes={"centre": [0] * 3}, **EVERY_STEP)
            taken[name].append(result.summary["seconds"]["steps"])
            centres.append(result.diagnostics["centre"][-1])
    problems.require(np.ptp(centres), 20 / cells**2, "a run on uneven nodes")
    return statistics.median(taken["uneven"]) / statistics.median(taken["even"])


def _plume(axis: dict[str, Any], dimension: int, places: tuple[int, ...]) -> Array:
    """Its values on the x axis at the end."""
    initial = " * ".join(f"exp(-{name}^2)" for name in "xyz"[:dimension])
    problem = pf.Problem([pf.Axis(order=ORDER, riesz=1, **axis)] * dimension, initial)
    probes = {f"at{x}": [x, 0, 0][:dimension] for x in places}
    result = pf.solve(problem, END, STEPS, estimate=False, probes=probes, diagnostics_every=END)
    return np.array([result.diagnostics[name][-1] for name in probes])


def _error(tail: Array) -> float:
    """Relative to the Fourier integral in free space."""

    def spectrum(k: float) -> float:
        return math.exp(-(k**2) / 4 - END * k**ORDER) / math.sqrt(math.pi)

    centre, *exact = (
        scipy.integrate.quad(spectrum, 0, 14, weight="cos", wvar=x)[0] for x in (0, *TAIL)
    )
    return float(np.abs(tail / exact / centre**2 - 1).max())


def _coarsest(candidates: list[dict[str, Any]], error: float) -> dict[str, Any]:
    """The axis with the fewest cells that will do. The plume is a product, so 1D runs tell."""
    for cells in (2 * round(8 * 1.07**k) for k in range(52)):
        for axis in (keys | {"cells": cells} for keys in candidates):
            centre, *tail = _plume(axis, 1, (0, *TAIL))
            if _error(np.array(tail) * centre**2) <= error:
                return axis
    raise SystemExit(f"no grid of up to {cells} cells has its tail right to {error:.0%}")


def _race(axes: dict[str, Any], error: float, rounds: int) -> dict[str, float]:
    """The seconds of whole solves."""
    tails = {}
    actions = {n: lambda n=n: tails.update({n: _plume(axes[n], 3, TAIL)}) for n in axes}
    seconds = in_turns(actions, rounds)
    for name, tail in tails.items():
        problems.require(_error(tail), error, f"the tail with {name} ends")
    return seconds
