"""Starting parfrac on this machine, for the scripts and the tests."""

import contextlib
import functools
import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PARFRAC = (sys.executable, "-m", "parfrac")

LOCAL_MPI = dict(
    line.split("=")
    for line in (ROOT / "scripts/local-mpi.env").read_text().splitlines()
    if line[:1].isupper() and (sys.platform == "linux" or not line.endswith("=lo"))
)
# More ranks than cores must neither be refused nor spin.
LOCAL_MPI |= {
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}
# Inside `scripts/hosts run`, which has already kept MPI to the networks between its hosts.
HOSTS = os.environ.get("PARFRAC_HOSTS", "").split()
if HOSTS:
    LOCAL_MPI = {name: os.environ.get(name, value) for name, value in LOCAL_MPI.items()}
# Taken now: once a process has started MPI, its environment makes a child mpirun exit silently.
_CLEAN = dict(os.environ)
# Containers often set this, and compiling parfrac anew would be half of each rank's start.
_CLEAN.pop("PYTHONDONTWRITEBYTECODE", None)


def enter_environment() -> None:
    """Start the script again in the project's environment, if this Python lacks parfrac."""
    venv = Path(os.environ.get("PARFRAC_VENV", ROOT / ".venv")).absolute()
    if find_spec("parfrac") and find_spec("mpi4py"):
        return
    if not (venv / "bin/python").exists() or Path(sys.prefix) == venv:
        sys.exit("parfrac is not installed; run scripts/quickstart, or activate its environment")
    os.execv(venv / "bin/python", [str(venv / "bin/python"), *sys.argv])


def environment(local: bool = True, **more: str) -> dict[str, str]:
    path = f"{Path(sys.executable).parent}{os.pathsep}{_CLEAN.get('PATH', '')}"
    return _CLEAN | (LOCAL_MPI if local else {}) | {"PATH": path} | more


@functools.cache
def mpiexec() -> str:
    found = shutil.which("mpiexec", path=environment()["PATH"])
    return found or sys.exit("no mpiexec found; install the mpich extra, or load an MPI module")


def on_ranks(ranks: int | None, command: Sequence[object]) -> list[str]:
    """The command under mpiexec; None for no launcher at all."""
    return [*([] if ranks is None else [mpiexec(), "-n", str(ranks)]), *map(str, command)]


def start(
    command: Sequence[str], env: dict[str, str] | None = None, **options: object
) -> subprocess.Popen[str]:
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, env=env or environment(), text=True, **pipes | options)


def finish(process: subprocess.Popen[str], seconds: float) -> subprocess.CompletedProcess[str]:
    """Wait for a process; past the time limit, end it and all that it started, and raise."""
    try:
        out, err = process.communicate(timeout=seconds)
    except BaseException:
        kill(process)
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def kill(process: subprocess.Popen[str], children: Sequence[int] = ()) -> None:
    """SIGKILL a process and all below it; known `children` save the time of looking for them."""
    if process.poll() is not None:
        return
    for victim in [*reversed(children or descendants(process.pid)), process.pid]:
        with contextlib.suppress(ProcessLookupError):
            os.kill(victim, signal.SIGKILL)
    process.communicate()


def descendants(ancestor: int) -> list[int]:
    """Launchers put ranks in sessions of their own, so a process group does not reach them."""
    parents = {}
    if not Path("/proc/self/stat").exists():
        table = subprocess.check_output(["ps", "-A", "-o", "pid=", "-o", "ppid="], text=True)
        parents = {int(child): int(parent) for child, parent in map(str.split, table.splitlines())}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            parents[int(stat.parent.name)] = int(stat.read_text().rpartition(")")[2].split()[1])
    found = [ancestor]
    for known in found:
        found += [child for child, parent in parents.items() if parent == known]
    return found[1:]


def run_or_exit(command: Sequence[str], seconds: float, env: dict[str, str] | None = None) -> str:
    done = finish(start(command, env), seconds)
    if done.returncode:
        sys.exit(f"{' '.join(command)} ended with {done.returncode}:\n{done.stdout}{done.stderr}")
    return done.stdout
