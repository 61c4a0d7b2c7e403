"""A direct solver for (d I + sum of parts) x = b that forms no large matrix, in O(n).

The line is a tree of stretches. A stretch sends q, its values gathered onto a skeleton, and
receives p, each part's convolution of all that lies outside it, on a skeleton of its targets.
Its state y is its own values if it is a leaf, and else what its children send. Then

    y = G v - H p,   q = V y,   what its children receive = C y + U p,

where v is b for a leaf, and else what the children would send if they received nothing. So a
solve is one pass up the tree for v, and one down for p. With constant coefficients the inner
stretches of a level share their matrices, and each pass is a few GEMMs a level.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use, which keeps refusals quick

from parfrac.arrays import Array
from parfrac.geometry.points import Indices
from parfrac.lines.convolutions import BandedConvolution, Side
from parfrac.lines.skeletons import choose_skeleton
from parfrac.problem.axis import Axis

LEAF = 128
# Subnormal numbers slow a GEMM many times over on some processors.
_NEGLIGIBLE = 1e-120
_OPPOSITE: dict[Side, Side] = {"left": "right", "right": "left"}


class _Run(NamedTuple):
    """Neighbouring blocks of a block diagonal: one matrix for all, or one for each."""

    blocks: int
    matrices: Array


@dataclass(frozen=True)
class _Level:
    """The block diagonal matrices G, V, H, C and U of one level; leaves have no C and U."""

    solve: list[_Run]
    send: list[_Run]
    respond: list[_Run]
    couple: list[_Run]
    hand_down: list[_Run]


@dataclass(frozen=True)
class Hierarchy:
    """The factored system, from the leaves to the root."""

    levels: list[_Level]

    def solve(self, lines: Array) -> Array:
        """For contiguous lines, each a column."""
        states = []
        for level in self.levels:
            states.append(_product(level.solve, lines))
            lines = _product(level.send, states[-1])
        received = lines  # the root sends and receives nothing
        for level in reversed(self.levels):
            state = states.pop()
            state -= _product(level.respond, received)
            if level.couple:
                received = _product(level.hand_down, received)
                received += _product(level.couple, state)
        return state

    @property
    def entries(self) -> int:
        runs = (run for level in self.levels for runs in vars(level).values() for run in runs)
        return sum(run.matrices.size for run in runs)


class _Shape(NamedTuple):
    """What stretches of one length have in common. Points count from the stretch's start."""

    length: int
    children: list["_Shape"]
    sources: Indices
    targets: list[Indices]  # for each part
    send: Array  # V
    spread: list[Array]  # for each part, from its skeleton to the children's, or to all targets


def factor(axis: Axis, parts: Sequence[BandedConvolution], diagonal: float) -> Hierarchy:
    """Raises LinAlgError if the system, or its restriction to a stretch, is singular."""
    size, levels = len(axis.points), []
    shapes: list[_Shape] = []
    scattering: list[Array] = []  # for each stretch, V H: how what it sends falls with p
    leaves = max(1, round(size / LEAF))
    for height in range(leaves.bit_length()):
        length, count = LEAF << height, leaves >> height  # the last stretch has all that is left
        last = _shape(axis, parts, size - (count - 1) * length, shapes[2 * count - 2 :])
        inner = _shape(axis, parts, length, shapes[:2]) if count > 1 else last
        shapes, below, scattering = [*[inner] * (count - 1), last], scattering, []
        level = _Level([], [], [], [], [])
        for run in _runs(count, axis.ends[0].is_wall or axis.ends[0].is_continued):
            shape = shapes[run.start]
            if height:
                solve = _join(parts, shape, run.start * length, below, level, len(run))
            else:
                solve = _leaf(parts, shape, diagonal)
            solves, responses = _stacked(solve, run[:1] if axis.is_uniform else run)
            level.solve.append(_Run(len(run), solves))
            level.respond.append(_Run(len(run), responses))
            level.send.append(_Run(len(run), shape.send[None]))
            scattering += list(shape.send @ responses) * (len(run) // len(responses))
        levels.append(level)
    return Hierarchy(levels)


def typical_entries(axis: Axis) -> float:
    """About how many numbers `factor` keeps; measured with both derivatives and a flow."""
    size = len(axis.points)
    shared: float = 7e3 * max(1, size // LEAF).bit_length() ** 2.5
    return shared if axis.is_uniform else shared + (340 if axis.order < 2 else 145) * size


def _runs(count: int, has_low_wall: bool) -> Iterator[range]:
    """A level's stretches, in runs that differ in their coefficients at most."""
    edges = sorted({0, int(has_low_wall), count - 1, count})
    return map(range, edges, edges[1:])


def _shape(
    axis: Axis, parts: Sequence[BandedConvolution], length: int, children: list[_Shape]
) -> _Shape:
    if children:
        starts = _starts(children)
        sources = np.concatenate([c.sources + at for c, at in zip(children, starts, strict=True)])
        targets = [
            np.concatenate([c.targets[k] + at for c, at in zip(children, starts, strict=True)])
            for k in range(len(parts))
        ]
    else:
        sources = np.arange(length)
        targets = [np.r_[part.targets(slice(0, length))] for part in parts]
    if length == len(axis.points):
        spread = [np.zeros((len(points), 0)) for points in targets]
        nothing = sources[:0]
        return _Shape(
            length, children, nothing, [nothing] * len(parts), np.zeros((0, len(sources))), spread
        )
    # What lies to the left of its targets is sent from its right edge.
    edges = {_OPPOSITE[side] for part in parts for side in part.sides}
    sending = choose_skeleton(axis, sources, sorted(edges))
    receiving = [choose_skeleton(axis, t, p.sides) for t, p in zip(targets, parts, strict=True)]
    return _Shape(
        length,
        children,
        sending.points,
        [skeleton.points for skeleton in receiving],
        np.ascontiguousarray(sending.interpolation.T),
        [skeleton.interpolation for skeleton in receiving],
    )


def _starts(children: list[_Shape]) -> list[int]:
    return [0, *accumulate(child.length for child in children[:-1])]


def _leaf(
    parts: Sequence[BandedConvolution], shape: _Shape, diagonal: float
) -> Callable[[int], tuple[Array, Array]]:
    """The function that gives a leaf's matrix, and how p enters its equations."""

    def system(index: int) -> tuple[Array, Array]:
        rows = slice(index * LEAF, index * LEAF + shape.length)
        matrix = diagonal * np.eye(shape.length)
        for part in parts:
            matrix += part.block(rows, rows)
        entering = [part.banded(rows, s) for part, s in zip(parts, shape.spread, strict=True)]
        return matrix, np.hstack([matrix[:, :0], *entering])

    return system


def _join(
    parts: Sequence[BandedConvolution],
    shape: _Shape,
    start: int,
    below: list[Array],
    level: _Level,
    count: int,
) -> Callable[[int], tuple[Array, Array]]:
    """Add a run's C and U to `level`; give the function for a stretch's system, as `_leaf` does."""
    children, starts = shape.children, [start + at for at in _starts(shape.children)]
    sources = np.concatenate([c.sources + at for c, at in zip(children, starts, strict=True)])
    owners = np.repeat(np.arange(len(children)), [len(child.sources) for child in children])
    spread = scipy.linalg.block_diag(np.zeros((0, 0)), *shape.spread)
    rows = list(accumulate((len(s) for s in shape.spread), initial=0))
    couples, hand_downs = [], []
    for number, (child, at) in enumerate(zip(children, starts, strict=True)):
        sent, taken = [np.zeros((0, len(sources)))], [spread[:0]]
        for k, (part, targets) in enumerate(zip(parts, child.targets, strict=True)):
            sent.append(part.sent(targets[:, None] + at, sources) * (owners != number))
            taken.append(spread[rows[k] : rows[k] + len(targets)])
            rows[k] += len(targets)
        couples.append(_flushed(np.vstack(sent)))
        hand_downs.append(np.vstack(taken))
    level.couple.append(_Run(count, np.vstack(couples)[None]))
    level.hand_down.append(_Run(count, np.vstack(hand_downs)[None]))

    def system(index: int) -> tuple[Array, Array]:
        mine = below[2 * index : 2 * index + len(children)]
        matrix = np.vstack([s @ c for s, c in zip(mine, couples, strict=True)])
        matrix[np.diag_indices(len(matrix))] += 1
        return matrix, np.vstack([s @ u for s, u in zip(mine, hand_downs, strict=True)])

    return system


def _stacked(system: Callable[[int], tuple[Array, Array]], indices: range) -> tuple[Array, Array]:
    """G and H for each of some stretches."""
    for place, index in enumerate(indices):
        matrix, entering = system(index)
        if not place:
            solves, responses = (np.empty((len(indices), *m.shape)) for m in (matrix, entering))
        solves[place] = _flushed(np.asarray(np.linalg.inv(matrix), dtype=float))
        responses[place] = _flushed(solves[place] @ entering)
    return solves, responses


def _flushed(matrix: Array) -> Array:
    sizes = np.abs(matrix)
    matrix[sizes < _NEGLIGIBLE * sizes.max(initial=0)] = 0
    return matrix


def _product(runs: list[_Run], lines: Array) -> Array:
    """A block diagonal matrix times lines."""
    width = lines.shape[1]
    result = np.empty((sum(run.blocks * run.matrices.shape[1] for run in runs), width))
    taken = given = 0
    for blocks, matrices in runs:
        distinct, rows, columns = matrices.shape
        values = lines[taken : (taken := taken + blocks * columns)]
        out = result[given : (given := given + blocks * rows)]
        if distinct == width == 1:  # one GEMM, with a block's values as a row
            np.matmul(values.reshape(blocks, columns), matrices[0].T, out.reshape(blocks, rows))
        else:
            np.matmul(
                matrices, values.reshape(blocks, columns, width), out.reshape(blocks, rows, width)
            )
    return result
