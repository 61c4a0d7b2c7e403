"""An array that all ranks of one node see.

It is a mapped file without a name, and not an MPI window, for two reasons. Its space is reserved,
so a small /dev/shm shows at once and not as a SIGBUS later. And it goes with its last view, where
freeing a window is a collective call in which a rank that has failed would wait.
"""

import contextlib
import mmap
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from parfrac.arrays import Array, even_part
from parfrac.parallel.team import Team

DIRECTORY = Path("/dev/shm")


def shared_array(team: Team, count: int, dtype: DTypeLike) -> Array | None:
    """`count` zeros for a team on one node. None, on all ranks, if any cannot have them."""
    size = count * np.dtype(dtype).itemsize
    path, memory = team.on_root(lambda: _new_file(size)), None
    if path is None:
        return None
    with contextlib.ExitStack() as stack:
        try:
            with contextlib.suppress(OSError):
                file = stack.enter_context(path.open("r+b"))
                memory = mmap.mmap(file.fileno(), size)
            (failed,) = team.agree(memory is None)
        finally:
            if team.is_root:  # while it is still empty, so that a killed run leaves nothing
                path.unlink(missing_ok=True)
        if failed:
            return None
        # Each rank reserves a part, which puts that part in the memory nearest to it.
        mine = even_part(slice(0, size), team.size, team.rank)
        try:
            os.posix_fallocate(file.fileno(), mine.start, max(1, mine.stop - mine.start))
        except OSError:
            memory = None
    (failed,) = team.agree(memory is None)
    return None if failed or memory is None else np.frombuffer(memory, dtype)


def _new_file(size: int) -> Path | None:
    with contextlib.suppress(OSError):
        # MPI keeps its own buffers there too, and takes their space only as it needs it.
        if hasattr(os, "posix_fallocate") and 2 * size <= shutil.disk_usage(DIRECTORY).free:
            descriptor, name = tempfile.mkstemp(prefix="parfrac-", dir=DIRECTORY)
            try:
                os.ftruncate(descriptor, size)
                return Path(name)
            except OSError:  # a limit on the size of files
                Path(name).unlink()
            finally:
                os.close(descriptor)
    return None
