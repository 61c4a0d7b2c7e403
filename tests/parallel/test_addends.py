"""What a sweep adds to its result."""

import numpy as np
import pytest

from parfrac.arrays import LowRank
from parfrac.lines.products import Dense
from parfrac.parallel.decomposition import decompose
from parfrac.parallel.distributed import lines_along
from parfrac.parallel.pencils import Pencils
from parfrac.parallel.team import join_team


class OnlyFused:
    """A whole array as an addend that cannot be added in a pass of its own."""

    def __init__(self, whole):
        self.whole = whole

    def along(self, axis, piece):
        lines = lines_along(np.asfortranarray(self.whole[piece]), axis)
        return LowRank(np.eye(lines.shape[-2]), lines)

    def add_to(self, out, piece, scratch):
        raise AssertionError("it was not fused")


@pytest.mark.parametrize("axis", range(3))
def test_any_addend_with_low_rank_pieces_is_fused(axis):
    random, shape = np.random.default_rng(0), (4, 5, 6)
    start, added, matrix = random.random(shape), random.random(shape), random.random((6, 6))
    matrix = matrix[: shape[axis], : shape[axis]]
    with join_team() as team, Pencils(team, decompose(shape, 1)).connected() as pencils:
        field = pencils.zeros()
        field.values[...] = start
        pencils.sweep(field, {axis: Dense(matrix)}, [OnlyFused(added)])
    expected = np.moveaxis(np.tensordot(matrix, start, (1, axis)), 0, axis) + added
    np.testing.assert_allclose(field.values, expected, rtol=1e-14)
