"""The plain way: a pass fills the blocks to send, and one all-to-all moves them."""

from collections.abc import Iterator
from itertools import zip_longest

from parfrac.arrays import Array
from parfrac.parallel.distributed import Field
from parfrac.parallel.exchanges.base import Exchange, Leg, Links, place
from parfrac.parallel.passes import Itinerary, Pass
from parfrac.parallel.transpose import Transpose


class Blocking(Exchange):
    """Needs one spare buffer, and works anywhere. A single rank uses it too, and sends nothing."""

    name = "blocking"

    def __init__(self, links: Links, spare: Array) -> None:
        super().__init__()
        self._links, self._spare = links, spare
        self._transposes: dict[tuple[int, int], Transpose] = {}

    def legs(self, itinerary: Itinerary, field: Field, out: Field) -> Iterator[Leg]:
        source = place(itinerary[0], field.buffer)
        for this, following in zip_longest(itinerary, itinerary[1:]):
            if following is None or following.layout == this.layout:
                target = place(this, self._spare)
                yield this, this.pieces, source, target
                source, out.buffer, self._spare = target, self._spare, out.buffer
                continue
            transpose = self._transpose(this, following)
            yield this, this.pieces, source, place(this, self._spare, transpose.outgoing)
            self.traffic.timed(transpose.exchange, self._spare, out.buffer)
            self.traffic.count(transpose.outgoing.counts, transpose.comm.rank, out.buffer.itemsize)
            self.traffic.transposes += 1
            source = place(following, out.buffer, transpose.incoming)

    def _transpose(self, one: Pass, other: Pass) -> Transpose:
        key = one.layout, other.layout
        if key not in self._transposes:
            comm, boxes = self._links.between(one, other)
            self._transposes[key] = Transpose.between(comm, boxes[one.layout], boxes[other.layout])
        return self._transposes[key]
