"""Products and solves on lines that are too long for a dense matrix.

A product is by FFTs. A solve is direct, and is checked against that product when it is set up.
On a stiff line it loses digits, as any factorisation does; corrections then win them back.
"""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import scipy  # its submodules load on first use, which keeps refusals quick

from parfrac.arrays import Array, LowRank, pieces
from parfrac.lines import hierarchy
from parfrac.lines.convolutions import BandedConvolution, convolutions_of
from parfrac.lines.matrix_functions import too_long_a_step
from parfrac.lines.stencil import HALO
from parfrac.overrides import OVERRIDES
from parfrac.problem.axis import Axis

# What all solves of a run may err by together, and the range for one, as shares of the largest
# value. The upper end is the round-off of a dense inverse on the longest line that has one.
_RUN_TOLERANCE, _TIGHTEST, _LOOSEST = 1e-8, 1e-13, 1e-10
# What one may err by if corrections no longer help, because the residual is itself round-off.
_LARGEST_NOISE = 1e-9
_MOST_CORRECTIONS = 8
# Beyond this condition number, corrections can be tiny although the solve is wrong.
_WORST_CONDITION = 1e14
_VALUES_AT_ONCE = 1 << 18


class _Map(Protocol):
    """A matrix that is known by what it does."""

    @property
    def entries(self) -> int: ...

    def __call__(self, lines: Array) -> Array:
        """New values for contiguous lines, each a column."""


@dataclass(frozen=True)
class LongProduct:
    """scale M + shift I, for a matrix M that is never formed."""

    matrix: _Map
    scale: float = 1.0
    shift: float = 0.0

    def apply(self, lines: Array, out: Array, plus: LowRank | None = None) -> None:
        """out = (scale M + shift I) lines + left right, along the second to last axis."""
        size, count = lines.shape[-2:]
        for plane in np.ndindex(lines.shape[:-2]):
            at_once = 600 if OVERRIDES.has_tiny_pieces else _VALUES_AT_ONCE
            for (some,) in pieces((slice(0, count),), at_once // size):
                at = (*plane, slice(None), some)
                values = np.ascontiguousarray(lines[at], dtype=float)
                result = self.matrix(values)
                result *= self.scale
                result += self.shift * values
                if plus is not None:
                    right = np.broadcast_to(plus.right, (*lines.shape[:-2], *plus.right.shape[-2:]))
                    result += plus.left @ right[at]
                out[at] = result

    def affine(self, scale: float, shift: float = 0.0) -> "LongProduct":
        """scale times this, plus shift I."""
        return LongProduct(self.matrix, scale * self.scale, scale * self.shift + shift)

    @property
    def entries(self) -> int:
        return self.matrix.entries


def explicit(axis: Axis, step: float) -> LongProduct:
    """I + step L / 2, whose `matrix` is the second term."""
    return LongProduct(_Convolutions(axis, convolutions_of(axis, step / 2)), 1, 1)


def resolvent(axis: Axis, step: float, shift: float = 0.0, uses: int = 1) -> LongProduct:
    """(I - step (L + shift) / 2)^-1 for so many steps, or a refusal if round-off forbids it."""
    parts, diagonal = convolutions_of(axis, -step / 2), 1 - step * shift / 2
    with np.errstate(all="ignore"), _one_thread():
        try:
            factors = hierarchy.factor(axis, parts, diagonal)
        except np.linalg.LinAlgError:
            raise too_long_a_step() from None
        solver = _Solver(factors, _Convolutions(axis, parts), diagonal)
        if axis.conserves_mass:
            spread = factors.solve(np.ones((len(axis.points), 1)))
            solver = replace(solver, mass=LowRank(spread / (axis.widths @ spread), axis.widths))
        tolerance = min(max(_RUN_TOLERANCE / uses, _TIGHTEST), _LOOSEST)
        corrections = _corrections_needed(solver, parts, tolerance)
    return LongProduct(replace(solver, corrections=corrections))


def kept_entries(axis: Axis) -> float:
    """About how many numbers a resolvent holds."""
    return hierarchy.typical_entries(axis) + 16 * len(axis.points)


def scratch_entries(axis: Axis, values: int) -> float:
    """About how many numbers it takes to solve lines of so many values in all."""
    return 14 * max(len(axis.points), min(values, _VALUES_AT_ONCE))


def _one_thread() -> AbstractContextManager[object]:
    """The set-up's matrices are small, and NumPy's and SciPy's threads would fight over them."""
    import scipy.linalg  # noqa: F401 - only a library that is loaded can be limited
    import threadpoolctl  # not sooner, since importing it changes the environment

    limit: AbstractContextManager[object] = threadpoolctl.threadpool_limits(1, "blas")
    return limit


class _Convolutions:
    """The sum of some parts, as a product by FFTs.

    What crosses the faces is found first and differenced afterwards. So round-off only moves mass
    to a neighbour, and is far less harmful than in a product with the matrix' own entries.
    """

    def __init__(self, axis: Axis, parts: Sequence[BandedConvolution]) -> None:
        self.size, self._is_periodic, self._parts = len(axis.points), axis.is_periodic, parts
        spans = [part.targets(slice(0, self.size)) for part in parts]
        # With just the offsets that are read, a line of 2^k cells gets FFTs of 2^(k+1) points.
        kernels = [
            part.kernel[HALO + span.start + 1 : self.size + HALO + span.stop]
            for part, span in zip(parts, spans, strict=True)
            if part.sides
        ]
        self._length = scipy.fft.next_fast_len(max(map(len, kernels), default=1), real=True)
        self._spectra = [scipy.fft.rfft(kernel, self._length)[:, None] for kernel in kernels]

    def __call__(self, lines: Array) -> Array:
        result, rows, spectra = np.zeros_like(lines), slice(0, self.size), iter(self._spectra)
        modes = scipy.fft.rfft(lines, self._length, 0) if self._spectra else None
        for part in self._parts:
            if part.sides:
                sent = scipy.fft.irfft(modes * next(spectra), self._length, 0)[self.size - 1 :]
            else:
                beyond = lines if self._is_periodic else np.zeros_like(lines[:HALO])
                sent = np.concatenate([beyond[-HALO:], lines, beyond[:HALO]])[HALO + part.first :]
            count = self.size + len(part.bands) - 1
            for source, column in part.walls.items():
                sent[:count] += column[HALO + part.first :, None][:count] * lines[source]
            result += part.banded(rows, sent)
        return result

    @property
    def entries(self) -> int:
        return sum(part.bands.size + 2 * part.kernel.size for part in self._parts)


@dataclass(frozen=True)
class _Solver:
    """The inverse of `diagonal` I + `product`."""

    factors: hierarchy.Hierarchy
    product: _Convolutions
    diagonal: float
    # On an axis that keeps its mass: where round-off's loss is put back, and the mass' weights.
    mass: LowRank | None = None
    corrections: int = 0

    def __call__(self, lines: Array) -> Array:
        solution = self._with_mass(lines, self.factors.solve(lines))
        for _ in range(self.corrections):
            solution = self.corrected(lines, solution)
        return solution

    def corrected(self, lines: Array, solution: Array) -> Array:
        """One round of iterative refinement."""
        residual = lines - self.diagonal * solution - self.product(solution)
        return self._with_mass(lines, solution + self.factors.solve(residual))

    def _with_mass(self, lines: Array, solution: Array) -> Array:
        if self.mass is not None:
            spread, widths = self.mass
            solution += spread * (widths @ (lines / self.diagonal - solution))
        return solution

    @property
    def entries(self) -> int:
        return self.factors.entries + self.product.entries


def _corrections_needed(
    solver: _Solver, parts: Sequence[BandedConvolution], tolerance: float
) -> int:
    """The count that brings a smooth line and a random one to the tolerance.

    It is fixed here, so that a solve is linear, alike on all ranks, and cannot fail in a sweep.
    """
    size = solver.product.size
    smooth = 1 + np.sin(np.linspace(0, 7, size))
    probes = np.column_stack([smooth, np.random.default_rng(0).standard_normal(size)])
    solution, previous = solver(probes), math.inf
    gain = (np.abs(solution).max(axis=0) / np.abs(probes).max(axis=0)).max()
    if not gain * sum(part.norm for part in parts) < _WORST_CONDITION:
        raise too_long_a_step()
    for count in range(_MOST_CORRECTIONS + 1):
        before, solution = solution, solver.corrected(probes, solution)
        error = (np.abs(solution - before).max(axis=0) / np.abs(solution).max(axis=0)).max()
        if error <= tolerance:
            return count
        if previous / 4 < error <= _LARGEST_NOISE:
            return count - 1
        previous = error
    raise too_long_a_step()
