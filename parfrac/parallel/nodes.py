"""From the unknowns that ranks hold to all the nodes that users see."""

import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from parfrac.arrays import Array, Box, overlap, pieces, shape_of, size_of, view_of, within
from parfrac.parallel.decomposition import Decomposition
from parfrac.parallel.distributed import Field
from parfrac.problem.axis import Axis

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_GATHER_POINTS = 1 << 21


class NodePiece(NamedTuple):
    """A box of nodes, small enough to be written or sent at once."""

    nodes: Box
    unknowns: Box  # where its nodes fall among the unknowns; those of absorbing ends lie outside


def node_pieces(
    axes: Sequence[Axis], box: Box, points: int, only_shown: bool = False
) -> list[NodePiece]:
    """A rank's part of all nodes: its unknowns, and the end nodes that go with them."""
    if not size_of(box):
        return []
    result = []
    runs = [
        _runs(axis, span, index == 0)
        for index, (axis, span) in enumerate(zip(axes, box, strict=True))
    ]
    if only_shown:
        runs = [list(_in_range(axis, own)) for axis, own in zip(axes, runs, strict=True)]
    for run in itertools.product(*runs):
        for nodes in pieces(tuple(span for span, _ in run), points, uncut=[0]):
            unknowns = tuple(
                slice(span.start - shift, span.stop - shift)
                for span, (_, shift) in zip(nodes, run, strict=True)
            )
            result.append(NodePiece(nodes, unknowns))
    return result


def _runs(axis: Axis, span: slice, contiguous: bool) -> list[tuple[slice, int]]:
    """Runs of nodes, each with how far its node numbers are ahead of its unknowns'."""
    shift, count = axis.unknowns.start, len(axis.points)
    start = span.start + shift if span.start else 0
    if not axis.is_periodic or (contiguous and span == slice(0, count)):
        return [(slice(start, span.stop + shift if span.stop < count else axis.cells + 1), shift)]
    return [(span, 0)] + ([] if span.start else [(slice(count, count + 1), count)])


def _in_range(axis: Axis, runs: list[tuple[slice, int]]) -> Iterator[tuple[slice, int]]:
    """The same, for the nodes of the user's range, counted from its first."""
    first = axis.shown.start
    for span, shift in runs:
        start, stop = max(span.start, first), min(span.stop, axis.shown.stop)
        if start < stop:
            yield slice(start - first, stop - first), shift - first


def with_end_nodes(axes: Sequence[Axis], field: Field, piece: NodePiece, buffer: Array) -> Array:
    """The values at a piece's nodes, contiguous in `buffer`."""
    out, held = view_of(buffer, piece.nodes), overlap(piece.unknowns, field.box)
    inner = within(held, piece.unknowns)
    out[inner] = field.part(held)
    for index, span in enumerate(inner):
        ends = np.moveaxis(out, index, 0)
        ends[: span.start] = ends[span.stop :] = 0
    if axes[0].is_periodic and len(out) == axes[0].cells + 1:
        out[-1] = out[0]
    return out


def gather(
    comm: "Intracomm", axes: Sequence[Axis], plan: Decomposition, field: Field, root: int | None
) -> Array | None:
    """The whole field on `root`, or on every rank if that is None."""
    shape = tuple(axis.shown_cells + 1 for axis in axes)
    whole = np.empty(shape, order="F") if root in (None, comm.rank) else None
    for rank in range(comm.size):
        for piece in node_pieces(axes, plan.box(rank, field.layout), _GATHER_POINTS, True):
            buffer = np.empty(size_of(piece.nodes))
            if rank == comm.rank:
                with_end_nodes(axes, field, piece, buffer)
            # A broadcast either way: plain messages could be mistaken for the caller's own.
            comm.Bcast(buffer, root=rank)
            if whole is not None:
                whole[piece.nodes] = buffer.reshape(shape_of(piece.nodes), order="F")
    return whole
