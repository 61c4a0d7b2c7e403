"""Restarted GMRES (Saad and Schultz) for vectors that are spread over the ranks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parfrac.arrays import Array
from parfrac.parallel.team import Team

# Of the solution's size: the error that is wanted, and one that will do if round-off prevents it.
_WANTED, _ALLOWED = 1e-11, 1e-6
# A cycle ends at this gain, since the line solves inside it may be iterations themselves.
_GAIN_OF_A_CYCLE = 1e-8
# A solution so much larger than the first estimate may be one that drifts off, so it earns no
# looser a tolerance.
_LARGEST_SOLUTION = 1e4
_MOST_ITERATIONS = 3000


class Solution(NamedTuple):
    values: Array
    iterations: int
    has_converged: bool


def gmres(
    team: Team,
    apply_matrix: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right: Array,
    length: int,
    least_size: float = 0.0,
) -> Solution:
    """Solve from 0, with at most `length` vectors in a cycle. All ranks must call it together.

    The preconditioner stands on the left and is close to the inverse, so the residual that is
    minimised is close to the error, in soft regions as in stiff ones.
    """
    solution, residual, iterations = np.zeros_like(right), precondition(right), 0
    first = error = norm(team, residual)
    size = least_size or first
    while error > _WANTED * size and iterations < _MOST_ITERATIONS:
        enough = max(_WANTED * size / 2, _GAIN_OF_A_CYCLE * error)
        step, count = _cycle(
            team, lambda v: precondition(apply_matrix(v)), residual, enough, length
        )
        solution += step
        iterations += count
        residual = precondition(right - apply_matrix(solution))
        before, error = error, norm(team, residual)
        size = max(least_size, min(norm(team, solution), _LARGEST_SOLUTION * first))
        if not error < (0.1 if error <= _ALLOWED * size and count < length else 0.95) * before:
            break
    return Solution(solution, iterations, error <= _ALLOWED * size)


def norm(team: Team, vector: Array) -> float:
    return float(np.sqrt(team.sum(np.vdot(vector, vector))))


def _cycle(
    team: Team, operator: Callable[[Array], Array], residual: Array, enough: float, length: int
) -> tuple[Array, int]:
    """The best correction in a Krylov space, and that space's size."""
    basis, hessenberg = np.empty((length + 1, residual.size)), np.zeros((length + 1, length))
    target = np.zeros(length + 1)
    target[0] = norm(team, residual)
    basis[0] = residual.ravel() / target[0]
    for count in range(1, length + 1):
        vector = operator(basis[count - 1].reshape(residual.shape)).ravel()
        for _ in range(2):  # Gram and Schmidt twice, for one reduction each
            overlaps = team.sum(basis[:count] @ vector)
            vector -= overlaps @ basis[:count]
            hessenberg[:count, count - 1] += overlaps
        hessenberg[count, count - 1] = rest = norm(team, vector)
        if not np.isfinite(rest):
            return np.zeros_like(residual), count
        small, wanted = hessenberg[: count + 1, :count], target[: count + 1]
        weights = np.linalg.lstsq(small, wanted, rcond=None)[0]
        is_spent = rest <= 1e-14 * np.abs(small).max()
        if team.agree(is_spent or np.linalg.norm(wanted - small @ weights) <= enough)[0]:
            break
        basis[count] = vector / rest
    return (weights @ basis[:count]).reshape(residual.shape), count
