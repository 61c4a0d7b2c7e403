"""A step that has to be taken in parts."""

import numpy as np
from support import small_problem

import parfrac as pf
from parfrac.schemes.exponential import Exponential
from parfrac.separable.trajectory import StepTooLong


def test_parts_before_a_failure_are_not_taken_twice(monkeypatch):
    problem = small_problem(2, source="cos(t) * x * y")
    options = {"scheme": "exponential", "estimate": False}
    wanted, advance, reaches = (
        pf.solve(problem, 1, 1, **options),
        Exponential.advance,
        [0.5, None, 0.2],
    )

    def faltering(scheme, state, start):
        if reaches and (reach := reaches.pop(0)):
            raise StepTooLong(reach)
        advance(scheme, state, start)

    monkeypatch.setattr(Exponential, "advance", faltering)
    got = pf.solve(problem, 1, 1, **options)
    assert not reaches
    np.testing.assert_allclose(got.gather(), wanted.gather(), atol=1e-10)
    np.testing.assert_allclose(
        *([*r.summary["budget"].values()] for r in (got, wanted)), atol=1e-10
    )
