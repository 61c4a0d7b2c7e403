"""A failure ends every rank with one message, and what was written stays whole."""

import errno
import os
import re
import time
from pathlib import Path

import pytest
from support import WRITERS, launch, launch_script, small_problem, write_case

import parfrac as pf
from parfrac.output import fieldfile
from parfrac.parallel import machine
from parfrac.planning.footprint import LIBRARY_BYTES

pytestmark = pytest.mark.usefixtures("here")

SCRIPT = """
import os, resource, time
import numpy as np
import parfrac as pf
from mpi4py.MPI import COMM_WORLD as world

def fail(*_):
    raise OSError(5, "the well ran dry")

def source(x, y, z, t):
    if t > 0.25 and os.path.exists("out/snapshot-000002.h5"):
        open("failed-at", "a").close()
        {trouble}
    return np.asarray(x) * t

problem = pf.Problem([pf.Axis((0, 1), 24, 1.5, riesz=0.01)] * 3, source=source)
pf.solve(problem, 1, 20, every=0.1, output="out", writer="{writer}", checkpoint_every=1e-9)
"""


@pytest.mark.parametrize(
    ("trouble", "writer", "words"),
    [
        ("if world.rank == 1: 1 / 0", WRITERS[-1], "source raised ZeroDivisionError"),
        ("if world.rank == 2: return np.asarray(x) * np.nan", WRITERS[-1], "source: it is nan"),
        ("resource.setrlimit(resource.RLIMIT_FSIZE, (50000, 50000))", WRITERS[-1], "cannot write"),
        # A write that fails after the space was reserved, and on one rank only.
        ("if world.rank == 0: pf.output.fieldfile._put = fail", "serial", "cannot write"),
        ("if world.rank == 1: pf.output.fieldfile.with_end_nodes = fail", WRITERS[-1], "rror"),
    ],
    ids=["exception", "nan", "no space", "serial write", "collective write"],
)
def test_trouble_during_a_run(trouble, writer, words):
    done = launch_script(3, SCRIPT.format(trouble=trouble, writer=writer))
    assert time.time() - Path("failed-at").stat().st_mtime < 10
    done.one_message(1, words)
    run = pf.open("out")
    assert run.times.tolist() == [0, 0.1, 0.2] and run[-1][...].max() > 0
    assert run.diagnostics["step"].tolist()[:3] == [0, 2, 4]

    axis, steps = pf.Axis((0, 1), 24, 1.5, riesz=0.01), []
    mended = pf.Problem([axis] * 3, source=lambda x, y, z, t: x * t)
    pf.solve(
        mended, 1, 20, every=0.1, output="out", resume=True, progress=lambda *a: steps.append(a)
    )
    assert steps[0] == (5, 20)


def test_a_scripts_own_exception_on_one_rank_ends_all():
    script = """
        import parfrac as pf
        from mpi4py.MPI import COMM_WORLD as world
        for state in pf.iterate(pf.Problem([pf.Axis((0, 1), 8, 1.5)] * 2), 1, 10):
            assert world.rank == 0 or state.step < 3, "the script's own"
    """
    done = launch_script(2, script)
    assert done.status != 0 and "AssertionError: the script's own" in done.err


def test_an_abort_gives_a_slow_launcher_time_to_read_the_message():
    script = """
        import os, threading, types
        from parfrac.parallel import aborting

        reading, writing = os.pipe()
        os.dup2(writing, 2)
        os.write(2, b"last words")
        asked = threading.Event()
        threading.Timer(0.2, lambda: (asked.set(), os.read(reading, 99))).start()
        world = types.SimpleNamespace(Abort=lambda status: os._exit(status * asked.is_set()))
        aborting._DRAINING_SECONDS = 60
        aborting.abort(world, 3)
    """
    assert launch_script(None, script).status == 3


@pytest.mark.parametrize("writer", WRITERS)
def test_a_full_disk_gives_the_space_back_and_says_so(writer, command, monkeypatch):
    def until_full(descriptor, *span):
        if Path("case-1/snapshot-000001.h5").exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "posix_fallocate", until_full, raising=False)
    command("run", write_case(), "--set", f"output.writer={writer}").one_message(
        1, "No space left", "resume"
    )
    run = pf.open("case-1")
    assert (len(run), run.summary["status"]) == (2, "failed") and not list(
        Path("case-1").glob(".*")
    )


@pytest.mark.parametrize("writer", WRITERS)
def test_a_full_disk_that_cannot_reserve_space(writer, command, monkeypatch):
    put = fieldfile._put

    def until_full(*arguments):
        if not Path("case-1/snapshot-000001.h5").exists():
            put(*arguments)
        elif writer == "serial":  # MPI-IO may say nothing
            raise OSError(errno.ENOSPC, "write failed")

    monkeypatch.delattr(os, "posix_fallocate", raising=False)
    monkeypatch.setattr(fieldfile, "_put", until_full)
    command("run", write_case(), "--set", f"output.writer={writer}").one_message(1, "free space")
    run = pf.open("case-1")
    assert (len(run), run.summary["status"]) == (2, "failed")
    assert not list(Path("case-1").glob(".*"))


def test_without_proc_the_installed_memory_is_the_limit(here, monkeypatch):
    monkeypatch.setattr(machine, "PROC", here / "absent")
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 2**14, "SC_PAGE_SIZE": 2**14}.get)
    assert machine.free_memory() == 2**28 and machine.peak_memory() > 10**7
    with pytest.raises(pf.InputError, match="of memory a rank"):
        pf.solve(pf.Problem([pf.Axis((0, 1), 500, 2)] * 3), 1, 1)


def test_an_unwritable_directory():
    # Permissions do not stop root. Linux's /proc does, and so does macOS's read-only /.
    launch(2, "run", write_case(), "-o", "/proc/parfrac").one_message(
        2, "cannot write to the directory"
    )


def test_a_directory_that_is_a_file(command):
    command("run", write_case(), "-o", "case-1.toml").one_message(2, "Not a directory")


@pytest.mark.parametrize(
    "files",
    [
        {
            "cgroup": "0::/job/step",
            "job/memory.max": "400000000",
            "job/step/memory.max": "max",
            "job/memory.stat": "anon 100000000",
        },
        {
            "cgroup": "4:memory:/job",
            "memory/job/memory.limit_in_bytes": "400000000",
            "memory/job/memory.stat": "total_rss 100000000",
        },
    ],
    ids=["version 2", "version 1"],
)
def test_a_run_too_large_for_its_control_group_is_refused(files, command, here, monkeypatch):
    for name, text in files.items():
        path = here / ("proc/self" if name == "cgroup" else "groups") / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    monkeypatch.setattr(machine, "PROC", here / "proc")
    monkeypatch.setattr(machine, "CGROUPS", here / "groups")
    large = [f"--set={name}.cells=500" for name in "xyz"]
    done, room = command("run", write_case(), *large), 300 + round(LIBRARY_BYTES / 1e6)
    done.one_message(2, "memory a rank", f"{room} MB")
    assert not Path("case-1").exists()
    ranks = int(re.search(r"would fit on (\d+) ranks", done.err)[1])
    sizes = [
        re.search(
            r"memory a rank: (\d+) MB", command("check", "case-1.toml", *large, "--ranks", n).out
        )
        for n in (ranks - 1, ranks)
    ]
    assert int(sizes[0][1]) > room >= int(sizes[1][1])


def test_a_share_beyond_32_bit_counts_is_refused(monkeypatch):
    monkeypatch.setattr(machine, "free_memory", lambda: 1e15)
    with pytest.raises(pf.InputError, match=r"32-bit counts.*on 2 ranks"):
        pf.solve(pf.Problem([pf.Axis((0, 1), 1400, 2)] * 3), 1, 1)


def test_pieces_of_2_gib_are_refused(monkeypatch):
    monkeypatch.setenv("PARFRAC_PIECE_BYTES", str(2**31))
    with pytest.raises(pf.InputError, match="PARFRAC_PIECE_BYTES"):
        pf.solve(small_problem(), 0.01, 1, output="out")
    assert not Path("out").exists()
