"""Several hosts: `scripts/hosts run 3 .ci/slurm python -m pytest --with-slurm tests/slurm`."""

import json
import os
import sys
import textwrap
import time
from pathlib import Path

import launching
import pytest
from jobs import await_the_end, log, slurm, submit, with_a_prelude
from support import CASE, WRITERS, assert_same_run, finish, start, wait_for, write_case

import parfrac as pf
from parfrac.parallel import machine
from parfrac.planning.footprint import LIBRARY_BYTES, in_units

pytestmark = pytest.mark.slurm

STALL_SECONDS = 8
# The manual's limit, with this SLURM's short times in it.
REQUEUED_WITHIN = 1.5 * STALL_SECONDS + 90
# The last rank halts, after the first checkpoints, until the test has done its damage.
HALTING = """
    import os, pathlib, time
    from parfrac.output import fieldfile, lock
    from parfrac.stepping.solver import Solver

    lock.BEAT_SECONDS = 0.5
    out = pathlib.Path(os.environ["OUT"])
    in_a_write = "write" in out.name
    owner, name = (fieldfile, "with_end_nodes") if in_a_write else (Solver, "advance")
    plain = getattr(owner, name)

    def halting(*arguments, **options):
        if len([*out.glob("checkpoint-*")]) > 1 and any(out.glob(".check*")) == in_a_write:
            pathlib.Path(f"{out}.halted").touch()
            while not os.path.exists("damaged"):
                time.sleep(0.05)
        return plain(*arguments, **options)

    if os.environ["SLURM_PROCID"] == "1" and "SLURM_RESTART_COUNT" not in os.environ:
        setattr(owner, name, halting)
"""
HOSTS_SCRIPT = launching.ROOT / "scripts/hosts"


def hosts(*arguments):
    return slurm(HOSTS_SCRIPT, *arguments)


def script(code):
    return [sys.executable, "-c", textwrap.dedent(code)]


def test_nodes_and_tasks_a_node_give_the_answer_of_one_rank_on_pencils(command):
    case, shape = write_case(), ["--nodes=2", "--ntasks-per-node=2"]
    for writer, exchange in zip(WRITERS * 2, ("overlapped", "blocking"), strict=False):
        options = ["-o", exchange, "--process-grid=2x2", f"--set=output.writer={writer}"]
        submit("run", case, *options, options=shape, PARFRAC_EXCHANGE=exchange)
    command("run", case)
    await_the_end()
    for writer, directory in zip(WRITERS * 2, ("overlapped", "blocking"), strict=False):
        summary = pf.open(directory).summary
        assert (summary["process_grid"], summary["writer"]) == ([2, 2], writer)
        assert_same_run(directory, "case-1")


@pytest.mark.parametrize(
    ("damage", "repair"),
    [
        (["cut", "host2", "mpi0"], ["mend", "host2"]),
        (["kill", "host2"], ["boot", "host2"]),
        (["cut", "host1"], ["mend", "host1"]),
    ],
    ids=["MPI's link is cut", "a host is killed", "the first host is cut off"],
)
def test_jobs_outlive_a_failure_in_a_step_and_in_a_write(damage, repair, command):
    wait_for(lambda: time.sleep(0.2) or slurm("sinfo", "--noheader", "--format=%T") == "idle")
    case = write_case(CASE.replace("steps = 20", "steps = 8"))
    env = with_a_prelude(HALTING) | {"PARFRAC_STALL_SECONDS": str(STALL_SECONDS)}
    moments = {"step": WRITERS[-1]} | {f"{writer}-write": writer for writer in WRITERS}
    jobs = [
        submit(
            "run",
            *(case, "-o", name, f"--set=output.writer={writer}"),
            "--set=output.checkpoint_every=1e-9",
            options=["--nodes=2", "--ntasks-per-node=1"],
            OUT=name,
            **env,
        )
        for name, writer in moments.items()
    ]
    command("run", case)
    wait_for(lambda: all(Path(f"{name}.halted").exists() for name in moments))
    assert slurm("squeue", "--noheader", "--format=%N").split() == ["host[1-2]"] * len(jobs)

    def all_are_requeued():
        time.sleep(0.3)
        return not any("Restarts=0" in slurm("scontrol", "show", "job", job) for job in jobs)

    hosts(*damage)
    try:
        began = time.monotonic()
        Path("damaged").touch()
        wait_for(all_are_requeued, REQUEUED_WITHIN)
        print(f"requeued after {time.monotonic() - began:.0f} s")
        if "mpi0" not in damage:  # SLURM knows of it, and so takes the third host
            await_the_end()
    finally:
        hosts(*repair)
    await_the_end()
    for job, name in zip(jobs, moments, strict=True):
        assert "ExitCode=0:0" in slurm("scontrol", "show", "job", job)
        assert log(job).count("step 0/8") == 1  # it went on from a checkpoint
        assert_same_run(name, "case-1")
    assert not list(Path().glob(".parfrac*"))


def test_a_directory_that_each_host_has_for_itself_is_refused_and_kept(tmp_path, command):
    private = f"/dev/shm/{tmp_path.name}"
    assert command("run", write_case(), "-o", "begun", "--wall-time=0.001s").status == 75
    run = [*launching.PARFRAC, "run", "case-1.toml", "-o", private, "--resume"]
    for host in launching.HOSTS[:2]:
        hosts("on", host, "cp", "-r", "begun", private)
    finish(start(2, "-host", "host1,host2", *run)).one_message(2, "on host2 does not see")
    hosts("on", "host1", "diff", "-r", "begun", private)


def test_the_lock_holds_across_hosts_even_where_flock_does_not():
    code = """
        import pathlib, sys, time
        from parfrac.output import lock
        lock.BEAT_SECONDS, lock.GRACE_SECONDS = 0.5, 0
        lock.fcntl.flock = lambda *_: None  # as on a file system that keeps locks to one node
        with lock.exclusive(pathlib.Path()):
            pathlib.Path(sys.argv[1]).touch()
            time.sleep(float(sys.argv[2]))
    """
    holder = start(None, HOSTS_SCRIPT, "on", "host1", *script(code), "first", 100)
    second = [HOSTS_SCRIPT, "on", "host2", *script(code), "second", 0]
    try:
        wait_for(Path("first").exists)
        assert "on host1) is writing" in finish(start(None, *second)).err
    finally:
        launching.kill(holder)
    assert not Path("second").exists() and finish(start(None, *second)).status == 0


def test_each_host_shares_its_own_cores_and_memory():
    code = """
        import json, socket, parfrac as pf
        from parfrac.parallel import machine
        from parfrac.parallel.team import join_team
        with join_team() as team, machine.shared_cores(team) as threads:
            found = team.everyones(threads)
        machine.free_memory = lambda: {"host1": 3e9, "host2": 2e9}[socket.gethostname()]
        try:
            pf.solve(pf.Problem([pf.Axis((0, 1), 1000, 2)] * 3), 1, 1)
        except pf.InputError as error:
            if team.is_root:
                print(json.dumps([found, str(error)]))
    """
    unset = dict.fromkeys(machine.THREAD_VARIABLES, "")
    done = finish(start(3, "-host", "host1:2,host2:1", *script(code), **unset))
    assert done.status == 0, done.err
    (threads, refusal), cores = json.loads(done.out), len(os.sched_getaffinity(0))
    assert threads[0] == threads[1] == max(1, threads[2] // 2) and threads[2] <= cores
    assert f"a rank has {in_units(LIBRARY_BYTES + 3e9 / 2)} here" in refusal
