"""The default scheme."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parfrac.arrays import Array, LowRank
from parfrac.errors import InputError
from parfrac.lines.products import LineProduct
from parfrac.lines.solvers import LineOperator
from parfrac.lines.weights import Complex
from parfrac.parallel.pencils import LineMap
from parfrac.schemes.context import StepContext
from parfrac.schemes.product_form import ProductForm, scaled
from parfrac.separable.generator import bounded_exp, mean_decay
from parfrac.sources.corners import Earlier
from parfrac.sources.forcing import Forcing


class Factored(ProductForm):
    """Factored Crank-Nicolson, the paper's (2.11), (2.21) and (2.33):

        u <- Rx Ry Rz u + step Sx Sy Sz f

    where the paper's tau is `step`, and its (tau / 2) delta_x is Ax. A reaction k u multiplies
    the first term by exp(k step), unless the context says to make it a part of L.
    """

    name = "factored"
    forcing: Forcing

    def __init__(self, context: StepContext) -> None:
        super().__init__(context)
        step, shift = context.step, context.shift
        z = 0.0 if shift else self.terms.decay * step
        solves = context.for_each_axis(lambda _, line: line.resolvent(step, shift))
        self.matrices = scaled(context.for_each_axis(lambda i, _: solves[i].affine(2, -1)), z)
        sources: dict[int, LineMap] = dict(solves)
        if self.terms.source and z < 0:
            sources = context.for_each_axis(lambda i, line: _with_decay(line, solves[i], step, z))
        self.forcing = context.forcing(sources, mean_decay(z))
        self.forcing.add_corner_correction(solves, Earlier(2 * bounded_exp(z), -bounded_exp(z)))

    @staticmethod
    def amplification(halves: Sequence[Complex]) -> Array:
        return np.asarray(math.prod(np.abs((1 + a) / (1 - a)) for a in halves))


@dataclass(frozen=True)
class _DecayingSolve:
    """What stands for S in the source's term under decay: a S + b S T + c T.

    With z = k step and T = (I + L / k)^-1, that is (e^z R - I) T / (e^z - 1). It makes the steady
    state of a line that of L + k, at any step.
    """

    solve: LineProduct
    steady: LineProduct
    weights: tuple[float, float, float]

    def apply(self, lines: Array, out: Array, plus: LowRank | None = None) -> None:
        a, b, c = self.weights
        settled = np.empty_like(lines)
        self.steady.apply(lines, settled)
        self.solve.apply(a * lines + b * settled, out, plus)
        out += c * settled


def _with_decay(line: LineOperator, solve: LineProduct, step: float, z: float) -> LineMap:
    """What stands for S in the source's term, where z is the decay rate times the step."""
    try:
        steady = line.resolvent(-2 * step / z)
    except InputError:  # the decay is lost in the round-off of L, and so is its effect on S
        return solve
    if z < -1:
        growth = math.exp(z)
        return _DecayingSolve(
            solve, steady, (0, 2 * growth / (growth - 1), (1 + growth) / (1 - growth))
        )
    # The same matrix, written so that nothing cancels as z goes to 0.
    return _DecayingSolve(solve, steady, (1 / mean_decay(z), 2 - 1 / mean_decay(z), -1))
