"""Values that one rank of a node builds, and that all its ranks then read from the same memory."""

import os
import pickle
import time
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from parfrac.arrays import Array
from parfrac.parallel import runtime
from parfrac.parallel.shared_memory import shared_array
from parfrac.parallel.team import Team

Value = TypeVar("Value")

_SMALLEST_SHARED = 1 << 13  # bytes
_CACHE_LINE = 64
_NAP_SECONDS = 1e-3

# The shared memory that is still in use, by a name that is the same on all ranks of the node.
_segments: weakref.WeakValueDictionary[bytes, Array] = weakref.WeakValueDictionary()


class _Place(NamedTuple):
    """Where an array's bytes lie in shared memory."""

    segment: bytes
    start: int
    stop: int


def built_once_a_node(team: Team, build: Callable[[], Value]) -> Value:
    """What `build` returns, with its large arrays read-only and held once on each node.

    All ranks call this together, and if `build` raises, all raise. Where the value cannot be
    shared, each rank builds its own. The memory is given back when the last rank drops the value.
    """
    if team.size == 1:
        return build()
    team.agree()  # meets any rank that has failed in an enclosing `together`
    comm: Any = team.comm.Split_type(runtime.mpi().COMM_TYPE_SHARED)
    try:
        with team.together():
            value = _built_once(Team(comm), build) if comm.size > 1 else build()
    finally:
        comm.Free()
    return value


def _built_once(node: Team, build: Callable[[], Value]) -> Value:
    built: list[Value] = []
    buffers: list[memoryview] = []
    recipe = None
    with node.deferring():
        if node.is_root:
            built.append(build())
            recipe = _taken_apart(built[0], buffers)
    waiting = node.comm.Ibarrier()
    while not waiting.Test():  # asleep, since MPI's own wait would keep a core busy
        time.sleep(_NAP_SECONDS)
    node.agree()

    name = os.urandom(16)
    places, size = _laid_out(buffers, name)
    recipe, name, places, size = node.comm.bcast((recipe, name, places, size))
    segment = shared_array(node, size, np.uint8) if size else None
    if segment is not None:
        _segments[name] = segment
        for buffer, place in zip(buffers, places, strict=node.is_root):
            if place.segment == name:
                segment[place.start : place.stop] = np.frombuffer(buffer, np.uint8)
    (is_lacking,) = node.agree(recipe is None or any(p.segment not in _segments for p in places))
    if is_lacking:
        return built[0] if built else build()
    views = [_segments[p.segment].data[p.start : p.stop].toreadonly() for p in places]
    value: Value = pickle.loads(recipe, buffers=views)
    return value


def _taken_apart(value: object, buffers: list[memoryview]) -> bytes | None:
    """A pickle without the large arrays, which go to `buffers`; None if it cannot be made."""

    def is_small(buffer: pickle.PickleBuffer) -> bool:
        if buffer.raw().nbytes < _SMALLEST_SHARED:
            return True
        buffers.append(buffer.raw())
        return False

    try:
        return pickle.dumps(value, protocol=5, buffer_callback=is_small)
    except (pickle.PicklingError, AttributeError, TypeError):
        buffers.clear()
        return None


def _laid_out(buffers: list[memoryview], name: bytes) -> tuple[list[_Place], int]:
    """Where each buffer is shared already, or will lie in a new segment; and that one's size."""
    places, size = [], 0
    for buffer in buffers:
        address = np.frombuffer(buffer, np.uint8).ctypes.data
        for known, segment in _segments.items():
            if 0 <= (start := address - segment.ctypes.data) < segment.nbytes:
                places.append(_Place(known, start, start + buffer.nbytes))
                break
        else:
            places.append(_Place(name, size, size + buffer.nbytes))
            size += -(-buffer.nbytes // _CACHE_LINE) * _CACHE_LINE
    return places, size
