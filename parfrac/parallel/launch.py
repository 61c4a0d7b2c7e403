"""What the launcher says of this process, read from the environment without MPI."""

import os
from typing import NamedTuple

NO_LAUNCHER = "no launcher"

# The innermost launcher first: mpirun may itself run inside a SLURM step. SLURM_NTASKS is not
# here, since it is also set for a plain command in a larger allocation.
_VARIABLES = (
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("a PMI launcher", "PMI_SIZE", "PMI_RANK"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


class Launch(NamedTuple):
    launcher: str
    tasks: int
    task: int


def launch() -> Launch:
    for launcher, size, rank in _VARIABLES:
        tasks, task = os.environ.get(size, ""), os.environ.get(rank, "0")
        if tasks.isdecimal() and task.isdecimal():
            return Launch(launcher, int(tasks), int(task))
    return Launch(NO_LAUNCHER, 1, 0)
