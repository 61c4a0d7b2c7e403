"""The pencils of one rank, and the sweep that applies line matrices along their axes.

A sweep is a few passes over memory. A pass takes cache-sized pieces from one place, multiplies
them, and puts them in another. The exchange says which places those are, and moves the values
between ranks from one pass to the next.
"""

import contextlib
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Protocol

import numpy as np

from parfrac.arrays import Array, Box, LowRank
from parfrac.parallel import runtime, single
from parfrac.parallel.decomposition import Decomposition
from parfrac.parallel.distributed import Addend, Field, LowRankAddend, Scaled, lines_along
from parfrac.parallel.exchanges.base import Exchange, Leg, Links, Packed, Traffic
from parfrac.parallel.exchanges.blocking import Blocking
from parfrac.parallel.exchanges.choice import open_exchange
from parfrac.parallel.passes import Itinerary, Pass, make_pass, shortest_itinerary
from parfrac.parallel.passes import piece_points as piece_points
from parfrac.parallel.team import Team

DTYPES: dict[str, np.dtype[np.floating]] = {"double": np.dtype("f8"), "single": np.dtype("f4")}


class LineMap(Protocol):
    """What a sweep applies along an axis."""

    def apply(self, lines: Array, out: Array, plus: LowRank | None = None) -> None:
        """Map lines that run along the second to last axis, and add `plus`.

        All arrays have the pencils' dtype, and `out` is not `lines` unless the map has a true
        `works_in_place`.
        """


class Pencils:
    """One rank's part in a decomposition. It makes fields in one precision, and sweeps them."""

    def __init__(
        self, team: Team, decomposition: Decomposition, threads: int = 1, precision: str = "double"
    ) -> None:
        self.team, self.decomposition, self.threads = team, decomposition, threads
        self.dtype, self._is_single = DTYPES[precision], precision == "single"
        self._share = decomposition.share(team.rank)
        self._boxes = {k: decomposition.box(team.rank, k) for k in decomposition.layouts}
        self.exchange: Exchange = Blocking(Links(), np.empty(self._share, self.dtype))
        self._pieces = {
            k: make_pass(decomposition, team.rank, threads, k, ()).pieces for k in self._boxes
        }
        self._routes: dict[tuple[int | None, ...], Itinerary] = {}
        self._scratch = np.empty((2, 0), self.dtype)
        self._scratch_views: dict[tuple[int, ...], tuple[Array, Array]] = {}

    @contextlib.contextmanager
    def connected(self) -> Iterator["Pencils"]:
        """With the means to exchange values between ranks set up."""
        links = Links.split(self.team.comm, self.decomposition)
        try:
            if links:
                self.exchange = open_exchange(self.team, self.decomposition, links, self.dtype)
            yield self
        finally:
            for group in [] if runtime.mpi().Is_finalized() else links.values():
                group.comm.Free()

    @property
    def traffic(self) -> Traffic:
        return self.exchange.traffic

    def zeros(self, layout: int = 0) -> Field:
        return Field(np.zeros(self._share, self.dtype), layout, self._boxes[layout])

    def relabel(self, field: Field, layout: int) -> None:
        """Give a field whose values no longer matter another layout."""
        field.layout, field.box = layout, self._boxes[layout]

    def opposite(self, layout: int) -> int:
        """The layout in which a sweep along every axis ends, if it starts in `layout`."""
        return self.decomposition.layouts[-1] if layout == 0 else 0

    def pieces(self, field: Field) -> list[Box]:
        """Cache-sized contiguous pieces that together cover this rank's share."""
        return self.pieces_in(field.layout)

    def pieces_in(self, layout: int) -> list[Box]:
        return [piece.box for piece in self._pieces[layout]]

    def move(self, field: Field, layout: int) -> None:
        """Bring a field to a layout, with its values exactly as they are."""
        if field.layout != layout:
            self.sweep(field, {}, end=layout)

    def combine(self, out: Field, first: Scaled, *others: Addend) -> None:
        """out = first + others, in one pass. Of these, only `first` may be `out` itself."""
        self.relabel(out, first.field.layout)
        source, target = first.field.values, out.values
        for box, local, shape in self._pieces[out.layout]:
            part = np.multiply(source[local], float(first.factor), out=target[local])
            for addend in others:
                addend.add_to(part, box, self._scratch_pair(shape)[0])

    def sweep(
        self,
        field: Field,
        matrices: Mapping[int, LineMap],
        plus: Sequence[Addend] = (),
        *,
        end: int | None = None,
        out: Field | None = None,
    ) -> None:
        """out = (each matrix along its axis) field + plus, in place unless `out` is given.

        The result is in layout `end`, or wherever the last product was. The fields in `plus`
        must be in that layout, and none of them may be `out`.
        """
        out = out or field
        key = (field.layout, end, *matrices)
        if (itinerary := self._routes.get(key)) is None:
            passes = shortest_itinerary(self.decomposition, field.layout, list(matrices), end)
            itinerary = self._routes[key] = tuple(
                make_pass(self.decomposition, self.team.rank, self.threads, *p) for p in passes
            )
        last = itinerary[-1]
        for leg in self.exchange.legs(itinerary, field, out):
            is_last = leg[0] is last
            floored = is_last and self._is_single and bool(matrices)
            self._work_through(leg, matrices, plus if is_last else (), floored)
        out.layout, out.box = last.layout, last.box

    def _work_through(
        self, leg: Leg, matrices: Mapping[int, LineMap], plus: Sequence[Addend], floored: bool
    ) -> None:
        """Multiply a leg's pieces, add to them, and round their tails to 0 if `floored`."""
        this, pieces, source, target = leg
        fused = self._to_fuse(this, plus) if plus else None
        # The last product goes straight to its place, unless that is where its lines are.
        is_direct = not isinstance(target, Packed) and (target is not source or len(this.axes) > 1)
        in_place = all(getattr(matrices[axis], "works_in_place", False) for axis in this.axes)
        for box, local, shape in pieces:
            free, used = self._scratch_pair(shape)
            result = None if isinstance(target, Packed) else target[local]
            home = used if result is None else result
            if isinstance(source, Packed):
                source.blocks.gather(source.buffer, box, values := used)
            else:
                values = source[local]
            for axis in this.axes:
                product, extra = home if in_place else free, None
                if axis == this.axes[-1]:
                    product = result if is_direct and result is not None else product
                    extra = self._low_rank(fused, axis, box) if fused else None
                matrices[axis].apply(lines_along(values, axis), lines_along(product, axis), extra)
                values = product
                if not in_place:
                    free, used = used, free
            if isinstance(target, Packed):
                target.blocks.scatter(values, box, target.buffer)
                continue
            assert result is not None
            if values is not result:
                result[...] = values
            for addend in plus:
                if addend is not fused:
                    addend.add_to(result, box, free)
            if floored:
                single.drop_subnormals(result)

    def _to_fuse(self, this: Pass, plus: Sequence[Addend]) -> LowRankAddend | None:
        """The addend that rides along in the last product. With a single line none pays."""
        for addend in plus if this.axes and len(this.shape) > 1 else ():
            if _is_low_rank(type(addend)):
                return addend  # type: ignore[return-value]
        return None

    def _low_rank(self, addend: LowRankAddend, axis: int, box: Box) -> LowRank:
        factors = addend.along(axis, box)
        return single.narrowed(factors) if self._is_single else factors

    def _scratch_pair(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Two contiguous arrays of a piece's shape; all shapes share the same memory."""
        if (pair := self._scratch_views.get(shape)) is None:
            size = math.prod(shape)
            if size > self._scratch.shape[1]:
                self._scratch, self._scratch_views = np.empty((2, size), self.dtype), {}
            one, other = (row[:size].reshape(shape, order="F") for row in self._scratch)
            pair = self._scratch_views[shape] = one, other
        return pair


@functools.cache
def _is_low_rank(kind: type) -> bool:
    """Cached, since a check against a protocol takes as long as a small sweep."""
    return issubclass(kind, LowRankAddend)
