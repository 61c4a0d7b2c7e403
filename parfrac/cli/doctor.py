"""`parfrac doctor`."""

import argparse
import platform
from collections.abc import Callable
from functools import partial
from importlib.metadata import version

from parfrac.errors import InputError, ParfracError
from parfrac.parallel import runtime
from parfrac.parallel.launch import launch
from parfrac.version import VERSION


def execute(arguments: argparse.Namespace) -> int:
    """Run every trial, and end with a verdict."""
    is_first = launch().task == 0 and (launch().tasks > 1 or runtime.world().rank == 0)

    def tell(topic: str, text: str) -> None:
        if is_first:
            print(f"{topic:11}{text}", flush=True)

    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "mpi4py"))
    tell("parfrac", f"{VERSION} on Python {platform.python_version()}, {packages}")
    tell(
        "MPI",
        f"{runtime.library_name()}; {runtime.world().size} rank(s), started by {launch().launcher}",
    )
    try:
        from parfrac.cli import doctor_trials
        from parfrac.lines import compiled
        from parfrac.parallel.team import Team, join_team
    except ImportError as error:
        raise InputError(
            f"{error.name or 'a library'} does not load ({error}); reinstall it, and if it was "
            "built against an MPI or HDF5 module, load that same module"
        ) from None

    trials: dict[str, Callable[[Team], str]] = {
        "HDF5": doctor_trials.hdf5_build,
        "BLAS": doctor_trials.blas,
        "lines": lambda _: compiled.description(),
        "transpose": doctor_trials.transpose,
        "write": partial(doctor_trials.parallel_write, directory=arguments.directory),
    }
    faults = []
    for topic, trial in trials.items():
        try:
            with join_team() as team:
                tell(topic, trial(team))
        except ParfracError as error:
            tell(topic, f"FAULT: {error}")
            faults.append(topic)
    if faults:
        raise InputError(f"{' and '.join(faults)} failed; the remedy is given above")
    tell("verdict", "all is well")
    return 0
