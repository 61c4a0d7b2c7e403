"""The fields that a run carries from one step to the next."""

from dataclasses import dataclass, field

from parfrac.medium.budget import Budget
from parfrac.parallel.distributed import Field


@dataclass
class RunState:
    """Fields by the names that checkpoints give them, and spare fields for the stages of a step.

    The user's fields come first, and each has a budget. A two-step scheme keeps the level before
    "u" as "previous", and a memory keeps its immobile zones.
    """

    fields: dict[str, Field]
    work: list[Field]
    budgets: dict[str, Budget] = field(default_factory=lambda: {"u": Budget()})

    @property
    def u(self) -> Field:
        """The one field, or the first species."""
        return next(iter(self.fields.values()))

    @property
    def budget(self) -> Budget:
        return self.budgets["u"]

    @budget.setter
    def budget(self, budget: Budget) -> None:
        self.budgets["u"] = budget
