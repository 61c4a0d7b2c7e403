"""The keys by which an axis gets uneven nodes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parfrac.arrays import Array, whole_box
from parfrac.errors import InputError
from parfrac.geometry.grading import Clustered, Grading, Listed
from parfrac.inputs import node_values, tables, values
from parfrac.inputs.headings import Column

# The flux kernel of an uneven axis is held in full.
MAX_UNEVEN_CELLS = 4096
# No growing mode is known on nodes whose neighbouring cells differ by up to this ratio.
_LARGEST_JUMP = 10
_NODES = Column("nodes", "node x y z position coordinate distance depth", measured=True)
_ARRAY_FILES = (".npy", ".h5", ".hdf5", ".nc", ".mat")


def read_cluster(given: Any, parameters: values.Parameters) -> Grading | None:
    """None if it leaves the nodes even."""
    if given is None or isinstance(given, Clustered | Listed):
        return given
    entries = values.record(given, ["at", "ratio"])
    listed = entries["at"] if values.is_list(entries["at"]) else [entries["at"]]
    if not (at := tuple(values.number(item, parameters) for item in listed)):
        raise InputError("it is empty; give the places that need fine cells", "at")
    if not 1 <= (ratio := values.number(entries["ratio"], parameters)) <= 1e6:
        raise InputError("give the widest cell over the finest, from 1 to 1e6", "ratio")
    return Clustered(at, ratio) if ratio > 1 else None


def read_nodes(given: Any, parameters: values.Parameters) -> dict[str, Any]:
    """The keys of the axis that has these nodes."""
    nodes = _numbers(given, parameters)
    if len(nodes) < 3:
        raise InputError(f"there are {len(nodes)}; give 3 nodes or more")
    if not (gaps := np.diff(nodes)).min() > 0:
        at = int(np.argmin(gaps > 0))
        raise InputError(
            f"{nodes[at + 1]:.12g} comes after {nodes[at]:.12g}; give each once, in rising order"
        )
    keys = {"range": (float(nodes[0]), float(nodes[-1])), "cells": len(gaps)}
    if np.ptp(gaps) <= 1e-9 * gaps[0] + 8 * np.spacing(np.abs(nodes).max()):
        return keys
    refuse_jumps(nodes, "add nodes between, so that the cells grow by steps")
    return keys | {"cluster": Listed(tuple(nodes.tolist()))}


def refuse_jumps(nodes: Array, remedy: str, key: str = "") -> None:
    gaps = np.diff(nodes)
    jumps = np.maximum(gaps[1:] / gaps[:-1], gaps[:-1] / gaps[1:])
    if jumps.max() > _LARGEST_JUMP * (1 + 1e-9):
        raise InputError(
            f"the cells on either side of {nodes[jumps.argmax() + 1]:g} differ by a factor of "
            f"{jumps.max():.3g}, and the scheme bears {_LARGEST_JUMP}; {remedy}",
            key,
        )


def _numbers(given: Any, parameters: values.Parameters) -> Array:
    if isinstance(given, Mapping):
        path = values.path(given["file"]) if "file" in given else None
        if not (path and path.suffix.lower() in _ARRAY_FILES):
            return tables.read_table(given, [_NODES], parameters, timed=False).columns["nodes"]
        stored = node_values.from_file(given, "nodes", parameters).stored
        if sum(size > 1 for size in stored.shape) > 1:
            raise InputError(f"{path} holds an array of shape {stored.shape}; save one vector")
        given = np.concatenate([data.ravel() for _, data in stored.read(whole_box(stored.shape))])
    if not values.is_list(given):
        raise InputError("give a list of coordinates, or { file = ... }")
    return np.array([values.number(item, parameters) for item in given])
