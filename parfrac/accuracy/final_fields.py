"""The fields that a run ends with: one for each species."""

from collections.abc import Mapping
from typing import NamedTuple

from parfrac.output.measures import column_of
from parfrac.parallel.distributed import Field
from parfrac.problem.equation import Problem
from parfrac.stepping.solver import Solver


class FinalField(NamedTuple):
    """A field, the problem of that field alone, and the run that it belongs to."""

    problem: Problem
    u: Field
    solver: Solver


def final_fields(solver: Solver) -> dict[str, FinalField]:
    """By the names of the species."""
    return {
        name: FinalField(part, solver.fields[name], solver)
        for name, part in solver.problem.by_field.items()
    }


def by_column(problem: Problem, species: str, at_probes: Mapping[str, float]) -> dict[str, float]:
    """Under the names that the probes have in the diagnostics."""
    return {column_of(problem, species, probe): value for probe, value in at_probes.items()}
