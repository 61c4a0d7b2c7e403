"""Where a field's mass is kept: dissolved in the pores, sorbed, and in immobile zones.

d/dt porosity (R u + sum of capacity_j w_j) = ...,   w_j' = rate_j (u - w_j)
"""

from collections.abc import Sequence

from parfrac.medium.pores import pore_mass_here
from parfrac.parallel.distributed import Field
from parfrac.parallel.pencils import Pencils
from parfrac.problem.equation import Problem
from parfrac.problem.memory import EQUILIBRIUM
from parfrac.reactions import immobile
from parfrac.reactions.relaxing import Relaxation


class Storage:
    """Of one field. A power-law memory gets the zones that suit a run as long as `span`."""

    def __init__(self, name: str, problem: Problem, span: float) -> None:
        self._problem, self.retardation = problem, problem.retardation
        self._zones = problem.memory.zones(span) if problem.memory else None
        # The mass for each unit of u, once the zones have caught up with it.
        self.capacity = self.retardation + (problem.memory.total_capacity if problem.memory else 0)
        self.starts_full = bool(problem.memory and problem.memory.initial == EQUILIBRIUM)
        count = len(self._zones.rates) if self._zones else 0
        self.zone_names = [f"{name}.immobile{index}" for index in range(count)]

    def exchange(self, length: float) -> Relaxation | None:
        """With the zones, over a step of this length."""
        return immobile.exchange(self._zones, self.retardation, length) if self._zones else None

    def dissolved_mass(self, pencils: Pencils, field: Field) -> float:
        """This rank's part. With what is sorbed, the mass is `retardation` times as much."""
        return pore_mass_here(self._problem, pencils, field)

    def immobile_mass(self, pencils: Pencils, zones: Sequence[Field]) -> float:
        """This rank's part."""
        return self.in_zones([self.dissolved_mass(pencils, zone) for zone in zones])

    def in_zones(self, masses: Sequence[float]) -> float:
        """The immobile mass, from the integral of each zone's field."""
        return float(self._zones.capacities @ masses) if self._zones else 0.0
