import contextlib
import errno
import itertools
import os
import re
import shutil
import signal
import socket
import threading
from pathlib import Path

import h5py
import launching
import numpy as np
import pytest
from support import (
    WRITERS,
    assert_same_run,
    contents,
    finish,
    launch,
    small_problem,
    start,
    wait_for,
    write_case,
)

import parfrac as pf
from parfrac.output import checkpoints, files, lock, snapshots
from parfrac.parallel import runtime
from parfrac.schemes.registry import SCHEMES

pytestmark = [
    pytest.mark.usefixtures("here"),
    pytest.mark.filterwarnings("ignore:.*ring:parfrac.ParfracWarning"),
]
PROBLEM = small_problem(2, source="cos(9*t) * x", exact="x * (1 - x) * (y + 1) * (2 - y) * exp(-t)")
OPTIONS = {"end": 0.2, "steps": 10, "every": 0.04, "probes": {"p": [0.5, 0.5]}, "resume": True}


def stop_at(step, directory="out", number=signal.SIGUSR1, problem=PROBLEM, **options):
    def progress(done, _):
        if done == step:
            os.kill(os.getpid(), number)

    with pytest.raises(pf.Stopped) as stop:
        pf.solve(problem, **OPTIONS | options, output=directory, progress=progress)
    assert (stop.value.code, stop.value.step) == (75, step)
    assert pf.open(directory).summary["status"] == "stopped"


def resume(directory="out", problem=PROBLEM, **options):
    steps = []
    pf.solve(
        problem, **OPTIONS | options, output=directory, progress=lambda done, _: steps.append(done)
    )
    return steps


@pytest.mark.parametrize(
    "options",
    [*({"scheme": name} for name in SCHEMES), {"scheme": "douglas-ii", "second_level": "exact"}],
    ids=str,
)
def test_a_run_in_parts_equals_one_in_a_piece(options):
    handler = signal.getsignal(signal.SIGINT)
    for step, number, writer in zip(
        (0, 3, 4), (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1), WRITERS * 3, strict=False
    ):
        stop_at(step, number=number, writer=writer, **options)
    assert signal.getsignal(signal.SIGINT) is handler
    assert resume(**options)[0] == 4
    resume("whole", **options)
    assert_same_run("out", "whole")
    assert sorted(path.name[-5:] for path in Path("out").glob("checkpoint-*")) == ["04.h5", "10.h5"]


def test_a_finished_run_is_left_alone_and_a_longer_one_goes_on():
    resume(scheme="douglas-ii")
    before = contents("out")
    result = pf.solve(PROBLEM, **OPTIONS, output="out", scheme="douglas-ii")
    assert contents("out") == before and np.array_equal(result.gather(), pf.open("out")[-1][...])
    assert resume(end=0.6, steps=30, scheme="douglas-ii")[0] == 10
    resume("whole", end=0.6, steps=30, scheme="douglas-ii")
    assert_same_run("out", "whole")
    assert all(contents("out")[name] == before[name] for name in before if "snapshot" in name)
    with pytest.raises(pf.InputError, match=r"has reached t = 0\.6"):
        resume(scheme="douglas-ii")


def flip_a_value(path):
    with h5py.File(path, "r+") as file:
        file["u"][3, 4] = np.nextafter(file["u"][3, 4], 9)


def swap_two_values(path):
    with h5py.File(path, "r+") as file:
        file["u"][3, 4], file["u"][4, 3] = file["u"][4, 3], file["u"][3, 4]


def change_the_step(path):
    with h5py.File(path, "r+") as file:
        file.attrs["step"] = 6


def change_the_time(path):
    with h5py.File(path, "r+") as file:
        file["time"][()] = 0.01


def change_the_progress(path):
    with h5py.File(path, "r+") as file:
        file.attrs["progress"] = np.bytes_('{"lost": 1}')


def test_a_checkpoint_carries_the_time_and_the_progress_exactly(monkeypatch):
    save, more = checkpoints.save, {"more": {"lost": 0.1 + 0.2, "well": ["Brünnen", None]}}
    monkeypatch.setattr(checkpoints, "save", lambda *given: save(*given[:-1], given[-1] | more))
    stop_at(3)
    header = checkpoints.read_header(Path("out/checkpoint-0000000003.h5"))
    assert (header.time, header.progress["more"]) == (0.06, more["more"])
    old = Path(__file__).parents[1] / "data/format-1/checkpoint-0000000003.h5"
    assert checkpoints.read_header(old).progress == {}


@pytest.mark.parametrize(
    "damage",
    [
        change_the_time,
        change_the_progress,
        flip_a_value,
        swap_two_values,
        change_the_step,
        lambda p: os.truncate(p, 3000),
        lambda p: p.write_bytes(b""),
    ],
)
@pytest.mark.parametrize(("damaged", "restart"), [(1, 3), (2, 0)])
def test_a_damaged_checkpoint_is_passed_over(damage, damaged, restart):
    stop_at(3), stop_at(7)
    for path in sorted(Path("out").glob("checkpoint-*"))[-damaged:]:
        damage(path)
    before = contents("out")
    with pytest.warns(pf.ParfracWarning, match="is damaged .*falling back"):
        assert resume()[0] == restart
    resume("whole")
    assert_same_run("out", "whole")
    assert all(contents("out")[name] == before[name] for name in before if "snapshot" in name)


@pytest.mark.parametrize(
    ("module", "opened_before"), [(snapshots, 0), (checkpoints, 0), (checkpoints, 1)]
)
@pytest.mark.parametrize(
    "fault",
    [
        OSError(errno.EIO, "cannot open"),
        PermissionError(errno.EACCES, "cannot open"),
        RuntimeError("file read failed: errno = 116, error message = 'Stale file handle'"),
    ],
    ids=["I/O", "permission", "stale"],
)
def test_a_file_that_is_out_of_reach_is_not_damaged(module, opened_before, fault, monkeypatch):
    stop_at(3)
    before, calls = contents("out"), itertools.count()

    def failing(path):
        if next(calls) == opened_before:
            raise fault
        return h5py.File(path)

    monkeypatch.setattr(module, "open_finished", failing)
    with pytest.raises(pf.InputError, match=r"cannot read .*out/.*h5 on .*nothing was removed"):
        resume()
    assert contents("out") == before and resume()[0] == 3


@pytest.mark.mpi
def test_a_checkpoint_that_one_rank_cannot_open_is_kept(here, monkeypatch):
    world = runtime.world()
    monkeypatch.chdir(world.bcast(here))
    with pytest.raises(pf.Stopped):
        pf.solve(PROBLEM, **OPTIONS, output="out", wall_time=1e-9)
    before = world.bcast(contents("out") if world.rank == 0 else None)

    def failing(_):
        raise OSError(*[errno.EIO] * (world.size == 1), "unable to open")

    if world.rank == world.size - 1:
        monkeypatch.setattr(checkpoints, "open_finished", failing)
    with pytest.raises(pf.InputError, match="nothing was removed"):
        resume()
    assert world.bcast(world.rank or contents("out") == before)


def test_only_the_leavings_of_a_killed_write_are_cleared():
    stop_at(3)
    ours = [".checkpoint-0000000004.h5.part", ".checkpoint-0000000004.h5.part-8378-564.lock"]
    others = [".notes.part", ".summary.json.partial"]
    for name in ours + others:
        Path("out", name).touch()
    resume()
    assert sorted(path.name for path in Path("out").glob(".*")) == others


def test_a_damaged_checkpoint_stays_until_a_newer_one_is_whole():
    stop_at(3), stop_at(7)
    flip_a_value("out/checkpoint-0000000007.h5")
    for step, kept in ((5, [3, 5, 7]), (8, [5, 8])):
        with pytest.warns(pf.ParfracWarning, match="is damaged"):
            stop_at(step)
        assert list(files.numbered(Path("out"), "checkpoint")) == kept


@pytest.mark.parametrize(
    ("override", "named"),
    [
        ("parameters.a=1.7", "x.order was 1.6 and is now 1.7"),
        ("y.cells=10", "y.cells"),
        ("y.riesz=0.1 * (1 + y^2)", "y.riesz"),
        ("z.boundary=periodic", "z.boundary"),
        ("equation.source=sin(t)", "equation.source"),
        ("equation.reaction=-u", "equation.reaction was not given"),
        ("time.scheme=douglas", "time.scheme"),
        ("output.probes.well=[1, 0.5, 0]", "output.probes"),
    ],
)
def test_a_changed_problem_is_refused_by_name(override, named, command):
    assert command("run", write_case(), "--wall-time", "0.001s").status == 75
    before = contents("case-1")
    command("run", "case-1.toml", "--resume", "--set", override).one_message(2, named)
    assert contents("case-1") == before
    assert (
        command("run", "case-1.toml", "--resume", "--set", "equation.source=cos( t )*x*y").status
        == 0
    )


def test_changed_callables_and_data_are_refused():
    data = np.ones(small_problem(2).shape)
    stop_at(5, problem=small_problem(2, initial=data, source=lambda x, y, t: x * t))
    with pytest.raises(pf.InputError, match=r"equation\.source has other values"):
        resume(problem=small_problem(2, initial=data, source=lambda x, y, t: x * min(t, 0.05)))
    data[3, 3] += 1e-15
    with pytest.raises(pf.InputError, match=r"equation\.initial"):
        resume(problem=small_problem(2, initial=data, source=lambda x, y, t: x * t))
    assert (
        resume(problem=small_problem(2, initial=np.ones(data.shape), source=lambda x, y, t: t * x))[
            0
        ]
        == 5
    )


@pytest.mark.parametrize("pattern", ["checkpoint-*", "snapshot-*"])
def test_a_newer_format_is_refused(pattern):
    stop_at(3)
    for path in Path("out").glob(pattern):
        with h5py.File(path, "r+") as file:
            file.attrs["format_version"] = 2
    with pytest.raises(pf.InputError, match=r"format_version 2.*upgrade parfrac"):
        resume()


@pytest.mark.parametrize(
    ("sample", "times"),
    [("format-1", [0, 0.1]), ("format-1-species", [1, 1.2])]
    + [(f"format-1-{name}", [0]) for name in ("tolerance", "porosity", "one-species", "flow")],
)
def test_files_of_format_1_still_resume(sample, times, command):
    shutil.copytree(Path(__file__).parents[1] / "data" / sample, "old")
    assert pf.open("old").times.tolist() == times
    done = command("run", "old/case.toml", "--resume", "--set=solver.estimate=false")
    assert (done.status, done.err) == (0, "") and re.match(r"step [23]/8|1% of", done.out)
    command("run", "old/case.toml", "-o", "new")
    assert_same_run("old", "new")


def test_checkpoints_come_by_wall_time():
    seen = set()
    pf.solve(
        PROBLEM,
        **OPTIONS,
        output="out",
        checkpoint_every=1e-9,
        progress=lambda *_: seen.update(Path("out").glob("checkpoint-*")),
    )
    assert len(seen) == 9 and len(list(Path("out").glob("checkpoint-*"))) == 2


LONG = ("--set", "time.end=4000", "--set", "time.steps=200000", "--set", "output.every=4000")


def test_the_wall_time_stops_a_run_on_several_ranks():
    done = launch(2, "run", write_case(), *LONG, "--wall-time", "0:04")
    assert done.status == 75 and done.out.count("stopped by the wall time") == 1, done.err
    assert pf.open("case-1").summary["status"] == "stopped"


def test_a_signal_to_one_rank_stops_all_and_a_second_job_is_kept_out(command):
    process = start(2, *launching.PARFRAC, "run", write_case(), *LONG)
    try:
        wait_for(Path("case-1/run.xdmf").exists)
        assert command("plot", "case-1", "--kind", "probes").status == 0
        for flag in ("--resume", "--overwrite"):
            command("run", "case-1.toml", *LONG, flag).one_message(2, "another job")
        os.kill(launching.descendants(process.pid)[-1], signal.SIGUSR1)
    finally:
        done = finish(process, 30)
    assert done.status == 75 and done.out.count("stopped by SIGUSR1") == 1
    assert (
        int(re.search(r"at step (\d+)", done.out)[1]) == pf.open("case-1").diagnostics["step"][-1]
    )


def test_a_restarted_job_waits_for_its_earlier_self(here, monkeypatch):
    monkeypatch.setattr(lock, "GRACE_SECONDS", 0)
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    earlier = contextlib.ExitStack()
    earlier.enter_context(lock.exclusive(here))
    with pytest.raises(pf.InputError, match="another job"), lock.exclusive(here):
        pass
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    threading.Timer(0.2, earlier.close).start()
    with lock.exclusive(here) as holder:
        assert holder.is_in(here)


@pytest.mark.parametrize("has_flock", [True, False])
def test_the_lock_without_help_from_the_file_system(has_flock, here, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "no locks available")

    if not has_flock:
        monkeypatch.setattr(lock.fcntl, "flock", no_locks)
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.2)
    monkeypatch.setattr(lock, "GRACE_SECONDS", 0)
    for dead in ("another-node 1", f"{socket.gethostname()} 4194305"):
        (here / lock.NAME).write_text(dead)
        with lock.exclusive(here):
            assert str(os.getpid()) in (here / lock.NAME).read_text()

    (here / lock.NAME).write_text("another-node 1")
    with (here / lock.NAME).open("a") as file:
        threading.Thread(target=lock._beat, args=(file.fileno(), done := threading.Event())).start()
        try:
            with (
                pytest.raises(pf.InputError, match="process 1 on another-node"),
                lock.exclusive(here),
            ):
                pass
        finally:
            done.set()
