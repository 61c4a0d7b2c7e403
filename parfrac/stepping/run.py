"""A run's fields, and how far they have got."""

from collections.abc import Callable

from parfrac.parallel.distributed import Field
from parfrac.parallel.pencils import Pencils
from parfrac.planning.plan import Plan
from parfrac.planning.settings import MAX_STEPS, Position
from parfrac.stepping.curves import Curves
from parfrac.stepping.stepper import Stepper


class Run:
    """What a mover works on.

    `index` counts the steps taken, and `position` the time that has passed, in the settings' steps.
    They differ once a step has been cut short for an output, or has had another length.
    """

    def __init__(self, plan: Plan, pencils: Pencils) -> None:
        self.problem, self.settings = plan.problem, plan.settings
        self.pencils, self.team = pencils, pencils.team
        self.index = 0
        self.position: Position = 0
        self.curves: Curves | None = None  # set by whoever wants them
        self.time_error = 0.0  # with a tolerance, as its trial run measured it
        self.iterations = 0  # that a steady state took
        self.longest_step = self.last_step = self.settings.step  # counting earlier jobs too
        self.longest_leap = MAX_STEPS
        # Whether this rank knows that the job is to end; long work asks it now and then.
        self.must_stop: Callable[[], bool] = lambda: False
        self.stepper = Stepper(plan, pencils)
        self.state = self.stepper.new_state()

    @property
    def plan(self) -> Plan:
        return self.stepper.plan

    @property
    def u(self) -> Field:
        return self.state.u

    @property
    def fields(self) -> dict[str, Field]:
        """The user's fields by name: "u", or the species."""
        return {name: self.state.fields[name] for name in self.problem.by_field}

    @property
    def time(self) -> float:
        return self.settings.time_at(self.position)

    @property
    def is_finished(self) -> bool:
        return self.position == self.settings.steps

    def restart(self) -> None:
        """Go to the initial fields."""
        self.index = self.position = 0
        self.stepper.restart(self.state)

    def arrive(self, steps: int, distance: Position) -> None:
        """Count the steps that were just taken, and let the curves read the new fields."""
        self.index, self.position = self.index + steps, self.position + distance
        if self.position.denominator == 1:  # whole numbers are much quicker to count with
            self.position = int(self.position)
        if self.curves:
            self.curves.reached(self.time, *self.fields.values())
