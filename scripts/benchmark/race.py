"""The cheapest grid and step that bring a 3D plume within a given error of free space."""

import itertools

import numpy as np
import scipy.linalg

import parfrac as pf
from benchmark import problems
from parfrac.arrays import Array
from parfrac.operators.line import line_matrix

END = 2.0
AXIS = problems.AXIS | {"range": [3, 16]}


def problem(cells: int, stencil: str) -> pf.Problem:
    return pf.Problem(
        [pf.Axis(cells=cells, stencil=stencil, **AXIS)] * 3, problems.formulas(3)["initial"]
    )


def free_space(x: Array) -> Array:
    """The 1D plume at the end, by the Fourier integral."""
    k, dk = np.linspace(0, 14, 14001, retstep=True)
    symbol = (
        AXIS["d_left"] * (1j * k) ** AXIS["order"] + AXIS["d_right"] * (-1j * k) ** AXIS["order"]
    )
    spectrum = np.exp(-(k**2) / 4 + END * (symbol - 1j * k * AXIS["velocity"]))
    spectrum[0] /= 2
    return (np.exp(1j * np.outer(x - 8, k)) @ spectrum).real * dk / np.sqrt(np.pi)


def best(stencil: str, scheme: str, tolerance: float) -> tuple[int, int]:
    """Cells and steps. The plume is a product of 1D ones, so the search needs no 3D run."""
    found = []
    for cells in itertools.count(16, 4):
        if (found and cells**4 > min(found)[0] / (1 if scheme == "exponential" else 8)) or len(
            found
        ) > 24:
            break
        axis = problem(cells, stencil).axes[0]
        matrix, start, exact = (
            line_matrix(axis),
            problems.initial_profile(axis.points),
            free_space(axis.points),
        )
        if _error(scipy.linalg.expm(END * matrix) @ start, exact) > 1.5 * tolerance:
            continue
        for steps in [1] if scheme == "exponential" else range(1, 120):
            if scheme == "exponential":
                step_matrix = scipy.linalg.expm(END * matrix)
            else:
                half = END / steps / 2 * matrix
                step_matrix = np.linalg.solve(np.eye(len(half)) - half, np.eye(len(half)) + half)
            # Half a per cent is left for the Douglas stages' difference from the factored step.
            if (
                _error(np.linalg.matrix_power(step_matrix, steps) @ start, exact)
                <= 0.995 * tolerance
            ):
                found.append((steps * cells**4, cells, steps))
                break
    return min(found)[1:]


def _error(profile: Array, exact: Array) -> float:
    """Of the 3D product; its largest error lies where the plume is not small."""
    near = np.flatnonzero(exact > 0.2 * exact.max())
    a, b = profile[near], exact[near]
    gap = np.multiply.outer(np.outer(a, a), a) - np.multiply.outer(np.outer(b, b), b)
    return float(np.abs(gap).max() / exact.max() ** 3)
