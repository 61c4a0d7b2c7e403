"""The cheapest grid and step that bring a 3D plume within a given error of free space."""

import itertools
import math

import numpy as np
import scipy.linalg

import parfrac as pf
from benchmark import problems
from parfrac.arrays import Array
from parfrac.lines.dense import line_matrix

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
    """Cells and steps of the least work. The search needs only 1D matrices, and no 3D run."""
    found = []
    for cells in itertools.count(16, 4):
        # A finer grid may take fewer steps, but not once it is a quarter finer than the best.
        if found and cells > 1.25 * min(found)[1]:
            return min(found)[1:]
        if steps := _fewest_steps(problem(cells, stencil).axes[0], scheme, tolerance):
            found.append((steps * cells**4, cells, steps))


def _fewest_steps(axis: pf.Axis, scheme: str, tolerance: float) -> int | None:
    matrix, start = line_matrix(axis), problems.initial_profile(axis.points)
    exact = free_space(axis.points)
    in_space = _error([(1, scipy.linalg.expm(END * matrix) @ start)], exact)
    if scheme == "exponential":
        return 1 if in_space <= tolerance else None
    for steps in range(1, 120) if in_space <= 1.5 * tolerance else ():
        if _error(_douglas(matrix, start, steps), exact) <= tolerance:
            return steps
    return None


def _douglas(matrix: Array, start: Array, steps: int) -> list[tuple[float, Array]]:
    """The stages are Rx Ry Rz - 2 (S A)x (S A)y (S A)z; these are their power's leading terms."""
    identity = np.eye(len(matrix))
    solve = np.linalg.inv(identity - END / steps / 2 * matrix)
    terms = []
    for count in range(min(steps, 3) + 1):
        rest = np.linalg.matrix_power(2 * solve - identity, steps - count)
        terms.append((math.comb(steps, count) * (-2) ** count, rest @ start))
        start = solve @ start - start
    return terms


def _error(terms: list[tuple[float, Array]], exact: Array) -> float:
    """Of a weighted sum of cubes of profiles; it is largest where the plume is not small."""
    near = np.flatnonzero(exact > 0.2 * exact.max())
    weights, profiles = map(np.array, zip(*terms, (-1, exact), strict=True))
    cubes = np.einsum("t,ti,tj,tk->ijk", weights, *[profiles[:, near]] * 3, optimize=True)
    return float(np.abs(cubes).max() / exact.max() ** 3)
