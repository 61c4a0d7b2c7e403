"""Set-up that is built once on each node."""

import gc
from pathlib import Path

import numpy as np
import pytest

import parfrac as pf
from parfrac.parallel import sharing
from parfrac.parallel.sharing import built_once_a_node

pytestmark = pytest.mark.mpi


def counted(calls, make):
    def build():
        calls.append(1)
        return make()

    return build


def matrices():
    big = np.arange(9e4).reshape(300, 300)
    return {"rows": big, "columns": np.asfortranarray(big), "small": np.ones(3)}


def test_one_rank_builds_and_all_read_the_same_memory_until_it_is_dropped(team):
    calls, before = [], set(sharing._segments)
    value = built_once_a_node(team, counted(calls, matrices))
    assert sum(team.on_this_node(len(calls))) == 1
    np.testing.assert_equal(value, matrices())
    assert value["columns"].flags.f_contiguous
    assert value["rows"].flags.writeable == (len(team.on_this_node(None)) == 1)
    again = built_once_a_node(team, lambda kept=value: [kept["rows"], 2 * kept["rows"]])
    assert np.shares_memory(again[0], value["rows"])
    np.testing.assert_equal(again[1], 2 * value["rows"])
    del value, again
    gc.collect()
    assert set(sharing._segments) <= before


@pytest.mark.parametrize("obstacle", ["no shared memory", "no pickle"])
def test_where_sharing_fails_each_rank_builds_its_own(team, obstacle, monkeypatch):
    if obstacle == "no shared memory":
        monkeypatch.setattr("parfrac.parallel.shared_memory.DIRECTORY", Path("/no/such/place"))
    calls, extra = [], (lambda: 0) if obstacle == "no pickle" else None
    value, _ = built_once_a_node(team, counted(calls, lambda: (matrices(), extra)))
    assert len(calls) == 1
    np.testing.assert_equal(value, matrices())


@pytest.mark.parametrize("when", ["before", "during"])
def test_a_failure_on_one_rank_reaches_all(team, when):
    def fail():
        raise pf.InputError("it went wrong")

    with pytest.raises(pf.InputError, match="it went wrong"), team.together():
        if when == "before" and team.rank == team.size - 1:
            fail()
        built_once_a_node(team, fail if when == "during" else matrices)
    assert team.sum(1) == team.size


@pytest.mark.parametrize("scheme", ["factored", "exponential"])
def test_a_run_with_shared_matrices_gives_the_same_field(scheme, override):
    axes = [pf.Axis((0, 1), 200, 1.5, d_left=0.01), pf.Axis((0, 1), 40, 1.8, riesz=0.01)]
    problem = pf.Problem(axes, "sin(pi*x)^4 * sin(pi*y)^4", source="x * y", reaction="-u")
    expected = pf.solve(problem, 0.1, 3, scheme=scheme).gather(None)
    override(shares_all_matrices=True)
    shared = pf.solve(problem, 0.1, 3, scheme=scheme).gather(None)
    np.testing.assert_allclose(shared, expected, rtol=0, atol=1e-14)
