"""Problems, case files and launches that many tests share."""

import hashlib
import sys
import textwrap
import time
from pathlib import Path
from typing import NamedTuple

import h5py
import launching
import numpy as np
import pytest

import parfrac as pf

WRITERS = ["serial", "mpio"] if h5py.get_config().mpi else ["serial"]

# No two axes are alike, and nothing is symmetric.
AXES = (
    {"range": (0, 1), "cells": 8, "order": 1.3, "d_left": 0.4, "d_right": 0.1, "velocity": 0.2},
    {
        "range": (-1, 2),
        "cells": 9,
        "order": 1.6,
        "d_left": lambda y: 0.2 + 0.1 * y**2,
        "d_right": 0.3,
    },
    {"range": (1, 3), "cells": 10, "order": 1.9, "riesz": 0.3, "velocity": lambda z: -0.1 * z},
)


def lumpy(*coordinates):
    bumps = [
        np.sin(np.pi * (c - a["range"][0]) / np.ptp(a["range"]))
        for c, a in zip(coordinates, AXES, strict=False)
    ]
    return np.prod(np.broadcast_arrays(*bumps), axis=0) * (
        2 + np.sin(sum((i + 1) * c for i, c in enumerate(coordinates)))
    )


def swirl(*coordinates_and_time):
    """A source that separates in no way."""
    *coordinates, t = coordinates_and_time
    return np.cos(sum(coordinates) * (1 + t) + coordinates[0] * coordinates[-1])


def small_problem(dimension=3, **equation):
    return pf.Problem(
        [pf.Axis(**axis) for axis in AXES[:dimension]], **{"initial": lumpy} | equation
    )


def steady(problem, **options):
    return pf.solve(problem, end="steady", **{"estimate": False} | options)


def counting(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(a) or original(*a, **k))
    return calls


CASE = """\
[parameters]
a = 1.6

[x]
range = [0, 2]
cells = 12
order = "a"
d_left = 0.3
velocity = -0.25

[y]
range = [0, 1]
cells = 9
order = 1.4
riesz = "0.1 * (1 + y)"

[z]
range = [-1, 1]
cells = 7
order = 2
d_right = 0.2

[equation]
initial = "x * (2 - x) * y * (1 - y)^2 * (1 - z^2) * (2 + z)"
source = "cos(t) * x * y"

[time]
end = 0.4
steps = 20
scheme = "factored"

[output]
every = 0.1
probes = { well = [0.7, 0.4, 0.1] }

[solver]
estimate = false
"""


def write_case(text=CASE, name="case-1.toml"):
    Path(name).write_text(text, encoding="utf-8")
    return name


class Done(NamedTuple):
    status: int
    out: str
    err: str

    def one_message(self, status, *words):
        assert self.status == status, self.err
        assert self.err.count("parfrac: error:") == 1, self.err
        assert "Traceback" not in self.err
        for word in words:
            assert word in self.err


def start(ranks, *arguments, **env):
    return launching.start(launching.on_ranks(ranks, arguments), launching.environment(**env))


def finish(process, seconds=120):
    done = launching.finish(process, seconds)
    return Done(done.returncode, done.stdout, done.stderr)


def launch(ranks, *arguments, **env):
    """The parfrac command in processes of its own."""
    return finish(start(ranks, *launching.PARFRAC, *arguments, **env))


def launch_script(ranks, script, **env):
    Path("script.py").write_text(textwrap.dedent(script))
    return finish(start(ranks, sys.executable, "script.py", **env))


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)


def contents(directory):
    return {
        path.name: hashlib.sha256(path.read_bytes()).hexdigest()
        for path in Path(directory).iterdir()
    }


def assert_same_run(directory, reference):
    ours, theirs = pf.open(directory), pf.open(reference)
    assert ours.times.tolist() == theirs.times.tolist()
    for a, b in zip(ours, theirs, strict=True):
        for name in theirs.species:
            np.testing.assert_allclose(a[name][...], b[name][...], rtol=0, atol=1e-12)
    assert list(ours.diagnostics) == list(theirs.diagnostics)
    for name, column in theirs.diagnostics.items():
        np.testing.assert_allclose(ours.diagnostics[name], column, rtol=1e-14, atol=1e-12)
    assert Path(directory, "run.xdmf").read_text() == Path(reference, "run.xdmf").read_text()
    assert not list(Path(directory).glob(".*"))


def assert_same_budget(ours, theirs, share):
    """A leap splits what left among the ends block by block, so those parts are only close."""
    assert ours.keys() == theirs.keys()
    for term, mass in theirs.items():
        is_split = term.startswith(("left_", "imbalance"))
        near = {"abs": 1e-3 * abs(theirs["left"]) + 1e-12} if is_split else {"rel": share}
        assert ours[term] == pytest.approx(mass, **near), term
