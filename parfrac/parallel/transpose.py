"""The all-to-all between two ways of sharing out one array.

Buffers hold one contiguous block for each peer, so MPI moves plain runs of doubles. On whole
steps that beats `Alltoallw` with subarray types, because the sweeps fill and read the blocks
while the data is in cache anyway.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import TYPE_CHECKING

from parfrac.arrays import Array, Box, overlap, size_of, view_of, within

if TYPE_CHECKING:
    from mpi4py.MPI import Comm


class Blocks:
    """A rank's box, kept in a flat buffer as one block after another."""

    def __init__(self, box: Box, parts: Sequence[Box] | None = None) -> None:
        self.box = box
        self.parts = [overlap(box, part) for part in parts or [box]]
        self.counts = [size_of(part) for part in self.parts]
        self.offsets = list(accumulate(self.counts, initial=0))[:-1]
        # Blocks that cut only the slowest axis lie just as the whole box would.
        self.is_plain = all(part[:-1] == box[:-1] for part in self.parts if size_of(part))
        self._copies: dict[tuple[int, ...], list[tuple[int, Box, Box, Box]]] = {}

    def view(self, buffer: Array, piece: Box) -> Array:
        assert self.is_plain
        return view_of(buffer, self.box)[within(piece, self.box)]

    def gather(self, buffer: Array, piece: Box, out: Array) -> None:
        for offset, part, in_part, in_piece in self._overlaps(piece):
            out[in_piece] = view_of(buffer[offset:], part)[in_part]

    def scatter(self, values: Array, piece: Box, buffer: Array) -> None:
        for offset, part, in_part, in_piece in self._overlaps(piece):
            view_of(buffer[offset:], part)[in_part] = values[in_piece]

    def _overlaps(self, piece: Box) -> list[tuple[int, Box, Box, Box]]:
        key = tuple(edge for span in piece for edge in (span.start, span.stop))
        if key not in self._copies:
            self._copies[key] = [
                (offset, part, within(shared, part), within(shared, piece))
                for offset, part in zip(self.offsets, self.parts, strict=True)
                if size_of(shared := overlap(part, piece))
            ]
        return self._copies[key]


@dataclass(frozen=True)
class Transpose:
    comm: "Comm"
    outgoing: Blocks
    incoming: Blocks

    @classmethod
    def between(cls, comm: "Comm", before: Sequence[Box], after: Sequence[Box]) -> "Transpose":
        """From the boxes that the ranks of `comm` hold to those that they are to hold."""
        return cls(comm, Blocks(before[comm.rank], after), Blocks(after[comm.rank], before))

    def exchange(self, send: Array, receive: Array) -> None:
        self.comm.Alltoallv(
            [send, (self.outgoing.counts, self.outgoing.offsets)],
            [receive, (self.incoming.counts, self.incoming.offsets)],
        )

    @property
    def sent(self) -> list[int]:
        """The bytes in each message to another rank."""
        counts = self.outgoing.counts
        return [8 * count for peer, count in enumerate(counts) if count and peer != self.comm.rank]
