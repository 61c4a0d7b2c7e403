"""The shipped batch scripts on a real SLURM: `.ci/slurm scripts/test --with-slurm`."""

import json
import os
import pty
import re
import shlex
from pathlib import Path

import launching
import pytest
from jobs import await_the_end, log, slurm, submit, with_a_prelude
from support import assert_same_run, finish, start, wait_for, write_case

import parfrac as pf

pytestmark = pytest.mark.slurm
# In its first job, a run goes no further than its second snapshot until a signal has come.
AWAITING_A_SIGNAL = """
    import glob, os, signal, time
    from parfrac.stepping.solver import Solver

    def advance(*arguments, plain=Solver.advance):
        while glob.glob("*/snapshot-000001.h5") and not signal.getsignal(signal.SIGUSR1).received:
            open(f"waiting-{os.environ['SLURM_PROCID']}", "w").close()
            time.sleep(0.05)
        return plain(*arguments)

    if "SLURM_RESTART_COUNT" not in os.environ:
        Solver.advance = advance
"""
# Through the C library, this comes after the end of MPI, which waits for all ranks.
ENDING_LATE = """
    import ctypes, os
    if os.environ["SLURM_PROCID"] == "1":
        libc = ctypes.CDLL(None)
        libc["__cxa_atexit"](libc.sleep, ctypes.c_void_p(1), None)
"""


def waiting_job(case, **env):
    job = submit("run", case, **with_a_prelude(AWAITING_A_SIGNAL), **env)
    wait_for(lambda: Path("waiting-0").exists() and Path("waiting-1").exists())
    return job


def test_a_signalled_job_continues_itself_to_the_right_result(command):
    job = waiting_job(write_case(name="my case.toml"))
    slurm("scancel", "--signal=USR1", job)
    command("run", "my case.toml", "-o", "whole")
    await_the_end()
    assert log(job).count("stopped by SIGUSR1") == 1
    assert "ExitCode=0:0" in slurm("scontrol", "show", "job", job)
    assert pf.open("my case").summary["ranks"] == 2
    assert_same_run("my case", "whole")


def test_restarts_are_bounded_and_survive_a_rank_that_ends_late():
    assert re.search(r"KillOnBadExit += 1", slurm("scontrol", "show", "config"))
    late = with_a_prelude(ENDING_LATE)
    job = submit("run", write_case(), "--wall-time=0.01s", **late, PARFRAC_MAX_RESTARTS="1")
    await_the_end()
    assert log(job).count("stopped by the wall time") == 2
    assert "unfinished after 1 restarts" in log(job)


@pytest.mark.parametrize(
    "how", [[], ["--batch", "--signal=USR1"]], ids=["cancelled", "shell signalled"]
)
def test_a_job_that_is_ended_leaves_a_checkpoint(how):
    job = waiting_job(write_case(), PARFRAC_MAX_RESTARTS="0" if how else "5")
    slurm("scancel", *how, job)
    await_the_end()
    assert pf.open("case-1").summary["status"] == "stopped" and "requeueing" not in log(job)


def test_a_rank_that_dies_ends_the_job():
    dying = """
        import os
        from parfrac.stepping.solver import Solver
        if os.environ["SLURM_PROCID"] == "1":
            Solver.advance = lambda *_: os.kill(os.getpid(), 9)
    """
    job = submit("run", write_case(), **with_a_prelude(dying))
    await_the_end()  # which gives up sooner than the ranks would
    assert "JobState=FAILED" in slurm("scontrol", "show", "job", job)
    assert "requeueing" not in log(job)


def test_a_sweep(command):
    submit("sweep", write_case(name="my case.toml"), "x.d_left", "0.1", "0.2 * (1 + x)")
    await_the_end()
    assert sorted(path.name for path in Path("my case-sweep").iterdir()) == ["0", "1"]
    command("run", "my case.toml", "--set", "x.d_left=0.2 * (1 + x)")
    assert_same_run("my case-sweep/1", "my case")


def test_a_scaling_study():
    job = submit("scaling", "40", "--quick", options=["--nodes=1", "--ntasks-per-node=2"])
    await_the_end()
    names = [row["name"] for row in json.loads(Path(f"scaling-{job}.json").read_text())["results"]]
    assert (
        "strong, 40^3 on 2x1 ranks: seconds a step" in names
        and "weak, 50^3 on 2x1 ranks: seconds a step" in names
    )


def test_the_wrong_mpi_plugin_writes_nothing():
    done = finish(
        start(None, "srun", "--mpi=none", "-n", "2", *launching.PARFRAC, "run", write_case())
    )
    assert done.status != 0 and not Path("case-1").exists()


def test_a_command_typed_in_an_interactive_shell_runs_on_one_rank():
    typed = shlex.join([*launching.PARFRAC, "run", write_case()])
    ours, terminal = pty.openpty()
    in_the_first_task = f'[ "$SLURM_PROCID" != 0 ] || {typed} >typed.log 2>&1; true'
    shell = ["srun", "--ntasks=4", "--pty", "bash", "-c", in_the_first_task]
    finish(launching.start(shell, stdin=terminal, stdout=terminal))
    os.close(ours), os.close(terminal)
    assert "finished" in Path("typed.log").read_text() and pf.open("case-1").summary["ranks"] == 1


def test_the_ranks_keep_the_scripts_environment_when_little_is_exported():
    env = with_a_prelude("import os; print('stall after', os.environ['PARFRAC_STALL_SECONDS'])")
    kept = ",".join(["PATH", "OMPI_MCA_mpi_yield_when_idle", *launching.LOCAL_MPI])
    job = submit("run", write_case(), options=("--ntasks=2", f"--export={kept}"), **env)
    await_the_end()
    assert log(job).count("stall after 300") == 2, log(job)
