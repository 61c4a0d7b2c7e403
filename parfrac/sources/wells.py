"""Point sources as rates times products of one vector for each axis."""

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from parfrac.arrays import Array
from parfrac.geometry.points import release_shares, unit_masses
from parfrac.problem.equation import Problem
from parfrac.problem.releases import PointSource
from parfrac.sources import rates
from parfrac.sources.rates import Rate
from parfrac.sources.timing import Schedule

# So many wells with one course in time are worth joining.
_MANY = 16


def wells_as_products(problem: Problem, schedule: Schedule) -> Iterator[tuple[Rate, list[Array]]]:
    """Many wells with the same course in time become one product for each line along x."""
    alike: dict[Hashable, list[PointSource]] = defaultdict(list)
    for number, well in enumerate(problem.point_sources):
        formula = well.rate.formula
        is_steady = formula is not None and not formula.variables and math.isfinite(formula.value)
        alike[None if is_steady else formula or number].append(well)
    for course, wells in alike.items():
        if len(wells) < _MANY:
            for well in wells:
                yield rates.well_rate(well.rate, schedule), unit_masses(problem.axes, well.position)
        elif course is None:
            strengths = [well.rate.formula.value for well in wells if well.rate.formula]
            yield from _joined(problem, wells, strengths, rates.constant_rate(1.0, schedule))
        else:
            rate = rates.well_rate(wells[0].rate, schedule)
            yield from _joined(problem, wells, [1.0] * len(wells), rate)


def _joined(
    problem: Problem, wells: Sequence[PointSource], strengths: Sequence[float], rate: Rate
) -> Iterator[tuple[Rate, list[Array]]]:
    first, *others = problem.axes
    lines: dict[tuple[int, ...], Array] = defaultdict(lambda: np.zeros(len(first.points)))
    for well, strength in zip(wells, strengths, strict=True):
        along, *across = (shares.items() for shares in release_shares(problem.axes, well.position))
        for (index, share), *rest in itertools.product(along, *across):
            line = lines[tuple(at for at, _ in rest)]
            line[index] += strength * share * math.prod(part for _, part in rest)
    for at, masses in sorted(lines.items()):
        units = [
            (np.arange(len(a.points)) == i) / a.widths for a, i in zip(others, at, strict=True)
        ]
        yield rate, [masses / first.widths, *units]
