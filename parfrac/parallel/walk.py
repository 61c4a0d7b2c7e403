"""A walk along the axes in a given order, with a map for each that may differ from line to line.

A sweep may take its axes in any order, and has one matrix for each. A walk has neither freedom.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from parfrac.arrays import Array, Box, view_of
from parfrac.parallel.decomposition import Decomposition
from parfrac.parallel.distributed import Field
from parfrac.parallel.exchanges.base import Packed
from parfrac.parallel.passes import Pass, make_pass, shortest_itinerary
from parfrac.parallel.pencils import Pencils

# Called with a piece, its values, which it may overwrite, and another array for the result.
PieceMap: TypeAlias = Callable[[Box, Array, Array], None]


def passes_of(plan: Decomposition, rank: int) -> list[Pass]:
    """For each axis, the pass in which a rank takes its lines; x and y may share theirs."""
    itinerary = shortest_itinerary(plan, 0, range(len(plan.shape)), None)
    passes = [make_pass(plan, rank, 1, layout, axes) for layout, axes in itinerary]
    return [this for this in passes for _ in this.axes]


class Walker:
    """It takes each axis' lines in the same pieces every time."""

    def __init__(self, pencils: Pencils) -> None:
        self._pencils = pencils
        self.passes = passes_of(pencils.decomposition, pencils.team.rank)
        self._visits: dict[tuple[Pass, int], Pass] = {}
        sizes = [np.prod(piece.shape) for this in self.passes for piece in this.pieces]
        self._scratch = np.empty((2, max(sizes, default=0)), pencils.dtype)

    def walk(self, field: Field, moves: Sequence[tuple[int, PieceMap]]) -> None:
        """Apply each map along its axis, which is the last one's or next to that.

        A map that fails does so on all ranks when the team next agrees.
        """
        pencils = self._pencils
        stops = [
            (this, [move for _, move in group])
            for this, group in itertools.groupby(moves, key=lambda move: self.passes[move[0]])
        ]
        pencils.move(field, stops[0][0].layout)
        # The walk may come through a pass twice, and an exchange knows its passes by identity.
        itinerary = tuple(self._visit(this, number) for number, (this, _) in enumerate(stops))
        maps = {this: stop[1] for this, stop in zip(itinerary, stops, strict=True)}
        is_sound = True
        for this, pieces, source, target in pencils.exchange.legs(itinerary, field, field):
            for box, local, _ in pieces:
                free, used = (view_of(row, box) for row in self._scratch)
                if isinstance(source, Packed):
                    source.blocks.gather(source.buffer, box, values := used)
                else:
                    values = source[local]
                result = None if isinstance(target, Packed) else target[local]
                for number, move in enumerate(maps[this], start=1):
                    is_direct = number == len(maps[this]) and (number > 1 or target is not source)
                    out = result if is_direct and result is not None else free
                    if is_sound:
                        is_sound = False
                        with pencils.team.deferring():
                            move(box, values, out)
                            is_sound = True
                    values, free, used = out, used, free
                if isinstance(target, Packed):
                    target.blocks.scatter(values, box, target.buffer)
                elif result is not None and values is not result:
                    result[...] = values
        pencils.relabel(field, itinerary[-1].layout)

    def _visit(self, this: Pass, number: int) -> Pass:
        if (this, number) not in self._visits:
            self._visits[this, number] = replace(this)
        return self._visits[this, number]
