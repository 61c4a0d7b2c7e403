"""The ranks of one run: their small collectives, and how they fail together."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from parfrac.arrays import Array
from parfrac.errors import InputError, ParfracError, explain, warn
from parfrac.parallel import aborting, runtime

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

Value = TypeVar("Value")


class Team:
    """The ranks of a communicator. All of them call its methods together, but for `deferring`.

    A team of one sends no message, so any thread or forked process can have one.
    """

    def __init__(self, comm: "Intracomm") -> None:
        self.comm = comm
        self.rank, self.size = comm.rank, comm.size
        self.is_root = self.rank == 0
        self._failure: ParfracError | None = None
        self._agreed: ParfracError | None = None

    @contextlib.contextmanager
    def deferring(self) -> Iterator[None]:
        """Keep a local failure until `agree`, so that this rank stays in step with the others."""
        try:
            yield
        except Exception as error:
            if error is self._agreed:  # from a `agree` inside the block, so all ranks have it
                raise
            self._failure = self._failure or explain(error)

    def agree(self, *values: float | np.bool_) -> list[float]:
        """Raise on every rank if one has failed; otherwise give the largest of each value."""
        mine = self.size - self.rank if self._failure else 0
        failed, *largest = self.max([mine, *map(float, values)]).tolist()
        if failed:
            first, own, self._failure = self.size - int(failed), self._failure, None
            shared: ParfracError = self._shared(own, first)
            self._agreed = own if own and self.rank == first else shared
            raise self._agreed
        return list(largest)

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Run a block; if it fails on any rank, raise on all.

        Collectives in the block must come straight after a `agree`, which a rank that has failed
        answers from the end of the block.
        """
        with self.deferring():
            yield
        self.agree()

    def warn(self, messages: Iterable[str]) -> None:
        """Warn on the first rank; if warnings are errors there, raise on all."""
        with self.together():
            for message in messages if self.is_root else ():
                warn(message)

    def on_root(self, work: Callable[[], Value]) -> Value:
        """Run `work` on the first rank, and share its small result or its failure."""
        result = None
        with self.together():
            result = work() if self.is_root else None
        shared: Value = self._shared(result, 0)
        return shared

    def max(self, values: ArrayLike) -> Array:
        return self._reduced(values, runtime.mpi().MAX)

    def sum(self, values: ArrayLike) -> Array:
        return self._reduced(values, runtime.mpi().SUM)

    def everyones(self, value: Value) -> list[Value]:
        """Each rank's small value, in the order of the ranks."""
        return self.comm.allgather(value) if self.size > 1 else [value]

    def on_this_node(self, value: Value) -> list[Value]:
        """The small values of the ranks that share memory with this one."""
        if self.size == 1:
            return [value]
        node = self.comm.Split_type(runtime.mpi().COMM_TYPE_SHARED)
        values = node.allgather(value)
        node.Free()
        return values

    def _shared(self, value: Any, root: int) -> Any:
        return self.comm.bcast(value, root) if self.size > 1 else value

    def _reduced(self, values: ArrayLike, op: Any) -> Array:
        result = np.array(values, dtype=float)
        if self.size > 1:
            self.comm.Allreduce(runtime.mpi().IN_PLACE, result, op)
        return result


@contextlib.contextmanager
def join_team(comm: "Intracomm | None" = None) -> Iterator[Team]:
    """A team on a private copy of `comm`. An error leaves the block on all ranks, or aborts all."""
    if comm is None:
        comm = runtime.world()
    elif not isinstance(comm, runtime.mpi().Intracomm) or not comm:
        raise InputError("it is no MPI communicator; give one, such as MPI.COMM_WORLD", "comm")
    if comm.size > 1:
        runtime.refuse_another_thread()
    team, alarm = (Team(comm.Dup()), comm.Dup()) if comm.size > 1 else (Team(comm), comm)
    try:
        yield team
    except (Exception, KeyboardInterrupt) as error:
        if team.size > 1:
            aborting.await_the_others(alarm, explain(error))
        if isinstance(error, OSError | MemoryError):
            raise explain(error) from error
        raise
    finally:
        if team.size > 1 and not runtime.mpi().Is_finalized():
            team.comm.Free()
            alarm.Free()
