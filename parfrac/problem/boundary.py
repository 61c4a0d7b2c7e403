"""The ends of an axis: their kinds as the user gives them, with the level of an inlet."""

import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from parfrac.arrays import AXIS_NAMES
from parfrac.errors import InputError, Mistakes
from parfrac.geometry.ends import ENDS, End
from parfrac.inputs import tables, values
from parfrac.inputs.headings import Column
from parfrac.inputs.quantity import Quantity
from parfrac.problem.callables import pickled
from parfrac.problem.releases import read_time_table
from parfrac.problem.user_functions import read_function

FROM_EXACT = "from-exact"

LEVEL = Column(
    "value",
    "values c u conc concentration level inflow inlet tracer konzentration concentración",
    measured=True,
)


@dataclass(frozen=True)
class Inlet:
    """An end with a level: u itself, the u of the water that enters or of a bath, or a flux."""

    kind: str
    # A callable stays as it came, since only a problem knows which coordinates there are.
    level: Quantity | Callable[..., Any] | str
    rate: float = 0.0  # the flux for a level of 1, at a "flux" or a "transfer" end

    def __repr__(self) -> str:
        level = getattr(self.level, "__name__", self.level)
        if ENDS[self.kind].transfers:
            return f"{{transfer = {self.rate:g}, value = {level}}}"
        return f"{{{self.kind} = {level}}}"

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"level": pickled(self.level)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, level=pickle.loads(state["level"]))


Boundary: TypeAlias = str | Inlet


def kind_of(end: Boundary) -> End:
    return ENDS[end.kind if isinstance(end, Inlet) else end]


def read_boundary(given: Any, parameters: values.Parameters) -> tuple[Boundary, ...]:
    """The low and the high end, from one for both or from a pair."""
    listed = list(given) if values.is_list(given) else [given] * 2
    if len(listed) != 2:
        raise InputError(f"an axis has two ends, not {len(listed)}; give one kind, or [low, high]")
    ends = tuple(_end(end, parameters) for end in listed)
    if sum(kind_of(end).is_periodic for end in ends) == 1:
        raise InputError('one end alone cannot be periodic; write boundary = "periodic"')
    return ends


def _end(given: Any, parameters: values.Parameters) -> Boundary:
    if isinstance(given, Inlet):
        return given
    inlets = [name for name, end in ENDS.items() if end.takes_level]
    if not isinstance(given, Mapping):
        if isinstance(given, str) and (kind := values.spelling(given)) in inlets:
            raise InputError(f'"{kind}" needs a number or a formula; write {{ {kind} = 1 }}')
        if isinstance(given, int | float):
            raise InputError(f"{given} is no kind of end; write {{ value = {given} }}")
        return values.choice(given, [name for name in ENDS if name not in inlets])
    entries, mistakes = values.record(given, [], inlets), Mistakes()
    rate: float | None = float("flux" in entries)
    if "transfer" in entries:
        rate = mistakes.read("transfer", values.positive, entries["transfer"], parameters)
        entries["transfer"] = entries.pop("value", 0)
    if len(entries) != 1:
        raise InputError("an end has one condition; write { value = ... } or { inflow = ... }")
    ((kind, level),) = entries.items()
    read = mistakes.read(kind, _level, level, kind, parameters)
    mistakes.raise_any()
    assert read is not None and rate is not None
    return Inlet(kind, read, rate)


def _level(
    given: Any, key: str, parameters: values.Parameters
) -> Quantity | Callable[..., Any] | str:
    if ENDS[key].is_held and isinstance(given, str) and values.spelling(given) == FROM_EXACT:
        return FROM_EXACT
    if isinstance(given, Quantity):
        return given
    if tables.is_table(given):
        return read_time_table(given, LEVEL, parameters)
    if callable(given):
        return given  # type: ignore[no-any-return]
    return read_function(given, key, (*AXIS_NAMES, "t"), parameters)
