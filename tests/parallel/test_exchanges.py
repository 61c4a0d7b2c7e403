"""Each way of exchanging gives the same sweeps, and the right one is chosen."""

import errno
import os
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

import parfrac as pf
from parfrac.lines.products import Dense
from parfrac.parallel import shared_memory
from parfrac.parallel.decomposition import Decomposition, decompose
from parfrac.parallel.distributed import Scaled, Separable
from parfrac.parallel.exchanges import choice, overlapped, shared
from parfrac.parallel.pencils import Pencils
from parfrac.parallel.team import Team

pytestmark = pytest.mark.mpi


@pytest.fixture
def tiny_pieces(override):
    """So that small grids have several pieces and rounds."""
    override(has_tiny_pieces=True)


def sweeps_of_every_kind(pencils):
    """The values after each of a chain of sweeps, beside what NumPy makes of the whole array."""
    shape, random = pencils.decomposition.shape, np.random.default_rng(0)
    whole, matrices = random.random(shape), [random.random((n, n)) / n * 2 for n in shape]
    vectors, last = [random.random(n) for n in shape], len(shape) - 1
    field, other, every = pencils.zeros(), pencils.zeros(), range(len(shape))
    field.values[...] = whole[field.box]

    def expected(axes):
        result = whole
        for axis in axes:
            result = np.moveaxis(np.tensordot(matrices[axis], result, (1, axis)), 0, axis)
        return result

    for axes in (every, every, [0], [last], [last], [1], [], every):
        end = None if axes else 0
        pencils.sweep(field, {axis: Dense(matrices[axis]) for axis in axes}, end=end)
        whole = expected(axes)
        yield field.values.copy(), whole[field.box]
    for axes in (every, [0], [last]):  # there and back, into another field, with addends
        plus = [Scaled(field, -0.5), Separable([vectors])]
        products = {axis: Dense(matrices[axis]) for axis in axes}
        pencils.sweep(field, products, plus, end=field.layout, out=other)
        added = np.prod(np.meshgrid(*vectors, indexing="ij"), axis=0) - whole / 2
        yield other.values.copy(), (expected(axes) + added)[other.box]
        yield field.values.copy(), whole[field.box]


@pytest.mark.parametrize(
    ("shape", "precision", "plane_points"),
    [
        ((7, 8, 9), "double", 100),
        ((5, 7, 6), "single", 0),
        ((2, 1, 3), "double", 100),
        ((13, 11), "double", 100),
    ],
)
def test_every_way_gives_the_same_bits_and_the_right_values(
    shape, precision, plane_points, team, tiny_pieces, monkeypatch, override
):
    override(plane_points=plane_points)
    grids = [(p, team.size // p) for p in range(1, team.size + 1) if team.size % p == 0]
    for plan in dict.fromkeys(decompose(shape, team.size, grid) for grid in grids):
        found = {}
        for way in ("blocking", "overlapped", "shared")[: 2 + shared.suits(plan)]:
            monkeypatch.setenv(choice.SWITCH, way)
            with Pencils(team, plan, precision=precision).connected() as pencils:
                assert pencils.exchange.name == (way if team.size > 1 else "blocking")
                found[way] = list(sweeps_of_every_kind(pencils))
        for pairs in zip(*found.values(), strict=True):
            ours, right = pairs[0]
            assert ours.dtype == pencils.dtype
            np.testing.assert_allclose(ours, right, atol=1e-5 if precision == "single" else 1e-13)
            assert all(np.array_equal(ours, same) for same, _ in pairs)
    assert not overlapped._unfinished


def test_rounds_send_the_bytes_of_the_model(team, tiny_pieces, monkeypatch):
    monkeypatch.setenv(choice.SWITCH, "overlapped")
    plan = decompose((12, 12, 12), team.size)
    with Pencils(team, plan).connected() as pencils:
        pencils.move(pencils.zeros(), pencils.opposite(0))
    assert pencils.traffic.bytes == round(plan.traffic()[0])


def test_the_way_follows_from_where_the_ranks_are(team, monkeypatch):
    def chosen(*plan):
        return choice.choose(team, Decomposition(*plan)).name

    monkeypatch.delenv(choice.SWITCH, raising=False)
    cube, small = (255,) * 3, (15,) * 3
    assert [chosen(cube, 4, 1), chosen(cube, 2, 2), chosen(cube, 1, 1)] == [
        "shared",
        "blocking",
        "blocking",
    ]
    assert chosen(cube, 64, 1) == chosen((2047, 2047), 1, 2) == "blocking"
    monkeypatch.setattr(Team, "on_this_node", lambda *_: [])
    assert [chosen(cube, 4, 1), chosen(cube, 2, 2), chosen(small, 4, 1)] == [
        "overlapped",
        "overlapped",
        "blocking",
    ]
    monkeypatch.setenv(choice.SWITCH, "shared")
    assert chosen(cube, 4, 1) == "blocking"
    monkeypatch.setenv(choice.SWITCH, "pigeon")
    with pytest.raises(pf.InputError, match=r"PARFRAC_EXCHANGE.*overlapped"):
        chosen(cube, 4, 1)


def full(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("fault", [None, "missing", "small", "filled since", "cannot be mapped"])
def test_without_shared_memory_on_any_rank_all_ranks_send(fault, team, tmp_path, monkeypatch):
    monkeypatch.delenv(choice.SWITCH, raising=False)
    monkeypatch.setattr(shared_memory, "DIRECTORY", tmp_path / ("no" if fault == "missing" else ""))
    if fault == "small":
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    if fault == "filled since" and team.rank == team.size - 1:
        monkeypatch.setattr(os, "posix_fallocate", full, raising=False)
    if fault == "cannot be mapped" and team.rank == team.size - 1:
        monkeypatch.setattr(shared_memory.mmap, "mmap", full)
    with Pencils(team, Decomposition((4, 6, 7), team.size, 1)).connected() as pencils:
        is_shared = fault is None and team.size > 1 and hasattr(os, "posix_fallocate")
        assert pencils.exchange.name == ("shared" if is_shared else "blocking")
        assert not os.listdir(tmp_path)
        field = pencils.zeros()
        field.values[...] = (whole := np.arange(168.0).reshape(4, 6, 7))[field.box]
        pencils.move(field, pencils.opposite(0))
    del pencils
    assert field.buffer.flags.owndata and np.array_equal(field.values, whole[field.box])
