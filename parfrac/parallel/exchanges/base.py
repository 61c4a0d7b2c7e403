"""What every way of exchanging provides, and what it counts."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple, TypeAlias

from parfrac.arrays import Array, Box
from parfrac.parallel.decomposition import Decomposition
from parfrac.parallel.distributed import Field
from parfrac.parallel.passes import Itinerary, Pass, Piece
from parfrac.parallel.transpose import Blocks

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


class Packed(NamedTuple):
    """A rank's box in blocks, which pieces must be copied into and out of."""

    blocks: Blocks
    buffer: Array


# Where a pass reads or writes. An array has the shape of the rank's box.
Place: TypeAlias = Array | Packed
# Work for a sweep to do: some pieces of a pass, from one place to another or to the same.
Leg: TypeAlias = tuple[Pass, Sequence[Piece], Place, Place]


def place(this: Pass, buffer: Array, blocks: Blocks | None = None) -> Place:
    """A flat buffer as the place of a pass' values, which are in `blocks` if those are given."""
    if blocks is None or blocks.is_plain:
        return buffer[: this.size].reshape(this.shape, order="F")
    return Packed(blocks, buffer)


@dataclass
class Traffic:
    """What this rank has sent to others so far, and how long it has spent on that."""

    transposes: int = 0
    messages: int = 0
    bytes: int = 0
    seconds: float = 0.0

    def timed(self, call: Callable[..., object], *arguments: object) -> None:
        """Make a call, and count its time."""
        started = time.perf_counter()
        call(*arguments)
        self.seconds += time.perf_counter() - started

    def count(self, counts: Sequence[int], own: int, value_bytes: int) -> None:
        """Note an all-to-all with so many values for each rank, of which `own` is this one."""
        self.messages += sum(map(bool, counts)) - bool(counts[own])
        self.bytes += value_bytes * (sum(counts) - counts[own])


class Group(NamedTuple):
    """The row or the column of ranks that transposes between two layouts."""

    comm: "Intracomm"
    boxes: Mapping[int, list[Box]]  # its ranks' boxes in each of the two


class Links(dict[frozenset[int], Group]):
    """A rank's groups, by the pair of layouts that each joins."""

    @classmethod
    def split(cls, comm: "Intracomm", plan: Decomposition) -> "Links":
        """With new communicators, which the caller frees."""
        links = cls()
        for link in plan.links:
            members, layouts = plan.group(comm.rank, link), plan.layouts[link : link + 2]
            boxes = {k: [plan.box(rank, k) for rank in members] for k in layouts}
            links[frozenset(layouts)] = Group(comm.Split(members[0], comm.rank), boxes)  # type: ignore[arg-type]
        return links

    def between(self, one: Pass, other: Pass) -> Group:
        return self[frozenset((one.layout, other.layout))]


class Exchange(ABC):
    """A way to carry a field along a itinerary. It owns the buffers that lie between the passes."""

    name: ClassVar[str]

    def __init__(self) -> None:
        self.traffic = Traffic()

    @abstractmethod
    def legs(self, itinerary: Itinerary, field: Field, out: Field) -> Iterator[Leg]:
        """Yield the work of a sweep from `field` into `out`, and move the values in between.

        Each leg must be done before the next is asked for. `out` may get another buffer.
        """
