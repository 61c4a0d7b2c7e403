"""The default scheme."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from parfrac.arrays import Array
from parfrac.operators import functions
from parfrac.operators.products import LineProduct, affine
from parfrac.operators.weights import Complex
from parfrac.problem.axis import Axis
from parfrac.schemes.base import Setting
from parfrac.schemes.product_form import ProductForm


class Factored(ProductForm):
    """Factored Crank-Nicolson, the paper's (2.11), (2.21) and (2.33):

        u <- Rx Ry Rz u + step Sx Sy Sz f

    where the paper's tau is `step`, and its (tau / 2) delta_x is Ax.
    """

    name = "factored"

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        dense = setting.for_each_axis(lambda _, axis: functions.resolvent(axis, setting.step))
        solves = setting.for_each_axis(lambda i, axis: setting.prepared(axis, dense[i]))
        steps = setting.for_each_axis(lambda i, _: solves[i].affine(2, -1))
        self.use(steps, {i: partial(affine, matrix, 2, -1) for i, matrix in dense.items()})
        # What is released during a step decays, on average, by (e^z - 1) / z.
        z = self.rate * setting.step
        self.forcing = setting.forcing(solves, float(np.expm1(z) / z) if z else 1.0)

    def for_stepping(self, axis: Axis, matrix: Array) -> LineProduct:
        return self.setting.prepared(axis, matrix)

    @staticmethod
    def amplification(halves: Sequence[Complex]) -> Array:
        return np.asarray(math.prod(np.abs((1 + a) / (1 - a)) for a in halves))
