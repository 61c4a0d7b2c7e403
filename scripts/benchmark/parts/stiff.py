"""A small system with fast reactions, against SciPy's BDF at the same error."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import parfrac as pf
from benchmark import problems
from benchmark.harness import Bench
from parfrac.arrays import Array
from parfrac.lines.dense import line_matrix

CELLS, END, RATE, ERROR = 200, 1, 100, 0.01
# Two plumes react where they mix, and their product decays by Monod kinetics.
MIXING, MONOD = f"{RATE} * a * b", "c / (1 + c)"
SPECIES = {
    "a": {"initial": "exp(-(x - 6)^2)", "reaction": f"-{MIXING}"},
    "b": {"initial": "exp(-(x - 9)^2)", "reaction": f"-{MIXING}"},
    "c": {"reaction": f"{MIXING} - {MONOD}"},
    "d": {"reaction": MONOD},
}


def measure(bench: Bench) -> None:
    found = bench.worker(_race, 1, end=0.02 if bench.options.quick else END)
    label = f"four species, {CELLS} cells, to an error of {found['error']:.1e}"
    bench.record(f"{label}: seconds", found["parfrac"])
    bench.record(f"{label}: time against BDF", found["parfrac"] / found["BDF"], most=1)


def _race(end: float) -> dict[str, float]:
    """parfrac takes the fewest steps that reach ERROR, and BDF the loosest tolerance as good."""
    axis = pf.Axis(cells=CELLS, **problems.AXIS)
    exact = _bdf(axis, end, 1e-5)
    _steps(axis, 1e-3, 1)  # loads the libraries

    def first(solve: Callable[..., Array], efforts: list[Any], most: float) -> tuple[float, float]:
        """The seconds and the error of the first run that is good enough."""
        for effort in efforts:
            began = time.perf_counter()
            fields = solve(axis, end, effort)
            seconds = time.perf_counter() - began
            if (error := (np.abs(fields - exact).max(axis=1) / exact.max(axis=1)).max()) <= most:
                break
        problems.require(error, most, "the stiff system")
        return seconds, error

    ours, error = first(_steps, [math.ceil(10 * end) * 2**k for k in range(7)], ERROR)
    theirs, _ = first(_bdf, [3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4], error)
    return {"parfrac": ours, "BDF": theirs, "error": error}


def _steps(axis: pf.Axis, end: float, steps: int) -> Array:
    result = pf.solve(pf.Problem(axis, species=SPECIES), end, steps, estimate=False)
    return np.array([result.gather(species=name)[1:-1] for name in SPECIES])


def _bdf(axis: pf.Axis, end: float, tolerance: float) -> Array:
    """On the same matrix, with the exact Jacobian."""
    matrix, x = line_matrix(axis), axis.points
    transport = np.kron(np.eye(4), matrix)
    mixed, decayed = np.array([[-1], [-1], [1], [0]]), np.array([[0], [0], [-1], [1]])

    def rates(_: float, flat: Array) -> Array:
        a, b, c, _ = fields = flat.reshape(4, -1)
        return (fields @ matrix.T + mixed * RATE * a * b + decayed * c / (1 + c)).ravel()

    def jacobian(_: float, flat: Array) -> Array:
        a, b, c, _ = flat.reshape(4, -1)
        whole, nodes = transport.copy().reshape(4, len(x), 4, len(x)), np.arange(len(x))
        slopes = mixed * RATE * b, mixed * RATE * a, decayed / (1 + c) ** 2
        whole[:, nodes, :3, nodes] += np.transpose(slopes)
        return whole.reshape(transport.shape)

    start = np.ravel([np.exp(-((x - 6) ** 2)), np.exp(-((x - 9) ** 2)), 0 * x, 0 * x])
    options = {"jac": jacobian, "rtol": tolerance, "atol": tolerance / 1000}
    return solve_ivp(rates, (0, end), start, "BDF", **options).y[:, -1].reshape(4, -1)
