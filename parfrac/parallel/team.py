"""The ranks of one run: their small collectives, and how they fail together."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from parfrac.arrays import Array
from parfrac.errors import InputError, ParfracError, explain
from parfrac.parallel import runtime

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

Value = TypeVar("Value")

# How long a rank that failed alone waits for the others before it aborts them.
_PATIENCE_SECONDS = 4.0


class Team:
    def __init__(self, comm: "Intracomm") -> None:
        self.comm = comm
        self.rank, self.size = comm.rank, comm.size
        self.is_root = self.rank == 0
        self._failure: ParfracError | None = None

    @contextlib.contextmanager
    def deferring(self) -> Iterator[None]:
        """Keep a local failure until `settle`, so that this rank stays in step with the others."""
        try:
            yield
        except Exception as error:
            self._failure = self._failure or explain(error)

    def settle(self, *values: float) -> list[float]:
        """Raise on every rank if one has failed; otherwise give the largest of each value."""
        mine = self.size - self.rank if self._failure else 0
        failed, *largest = self.max([mine, *values]).tolist()
        if failed:
            first, own, self._failure = self.size - int(failed), self._failure, None
            shared: ParfracError = self.comm.bcast(own, root=first)
            raise own if own and self.rank == first else shared
        return list(largest)

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Run a block without collectives; if it fails on any rank, raise on all."""
        with self.deferring():
            yield
        self.settle()

    def on_root(self, work: Callable[[], Value]) -> Value:
        """Run `work` on the first rank, and share its small result or its failure."""
        result = None
        with self.together():
            result = work() if self.is_root else None
        shared: Value = self.comm.bcast(result)
        return shared

    def max(self, values: ArrayLike) -> Array:
        return self._reduced(values, runtime.mpi().MAX)

    def sum(self, values: ArrayLike) -> Array:
        return self._reduced(values, runtime.mpi().SUM)

    def everyones(self, value: Value) -> list[Value]:
        return self.comm.allgather(value)

    def on_this_node(self, value: Value) -> list[Value]:
        node = self.comm.Split_type(runtime.mpi().COMM_TYPE_SHARED)
        values = node.allgather(value)
        node.Free()
        return values

    def _reduced(self, values: ArrayLike, op: Any) -> Array:
        result = np.array(values, dtype=float)
        if self.size > 1:
            self.comm.Allreduce(runtime.mpi().IN_PLACE, result, op)
        return result


@contextlib.contextmanager
def assemble(comm: "Intracomm | None" = None) -> Iterator[Team]:
    """A team on a private copy of `comm`. An error leaves the block on all ranks, or aborts all."""
    if comm is None:
        comm = runtime.world()
    elif not isinstance(comm, runtime.mpi().Intracomm) or not comm:
        raise InputError("it is no MPI communicator; give one, such as MPI.COMM_WORLD", "comm")
    team, alarm = Team(comm.Dup()), comm.Dup()
    try:
        yield team
    except (Exception, KeyboardInterrupt) as error:
        if team.size > 1:
            _await_the_others(alarm, explain(error))
        if isinstance(error, OSError | MemoryError):
            raise explain(error) from error
        raise
    finally:
        if not runtime.mpi().Is_finalized():
            team.comm.Free()
            alarm.Free()


def end_with(error: ParfracError) -> NoReturn:
    """End the program on all ranks, with one message, whether they all have the error or not."""
    world = runtime.mpi().COMM_WORLD
    _await_the_others(world, error, tag=_LAST_WORD)
    if world.rank == 0:
        runtime.report(error)
    sys.exit(error.exit_status)


# A tag that a user's own messages on COMM_WORLD are unlikely to have.
_LAST_WORD = 32749


def _await_the_others(comm: "Intracomm", error: ParfracError, tag: int = 0) -> None:
    """A barrier with a time limit, of plain messages: the others may be in any collective."""
    # Staggered, so that of several ranks that wait in vain only the first speaks.
    deadline = time.monotonic() + _PATIENCE_SECONDS + 2 * comm.rank / comm.size
    distance = 1
    while distance < comm.size:
        requests = [
            comm.Isend(b"", (comm.rank + distance) % comm.size, tag),
            comm.Irecv(bytearray(), (comm.rank - distance) % comm.size, tag),
        ]
        while not runtime.mpi().Request.Testall(requests):
            if time.monotonic() > deadline:
                runtime.report(error)
                runtime.abort(error.exit_status)
            time.sleep(0.001)
        distance *= 2
