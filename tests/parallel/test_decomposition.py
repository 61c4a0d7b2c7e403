"""How the grid is shared among ranks, without starting any."""

import pytest

from parfrac.parallel.decomposition import decompose


@pytest.mark.parametrize(
    ("shape", "ranks", "grid"),
    [
        ((255,) * 3, 2, (2, 1)),
        ((255,) * 3, 7, (7, 1)),
        ((2047,) * 3, 4096, (64, 64)),
        ((99, 99, 1), 4, (1, 4)),
    ],
)
def test_the_chosen_process_grid(shape, ranks, grid):
    assert decompose(shape, ranks).process_grid == grid
