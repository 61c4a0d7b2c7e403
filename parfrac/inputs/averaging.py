"""From values on one grid's cells, faces or nodes to the volumes that another's nodes stand for.

Along an axis, data are either constant in each cell or linear between nodes. The first kind is
averaged exactly and the second is sampled, so a field keeps its mass, and a flow through faces
keeps its divergence, on any grid.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from parfrac.arrays import Array, Box, pieces, shape_of, size_of, view_of
from parfrac.inputs.stored import PIECE_POINTS

# In cells: a position this close to a node is on it, so that no sliver of a cell counts.
_ON_NODE = 1e-7


class Span(NamedTuple):
    """The cells of an axis."""

    low: float
    high: float
    cells: int
    uneven: tuple[float, ...] = ()  # the nodes, unless they are even

    @classmethod
    def of(cls, nodes: Array) -> "Span":
        even = cls(float(nodes[0]), float(nodes[-1]), len(nodes) - 1)
        is_even = np.abs(nodes - even.nodes).max() <= _ON_NODE * (nodes[1] - nodes[0]) / 100
        return even if is_even else even._replace(uneven=tuple(nodes.tolist()))

    @property
    def nodes(self) -> Array:
        return np.array(self.uneven or np.linspace(self.low, self.high, self.cells + 1))


def middles(nodes: Array) -> Array:
    return np.asarray(nodes[1:] + nodes[:-1]) / 2


@lru_cache(maxsize=32)  # each box of a field asks for it again
def matrix(source: Span, by_cell: bool, target: Span, across: bool, periodic: bool) -> Any:
    """The sparse matrix from data on one axis' nodes, or its cells, to another's nodes.

    With `across`, it is to the faces of the nodes' volumes. Beyond the data's range, cells hold 0
    and nodes hold the nearest value.
    """
    from scipy import sparse  # slow to load, and only such data need it

    own, cells, nodes = source.nodes, source.cells, target.nodes

    def in_cells(positions: Array) -> Array:
        cell = (own.searchsorted(positions) - 1).clip(0, cells - 1)
        at: Array = cell + (positions - own[cell]) / np.diff(own)[cell]
        return np.where(np.abs(at - np.round(at)) < _ON_NODE, np.round(at), at)

    faces = np.concatenate([nodes[:1], middles(nodes), nodes[-1:]])
    if not by_cell:
        at = in_cells(faces if across else nodes).clip(0, cells)
        first = np.minimum(at.astype(np.intp), cells - 1)
        rows, columns = np.tile(np.arange(len(at)), 2), np.concatenate([first, first + 1])
        weights = np.concatenate([first + 1 - at, at - first])
        return sparse.csr_matrix((weights, (rows, columns)), shape=(len(at), cells + 1))

    edges = in_cells(nodes if across else faces)
    cuts = np.union1d(edges, np.arange(cells + 1)).clip(max(0, edges[0]), min(cells, edges[-1]))
    cuts = np.unique(cuts)
    rows, columns = np.searchsorted(edges, middles(cuts)) - 1, middles(cuts).astype(np.intp)
    gaps = np.diff(own) if source.uneven else np.ones(cells)
    cell = edges.clip(0, cells - 1).astype(np.intp)
    widths = np.diff(np.append(0, np.cumsum(gaps))[cell] + (edges - cell) * gaps[cell])
    entries = np.diff(cuts) * gaps[columns], (rows, columns)
    lengths = sparse.csr_matrix(entries, shape=(len(widths), cells))
    if periodic and not across:  # the two end nodes are one
        last = len(widths) - 1
        joined = sparse.csr_matrix(([1, 1], ([0, last], [last, 0]))) + sparse.identity(last + 1)
        lengths, widths = joined @ lengths, joined @ widths
    means = (sparse.diags(1 / widths) @ lengths).tocsr()
    return means[np.arange(-1, len(nodes)).clip(0, len(widths) - 1)] if across else means


def apply(matrices: Sequence[Any], read: Callable[[Array, Box], None], out: Array) -> None:
    """Fill `out` with a sparse matrix applied along each axis of what `read` gives, by pieces."""
    out[...] = 0
    blocks = [each.tocsc() for each in matrices]
    used = [np.flatnonzero(np.diff(block.indptr)) for block in blocks]
    needed = tuple(slice(int(at[0]), int(at[-1]) + 1) if len(at) else slice(0, 0) for at in used)
    for piece in pieces(needed, PIECE_POINTS):
        cuts = [block[:, span] for block, span in zip(blocks, piece, strict=True)]
        if not all(cut.nnz for cut in cuts):  # between the two ends of a periodic axis
            continue
        values = view_of(np.empty(size_of(piece)), piece)
        read(values, piece)
        reached = tuple(slice(cut.indices.min(), cut.indices.max() + 1) for cut in cuts)
        growth = np.divide(shape_of(reached), values.shape)
        for axis in sorted(range(len(cuts)), key=lambda axis: (growth[axis], -axis)):
            values = _along(axis, cuts[axis].tocsr()[reached[axis]], values)
        out[reached] += values


def _along(axis: int, factor: Any, values: Array) -> Array:
    lines = np.moveaxis(values.T, -1 - axis, 0)
    product = (factor @ lines.reshape(len(lines), -1)).reshape(-1, *lines.shape[1:])
    return np.asarray(np.moveaxis(product, 0, -1 - axis).T)
