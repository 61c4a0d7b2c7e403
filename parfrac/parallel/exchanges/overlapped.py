"""The way between nodes: a transpose travels in rounds, while the products on both sides run.

The early rounds each carry a slice of what the first pass has just made, to all peers. The late
rounds carry the rest, cut the other way: each completes a slice that the second pass needs next.
So the network is busy from the first slice of one pass to the last of the other.

MPI moves data only inside its own calls unless it has a thread for that, so the rounds are polled
between pieces.
"""

from collections.abc import Iterator
from itertools import zip_longest
from typing import TYPE_CHECKING

import numpy as np

from parfrac.arrays import Array, Box, even_split, overlap, size_of
from parfrac.overrides import OVERRIDES
from parfrac.parallel.decomposition import Decomposition
from parfrac.parallel.distributed import Field
from parfrac.parallel.exchanges.base import Exchange, Group, Leg, Links, Traffic, place
from parfrac.parallel.passes import Itinerary, Pass
from parfrac.parallel.transpose import Blocks

if TYPE_CHECKING:
    from mpi4py.MPI import Request

_MOST_ROUNDS = 16
# Below this many values, a message costs more in latency than overlapping it gains.
_SMALLEST_MESSAGE = 1 << 12
# Over TCP a poll moves one small segment, so a piece's worth takes many.
_POLLS = 128

# Transfers that an error cut short. MPI may still use their buffers, so they must stay alive.
_unfinished: set["_Transfer"] = set()


def round_count(plan: Decomposition, link: int) -> int:
    """The rounds that a transpose is cut into."""
    most, smallest = (4, 1) if OVERRIDES.has_tiny_pieces else (_MOST_ROUNDS, _SMALLEST_MESSAGE)
    return max(1, min(most, plan.share() // plan.peers(link) // smallest))


class _Rounds:
    """One transpose, cut into rounds that suit the passes before and after it."""

    def __init__(self, group: Group, before: Pass, after: Pass, count: int) -> None:
        self.comm, self.count, me = group.comm, count, group.comm.rank
        # The network's time is divided as the products' time is.
        products = len(before.axes) + len(after.axes)
        early = round(count * len(before.axes) / products) if products else count
        senders = [_early_and_rest(box, before, early, count) for box in group.boxes[before.layout]]
        receivers = [
            [box] * early + _slices(box, after, count - early) for box in group.boxes[after.layout]
        ]
        # In the buffers, each round has one block for each peer.
        self.outgoing = Blocks(
            before.box,
            [overlap(senders[me][r], theirs[r]) for r in range(count) for theirs in receivers],
        )
        self.incoming = Blocks(
            after.box,
            [overlap(theirs[r], receivers[me][r]) for r in range(count) for theirs in senders],
        )
        # After each piece of the first pass, how many rounds are ready to leave.
        last_piece = [
            max((n for n, piece in enumerate(before.pieces) if _meet(piece.box, box)), default=0)
            for box in senders[me]
        ]
        needed = np.maximum.accumulate(last_piece)
        self.ready = [int(np.count_nonzero(needed <= n)) for n in range(len(before.pieces))]
        # Before each piece of the second pass, how many rounds must have arrived.
        self.needed = [
            max(r + 1 for r, box in enumerate(receivers[me]) if _meet(piece.box, box))
            for piece in after.pieces
        ]

    def layout(self, blocks: Blocks, number: int) -> tuple[list[int], list[int]]:
        """The counts and the offsets of one round's blocks."""
        span = slice(number * self.comm.size, (number + 1) * self.comm.size)
        return blocks.counts[span], blocks.offsets[span]


def _slices(box: Box, this: Pass, count: int) -> list[Box]:
    """A box cut along the axis that the pass' pieces follow one another on."""
    axis = max(axis for axis in range(len(box)) if axis not in this.axes)
    return [(*box[:axis], span, *box[axis + 1 :]) for span in even_split(box[axis], count)]


def _early_and_rest(box: Box, this: Pass, early: int, count: int) -> list[Box]:
    """For each round, the part of a sender's box that it draws on."""
    slices = _slices(box, this, count)
    if early == count:
        return slices
    rest = tuple(slice(a.start, b.stop) for a, b in zip(slices[early], box, strict=True))
    return slices[:early] + [rest] * (count - early)


def _meet(one: Box, other: Box) -> bool:
    return size_of(overlap(one, other)) > 0


class _Transfer:
    """A transpose under way, between two buffers."""

    def __init__(self, rounds: _Rounds, send: Array, receive: Array, traffic: Traffic) -> None:
        self.rounds, self._send, self._receive, self._traffic = rounds, send, receive, traffic
        self._requests: list[Request] = []
        self._arrived = 0
        _unfinished.add(self)

    @property
    def is_done(self) -> bool:
        return self._arrived == self.rounds.count

    def start(self, count: int) -> None:
        """Start the first `count` rounds, as far as they have not started."""
        rounds = self.rounds
        for number in range(len(self._requests), count):
            sent = rounds.layout(rounds.outgoing, number)
            received = rounds.layout(rounds.incoming, number)
            self._requests.append(
                rounds.comm.Ialltoallv([self._send, sent], [self._receive, received])
            )
            self._traffic.count(sent[0], rounds.comm.rank, self._send.itemsize)

    def poll(self) -> None:
        """Let MPI move what it can without waiting."""
        for _ in range(_POLLS):
            if self._arrived == len(self._requests):
                return
            self._arrived += self._requests[self._arrived].Test()

    def wait(self, count: int) -> None:
        """Wait for the first `count` rounds."""
        while self._arrived < count:
            self._requests[self._arrived].Wait()
            self._arrived += 1
        if self.is_done:
            _unfinished.discard(self)


class Overlapped(Exchange):
    """Needs two spare buffers: a pass reads one buffer and fills another while a third arrives."""

    name = "overlapped"

    def __init__(self, plan: Decomposition, links: Links, spares: list[Array]) -> None:
        super().__init__()
        self._plan, self._links, self._spares = plan, links, spares
        self._rounds: dict[tuple[Pass, Pass], _Rounds] = {}

    def legs(self, itinerary: Itinerary, field: Field, out: Field) -> Iterator[Leg]:
        read, (written, landing) = out.buffer, self._spares
        source, arriving = place(itinerary[0], field.buffer), None
        for this, following in zip_longest(itinerary, itinerary[1:]):
            leaving = None
            if following is not None and following.layout != this.layout:
                rounds = self._rounds_between(this, following)
                leaving = _Transfer(rounds, written, landing, self.traffic)
            target = place(this, written, leaving.rounds.outgoing if leaving else None)
            for number, piece in enumerate(this.pieces):
                if arriving:
                    self.traffic.timed(arriving.wait, arriving.rounds.needed[number])
                yield this, [piece], source, target
                self.traffic.timed(_keep_moving, arriving, leaving, number)
            if arriving:
                self.traffic.timed(arriving.wait, arriving.rounds.count)
            if leaving:
                self.traffic.timed(leaving.start, leaving.rounds.count)
                self.traffic.transposes += 1
                source = place(following, landing, leaving.rounds.incoming)
                read, written, landing = landing, read, written
            else:
                source, read, written = target, written, read
            arriving = leaving
        out.buffer, self._spares = read, [written, landing]

    def _rounds_between(self, before: Pass, after: Pass) -> _Rounds:
        if (before, after) not in self._rounds:
            count = round_count(self._plan, max(before.layout, after.layout) - 1)
            group = self._links.between(before, after)
            self._rounds[before, after] = _Rounds(group, before, after, count)
        return self._rounds[before, after]


def _keep_moving(arriving: _Transfer | None, leaving: _Transfer | None, piece: int) -> None:
    """Start the rounds that a piece has completed, and poll all that are under way."""
    if arriving:
        arriving.poll()
    # What leaves will land in the buffer from which the transpose before it is being sent.
    if leaving and (arriving is None or arriving.is_done):
        leaving.start(leaving.rounds.ready[piece])
        leaving.poll()
