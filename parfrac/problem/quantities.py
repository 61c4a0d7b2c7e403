"""The ways to give an initial field or a source. A new kind of input is one more line here."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from parfrac.inputs import node_values, values
from parfrac.inputs.quantity import Quantity
from parfrac.problem.releases import read_point_mass
from parfrac.problem.user_functions import read_function


class Place(NamedTuple):
    """Where in a problem a quantity was given."""

    key: str
    variables: Sequence[str]  # that it may depend on
    parameters: values.Parameters
    field: str  # whose it is: "u", or a species


class Reader(NamedTuple):
    accepts: Callable[[Any, Place], bool]
    read: Callable[[Any, Place], Quantity]


def _is_point_mass(given: Any, place: Place) -> bool:
    if place.key != "initial" or not isinstance(given, Mapping) or values.has_key(given, "file"):
        return False
    return values.has_key(given, "position") or values.has_key(given, "mass")


READERS = [
    Reader(_is_point_mass, lambda given, at: read_point_mass(given, at.variables, at.parameters)),
    Reader(
        lambda given, _: isinstance(given, Mapping),
        lambda given, at: node_values.from_file(given, at.key, at.parameters, at.field),
    ),
    Reader(
        lambda given, _: bool(values.is_list(given) or getattr(given, "shape", None)),
        lambda given, at: node_values.from_array(given, at.key),
    ),
]


def read_field(given: Any, place: Place) -> Quantity:
    """By the first reader that accepts it; else it is a number, a formula or a callable."""
    if isinstance(given, Quantity) and not given.function:
        return given
    for reader in READERS:
        if reader.accepts(given, place):
            return reader.read(given, place)
    return read_function(given, place.key, place.variables, place.parameters)
