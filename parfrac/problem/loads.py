"""The solute that a flow model's wells, rivers and recharge bring in with their water."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parfrac.arrays import AXIS_NAMES, Array, Box
from parfrac.errors import InputError, Mistakes
from parfrac.formulas.separation import separate
from parfrac.formulas.tree import ONE, product
from parfrac.inputs import tables, values
from parfrac.inputs.averaging import middles
from parfrac.inputs.gridded_files import GriddedData
from parfrac.inputs.modflow import Model, OnCells
from parfrac.inputs.modflow_budget import Package
from parfrac.inputs.quantity import Gridded, Quantity
from parfrac.problem.boundary import LEVEL
from parfrac.problem.releases import read_time_table
from parfrac.problem.user_functions import Function, read_function

_STEADY = Function("flow.concentration", ("t",), "1", ONE)


class LoadPart(NamedTuple):
    """A field that is fixed, times a function of time."""

    shape: Gridded
    rate: Quantity


@dataclass(frozen=True, eq=False)
class Load(Gridded):
    """Mass that enters, per volume and time."""

    terms: tuple[LoadPart, ...]
    text: str

    def __str__(self) -> str:
        return self.text

    @property
    def addends(self) -> tuple[LoadPart, ...]:
        return self.terms

    @property
    def files(self) -> list[Path]:
        return [path for _, rate in self.terms for path in rate.files]

    def on(self, nodes: Sequence[Array], box: Box, across: int | None, time: float) -> Array:
        return np.asarray(sum(r.at(t=time) * s.on(nodes, box, across, time) for s, r in self.terms))


def read_loads(
    given: Any, model: Model, species: Any, parameters: values.Parameters
) -> dict[str, Any]:
    """The key `load`; or the key `species`, with a load for each one that `given` names."""
    if given is None or not isinstance(species, Mapping):
        return {"load": _read_load(given, model, parameters)}
    mistakes, loaded = Mistakes(), dict(species)
    for name, own in values.table(given).items():
        if name not in species:
            example = f"{{ {next(iter(species), 'name')} = {{ WEL = 1 }} }}"
            mistakes.add(str(name), f"it is no species; name each one first, as in {example}")
        elif values.has_key(species[name], "load"):
            mistakes.add(name, "that species has a load already; remove one")
        elif isinstance(species[name], Mapping):
            load = mistakes.read(name, _read_load, own, model, parameters)
            loaded[name] = {**species[name], "load": load}
    mistakes.raise_any()
    return {"species": loaded}


def _read_load(given: Any, model: Model, parameters: values.Parameters) -> Load | None:
    """From concentrations by the kind or the name of a package; a name goes before a kind."""
    packages = [p for p in model.budget.packages if p.brings_water]
    if given is None:
        for package in packages:
            if "CONCENTRATION" in package.auxiliaries:
                raise InputError(
                    f"{package.name} has an auxiliary CONCENTRATION; add concentration = "
                    f'{{ {package.kind} = "concentration" }} to take it, or give 0'
                )
        return None
    labels = list(dict.fromkeys(label for p in packages for label in (p.kind, p.name)))
    if not values.table(given):
        return None
    mistakes, parts, named = Mistakes(), [], {values.spelling(str(key)) for key in given}
    for key, level in given.items():
        word = values.spelling(str(key))
        if word not in map(values.spelling, labels):
            remedy = f"water enters by {', '.join(labels)}" if labels else "remove it"
            mistakes.add(str(key), f"no package of this name brings water in; {remedy}")
        chosen = [
            package
            for package in packages
            if word == values.spelling(package.name)
            or (
                word == values.spelling(package.kind) and values.spelling(package.name) not in named
            )
        ]
        found = _addends(level, f"flow.concentration.{key}", chosen, model, parameters)
        parts += (mistakes.read(str(key), list, found) or []) if chosen else []
    mistakes.raise_any()
    return Load(tuple(parts), f"with the water of {', '.join(map(str, given))}") if parts else None


def _addends(
    given: Any, key: str, packages: Sequence[Package], model: Model, parameters: values.Parameters
) -> Iterator[LoadPart]:
    def shape(on_cells: OnCells) -> GriddedData:
        return GriddedData(model.field(key, on_cells))

    water, names = partial(model.entering, packages, "q"), AXIS_NAMES[: len(model.spans)]
    if isinstance(given, str) and all(given.upper() in p.auxiliaries for p in packages):
        yield LoadPart(shape(partial(model.entering, packages, given.upper())), _STEADY)
    elif tables.is_table(given):
        yield LoadPart(shape(water), read_time_table(given, LEVEL, parameters))
    elif callable(given):
        yield LoadPart(shape(water), read_function(given, key, ("t",), parameters))
    else:
        function = read_function(given, key, (*names, "t"), parameters)
        assert function.formula is not None
        nodes = [span.nodes for span in model.spans]
        for term in separate(function.formula):
            rate = product(factor for factor in term if "t" in factor.variables)
            if rate.variables - {"t"}:
                raise InputError(
                    "its place and its course in time do not come apart; write it as a product, "
                    'as in "(x < 500) * (t < 30)"'
                )
            rest = product(factor for factor in term if "t" not in factor.variables)
            levels = partial(at_middles, Function(key, names, function.text, rest), nodes)
            yield LoadPart(
                shape(partial(_product, water, levels)), Function(key, ("t",), str(rate), rate)
            )


def at_middles(function: Function, nodes: Sequence[Array], box: Box) -> Array:
    """A function of the coordinates in the middles of a box of cells, indexed [x, y, z]."""
    lines = [middles(line)[span] for line, span in zip(nodes, box, strict=True)]
    return function(**dict(zip(AXIS_NAMES, np.ix_(*lines[::-1])[::-1], strict=False))).T


def _product(one: OnCells, other: OnCells, box: Box) -> Array:
    return one(box) * other(box)
