"""The scheme without time error."""

from collections.abc import Sequence

import numpy as np

from parfrac.arrays import Array
from parfrac.operators import functions, products
from parfrac.operators.products import LineProduct
from parfrac.operators.weights import Complex
from parfrac.problem.axis import Axis
from parfrac.schemes.base import Setting
from parfrac.schemes.product_form import ProductForm


class Exponential(ProductForm):
    """The mu-mode integrator of Caliari, Cassini, Einkemmer, Ostermann and Zivcovich:

        u <- Ex Ey Ez u + step Px Py Pz f,   E = exp(step L),   P = (E - I) / (step L)

    The axes commute, so the first term is exact; the second is of second order.
    """

    name = "exponential"
    rings = False
    peak_matrices = 8.0

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        step = setting.step
        dense = setting.for_each_axis(lambda _, axis: functions.exponential(axis, step))
        steps = setting.for_each_axis(lambda i, axis: self.for_stepping(axis, dense[i]))
        self.use(steps, {i: matrix.copy for i, matrix in dense.items()})
        means = {}
        if setting.problem.is_forced:
            means = setting.for_each_axis(lambda _, a: self.for_stepping(a, functions.phi(a, step)))
            if self.rate:  # a linear reaction counts as a part of the first axis
                first = setting.problem.axes[0]
                decaying = functions.phi(first, step, self.rate)
                means[0] = products.prepare(decaying, self._compresses(first))
        self.forcing = setting.forcing(means)

    def for_stepping(self, axis: Axis, matrix: Array) -> LineProduct:
        return functions.prepare(axis, matrix, self._compresses(axis))

    def _compresses(self, axis: Axis) -> bool:
        """Compression errs in either sign, and the Grunwald stencil is chosen to keep u >= 0."""
        return self.setting.compress and axis.stencil != "grunwald"

    @staticmethod
    def amplification(halves: Sequence[Complex]) -> Array:
        return np.asarray(np.exp(2 * sum(a.real for a in halves)))
