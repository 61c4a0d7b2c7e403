"""The ranks of a run must have been given the same problem, or they would blend their own."""

import contextlib
import dataclasses
import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from numbers import Number
from pathlib import Path
from typing import Any

import numpy as np

from parfrac.arrays import pieces, whole_box
from parfrac.errors import InputError, ParfracError, RunError
from parfrac.inputs.node_values import NodeValues
from parfrac.inputs.stored import PIECE_POINTS, reading
from parfrac.parallel.team import Team
from parfrac.planning.settings import Settings
from parfrac.problem.axis import COEFFICIENTS, Axis
from parfrac.problem.callables import UserCallable
from parfrac.problem.equation import Problem
from parfrac.problem.user_functions import Function

# A script may work these out from its own clock; the first rank to reach one decides for all.
_MAY_DIFFER = ("wall_time", "checkpoint_every")
_CHECKED_PIECES = 32
_TIMES_FOR_A_FIELD, _TIMES_FOR_A_RATE = 4, 64
_REMEDY = (
    "The ranks share one problem, so give all of them the same; or pass comm=MPI.COMM_SELF, "
    "for each to solve its own"
)


def refuse_differences(problem: Problem, settings: Settings, team: Team) -> None:
    """Before a run. An array that differs gets a warning: a rank reads only its share of one."""
    if team.size == 1:
        return
    given = _everything(problem, settings)
    _refuse(team, {key: _plain(value) for key, value in given.items()}, InputError)
    # Rare random numbers may have shown on some ranks only.
    calls = [f.call for f in _callables(given).values() if isinstance(f.call, UserCallable)]
    for call, draws in zip(calls, team.agree(*(not c.is_repeatable for c in calls)), strict=True):
        call.is_repeatable = not draws
    soon = settings.start + 1e-6 * settings.duration
    _refuse(team, _samples(problem, given, [soon], is_at_start=True), InputError)
    digests = {key: _digest(v) for key, v in given.items() if isinstance(v, NodeValues)}
    if difference := digests and _first_difference(team, digests):
        team.warn([f"{difference}, and each rank takes its own share from its own. {_REMEDY}"])


def refuse_late_differences(problem: Problem, settings: Settings, time: float, team: Team) -> None:
    """After a run, since a callable may only be asked about times that the run has passed."""
    if team.size > 1 and _callables(given := _everything(problem, settings)):
        shares = (np.arange(_TIMES_FOR_A_RATE) + 0.618) / _TIMES_FOR_A_RATE
        times = settings.start + shares * (time - settings.start)
        _refuse(team, _samples(problem, given, times.tolist(), is_at_start=False), RunError)


def _refuse(team: Team, mine: Mapping[str, Any], kind: type[ParfracError]) -> None:
    if difference := _first_difference(team, mine):
        raise kind(f"{difference}. {_REMEDY}")


def _first_difference(team: Team, mine: Mapping[str, Any]) -> str:
    """What the lowest rank that differs from the first has otherwise; the same text on all."""
    first = team.comm.bcast(mine)
    key = next((k for k in {**first, **mine} if not _same(first.get(k, ""), mine.get(k, ""))), "")
    (lowest,) = team.agree(team.size - team.rank if key else 0)
    if not lowest:
        return ""
    text = f"{key} differs between ranks 0 and {team.rank}"
    if isinstance(mine.get(key), float | int) and isinstance(first.get(key), float | int):
        text += f" ({first[key]} and {mine[key]})"
    return str(team.comm.bcast(text, root=team.size - int(lowest)))


def _same(one: Any, other: Any) -> bool:
    """Numbers may differ by round-off, as between unlike nodes. `...` is not known."""
    if one is ... or other is ...:
        return True
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        noise = 1e-12 * np.abs(np.nan_to_num(one, posinf=0, neginf=0)).max()
        return one.shape == other.shape and bool(np.all(~(np.abs(one - other) > noise)))
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-13)
    return type(one) is type(other) and bool(one == other)


def _everything(problem: Problem, settings: Settings) -> dict[str, Any]:
    """All that was given, taken apart into single values by their dotted keys."""
    given: dict[str, Any] = {"the number of axes": len(problem.axes)}
    given["the list of species"] = " ".join(problem.by_field)
    for name, part in problem.by_field.items():
        own = _members(part, but=("axes", "species")) | {"reaction": problem.reactions.get(name)}
        axes = {key: _keys_of(axis) for key, axis in zip(part.names, part.axes, strict=True)}
        faces = {face.key: face.level for face in part.faces}
        given.update(_leaves(f"species.{name}" if problem.species else "", axes | own | faces))
    given.update(_leaves("", _members(settings, but=_MAY_DIFFER)))
    return given | {"the order of the probes": repr(list(settings.probes))}


def _members(record: Any, but: Sequence[str] = ()) -> dict[str, Any]:
    names = (field.name for field in dataclasses.fields(record))
    return {name: getattr(record, name) for name in names if name not in but}


def _keys_of(axis: Axis) -> dict[str, Any]:
    """A callable of the axis' own coordinate is replaced by its values."""
    keys = _members(axis)
    for key in COEFFICIENTS:
        if isinstance(keys[key], Function) and keys[key].call:
            keys[key] = axis.sampled(key)
    return keys


def _leaves(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Records, tables and lists are opened, so that a new key is compared without being named."""
    if isinstance(value, NodeValues):
        yield f"{key}.scale", value.scale
    elif dataclasses.is_dataclass(value) and not isinstance(value, Function | type):
        value = _members(value, but=("path", "warnings"))
    elif isinstance(value, list | tuple):
        are_numbers = value and all(isinstance(item, float) for item in value)
        value = np.array(value) if are_numbers else dict(enumerate(value))
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _leaves(f"{key}.{name}" if key else name, item)
    else:
        yield key, value


def _plain(value: Any) -> Any:
    """What can be compared of a value without calling a callable or reading a field."""
    if isinstance(value, Function):
        return str(value.formula or "a callable")
    if value is None or isinstance(value, str | Number | Path | np.ndarray | type):
        return value
    return "a callable" if callable(value) else type(value).__name__


def _callables(given: Mapping[str, Any]) -> dict[str, Function]:
    return {key: f for key, f in given.items() if isinstance(f, Function) and f.call}


def _samples(
    problem: Problem, given: Mapping[str, Any], times: Sequence[float], is_at_start: bool
) -> dict[str, Any]:
    """The values of each callable that repeats itself, on a few points."""
    sample, samples = problem.sample_points(), dict[str, Any]()
    for key, function in _callables(given).items():
        if function.is_repeatable and (is_at_start or "t" in function.variables):
            stride = 1 if function.variables == ("t",) else _TIMES_FOR_A_RATE // _TIMES_FOR_A_FIELD
            samples[key] = ...  # if it fails, which is for the run to report
            with contextlib.suppress(ParfracError):
                points = [{**sample, "t": time} for time in times[::-stride]]
                samples[key] = np.array(
                    [function.unchecked(**{k: at[k] for k in function.variables}) for at in points]
                )
            if function.variables != ("t",):  # this also shows what lies between the points
                traced = function.expression(t=times[-1])
                samples[f"what {key} computes"] = str(traced) if traced else ...
    return samples


def _digest(field: NodeValues) -> str:
    """A checksum of an array, or of parts of a very large one; of a file, its name and middle."""
    shape, checksum = field.stored.shape, 0
    cut = list(pieces(whole_box(shape), PIECE_POINTS))
    middle = tuple(slice(size // 2, min(size, size // 2 + 4)) for size in shape)
    with contextlib.suppress(ParfracError), reading(field.path, field.key):  # the run reports it
        for piece in [middle] if field.path else cut[:: -(-len(cut) // _CHECKED_PIECES)]:
            for _, values in field.stored.read(piece):
                checksum = zlib.crc32(values.tobytes(), checksum)
    return f"{field.path} {checksum}"
