"""A new input, end or line solver needs only what docs/architecture.md says."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import parfrac as pf
from parfrac.geometry.ends import ENDS, End
from parfrac.inputs.quantity import Quantity
from parfrac.problem.quantities import READERS, Reader
from parfrac.schemes.symmetric.line_solvers import LINE_SOLVERS

AXIS = pf.Axis((0, 1), 12, 1.6, riesz=0.1)


def field(problem):
    return pf.solve(problem, 0.1, 20).gather()


@pytest.fixture
def register():
    """Put an entry first in a registry until the test ends."""
    changed = []
    yield lambda registry, entry: changed.append(registry) or registry.insert(0, entry)
    for registry in changed:
        del registry[0]


@dataclass(frozen=True)
class Ramp(Quantity):
    slope: float

    def sample(self, grids, box, time):
        return self.slope * grids[0].points[box[0], None]

    def scaled(self, factor):
        return Ramp(self.slope * factor)


def test_a_new_kind_of_input(register):
    register(READERS, Reader(lambda given, _: given == ("ramp", 2), lambda *_: Ramp(2)))
    ours, plain = (pf.Problem([AXIS] * 2, g, g, retardation=3) for g in (("ramp", 2), "2 * x"))
    np.testing.assert_allclose(field(ours), field(plain), atol=1e-13)


def test_a_new_kind_of_end(monkeypatch):
    monkeypatch.setitem(ENDS, "drain", End("drain", is_outlet=True))
    ours, plain = (replace(AXIS, order=2, boundary=["absorbing", e]) for e in ("drain", "outflow"))
    assert np.array_equal(field(pf.Problem(ours, "x")), field(pf.Problem(plain, "x")))


def test_a_new_line_solver(register):
    used = []

    class ByMatrices:
        def __init__(self, task):
            self.index = task.lines.index
            self.matrices = task.recurrence.matrices(*np.indices(task.shape[1:]).reshape(2, -1))

        def stage(self, values, out, fluxes=None):
            used.append(self.index)
            solved = np.einsum("lij,jl->il", self.matrices, values.reshape(len(values), -1))
            out[...] = solved[:-2].reshape(out.shape)
            if fluxes is not None:
                fluxes[...] = solved[-2:].reshape(fluxes.shape)

    problem = pf.Problem([replace(AXIS, riesz="0.1 + x * y")] * 2, "x * y")
    wanted = field(problem)
    register(LINE_SOLVERS, ByMatrices)
    np.testing.assert_allclose(field(problem), wanted, atol=1e-12)
    assert {*used} == {0, 1}
