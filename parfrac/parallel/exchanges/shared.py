"""The way within one node: no transpose at all.

Between passes the whole field lies in one array in shared memory, the stage. A pass writes this
rank's box of it in one layout, and after a barrier the next pass reads its box in another. The
stage takes the place of the ranks' spare buffers; fields themselves stay in private memory.
"""

import math
from collections.abc import Iterator

from numpy.typing import DTypeLike

from parfrac.arrays import Array
from parfrac.parallel.decomposition import Decomposition
from parfrac.parallel.distributed import Field
from parfrac.parallel.exchanges.base import Exchange, Leg, place
from parfrac.parallel.passes import Itinerary, Pass
from parfrac.parallel.shared_memory import shared_array
from parfrac.parallel.team import Team

# With each page that a process reads, Linux maps its neighbours, up to this many values.
_MAPPED_AROUND = 1 << 13
# A scheduler may add up the ranks' sizes, so each may touch only a few shares of a large stage.
_SMALL_STAGE, _MOST_TOUCHED = 1 << 22, 3


def suits(plan: Decomposition) -> bool:
    """Whether the boxes are 3D slabs: long runs of the stage, which GEMMs use in place."""
    if len(plan.shape) != 3 or plan.rows != 1:
        return False
    return math.prod(plan.shape) <= _SMALL_STAGE or touched_shares(plan) <= _MOST_TOUCHED


def touched_shares(plan: Decomposition) -> float:
    """How much of the stage counts in a rank's size, in shares of a field. The node has it once."""
    run = math.prod(plan.shape[:-1]) / plan.ranks
    return 1 + min(plan.ranks, 1 + _MAPPED_AROUND / run) * (1 - 1 / plan.ranks)


class Shared(Exchange):
    """Needs a team on one node, and a decomposition that `suits`."""

    name = "shared"

    def __init__(self, team: Team, stage: Array) -> None:
        super().__init__()
        self._team, self._stage = team, stage
        self._layout = 0  # in which the ranks last used the stage

    @classmethod
    def if_possible(cls, team: Team, plan: Decomposition, dtype: DTypeLike) -> "Shared | None":
        """None, on all ranks, if the node has too little shared memory."""
        stage = shared_array(team, math.prod(plan.shape), dtype)
        return None if stage is None else cls(team, stage.reshape(plan.shape, order="F"))

    def legs(self, itinerary: Itinerary, field: Field, out: Field) -> Iterator[Leg]:
        source, layout = place(itinerary[0], field.buffer), itinerary[0].layout
        if len(itinerary) == 1:
            target = source if out is field else place(itinerary[0], out.buffer)
            yield itinerary[0], itinerary[0].pieces, source, target
            return
        for number, this in enumerate(itinerary, start=1):
            self.traffic.transposes += this.layout != layout
            layout, staged = this.layout, self._box_of(this)
            target = place(this, out.buffer) if number == len(itinerary) else staged
            yield this, this.pieces, source if number == 1 else staged, target

    def _box_of(self, this: Pass) -> Array:
        """This rank's box of the stage, once no other rank is still at work on it."""
        if this.layout != self._layout:
            self.traffic.timed(self._team.comm.Barrier)
            self._layout = this.layout
        return self._stage[this.box]
