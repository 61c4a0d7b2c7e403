"""The Peaceman-Rachford half steps."""

from parfrac.operators.line import line_matrix
from parfrac.operators.products import affine
from parfrac.schemes.base import Scheme, Setting
from parfrac.schemes.factored import Factored


class PeacemanRachford(Scheme):
    """The paper's PR-ADI, (2.23-24):

        (I - Ax) u* = (I + Ay) u + step f / 2,   (I - Ay) u_new = (I + Ax) u* + step f / 2

    The two halves of the source add up to step Sx Sy f, and are added at the end.
    """

    name = "peaceman-rachford"
    dimensions = always_stable = (2,)
    peak_matrices = 4.2
    amplification = staticmethod(Factored.amplification)

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._implicit = setting.solves()
        self._explicit = setting.for_each_axis(
            lambda _, axis: setting.prepared(axis, affine(line_matrix(axis), setting.step / 2, 1))
        )
        self.forcing = setting.forcing(self._implicit)

    def advance(self, index: int) -> None:
        start, sweep = self.u.layout, self.pencils.sweep
        sweep(self.u, {1: self._explicit[1], 0: self._implicit[0]})
        plus = self.forcing.addends(index, start)
        sweep(self.u, {0: self._explicit[0], 1: self._implicit[1]}, plus, end=start)
