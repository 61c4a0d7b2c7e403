"""Single steps of any length, for a plan on its pencils."""

import math
from collections.abc import Callable
from copy import copy
from typing import TypeVar

from parfrac.operators.trajectory import StepTooLong
from parfrac.parallel.distributed import Scaled
from parfrac.parallel.pencils import Pencils
from parfrac.planning.plan import Plan
from parfrac.schemes.base import Scheme
from parfrac.schemes.context import StepContext
from parfrac.schemes.state import RunState
from parfrac.terms.budget import Budget
from parfrac.terms.filling import fill
from parfrac.terms.forcing import NotSeparable
from parfrac.terms.held import HeldNodes
from parfrac.terms.medium.pores import pore_mass_here

_MOST_PARTS = 10_000

Built = TypeVar("Built")


def recent(
    kept: dict[float, Built], length: float, most: int, build: Callable[[float], Built]
) -> Built:
    """What is kept for a step's length, or else is built once the least recent have made room."""
    key = float(f"{length:.14g}")
    found = kept.pop(key, None)
    if found is None:
        while len(kept) >= most:
            del kept[next(iter(kept))]
        found = build(length)
    kept[key] = found
    return found


class Stepper:
    """It keeps a scheme for each recent length. All ranks must call its methods together.

    If a source or a reaction turns out not to be what the plan took it for, the stepper goes over
    to the plain plan, in which everything is evaluated as it was given.
    """

    def __init__(self, plan: Plan, pencils: Pencils) -> None:
        self.plan, self.pencils, self.team = plan, pencils, pencils.team
        self._held = HeldNodes(plan.problem)
        self._schemes: dict[float, Scheme] = {}
        self.longest = math.inf  # over which the sources can be followed exactly
        # A callable may come apart on one rank and not on another; then none takes it apart.
        if self.team.size > 1 and len(set(self.team.everyones(plan.terms.outline))) > 1:
            self._stand_aside()

    def scheme(self, length: float) -> Scheme:
        """The scheme for steps of this length."""
        return recent(self._schemes, length, self.plan.route.schemes_kept, self._new_scheme)

    def new_state(self, with_work: bool = True) -> RunState:
        with self.team.together():
            state = self.plan.route.scheme.new_state(self.pencils, with_work)
        return state

    def restart(self, state: RunState) -> None:
        """Put the initial field into the state."""
        problem, pencils = self.plan.problem, self.pencils
        pencils.relabel(state.u, 0)
        with self.team.together():
            fill(
                problem,
                pencils,
                state.u,
                problem.first_field,
                self.plan.settings.start,
            )
            self.hold(state, self.plan.settings.start)
        if "previous" in state.fields:
            pencils.combine(state.fields["previous"], Scaled(state.u))
        state.budget = Budget(pore_mass_here(problem, pencils, state.u))

    def hold(self, state: RunState, time: float) -> None:
        """Set the nodes on value ends, which a scheme leaves meaningless."""
        self._held.write(self.team, state.u, time)

    def immobile_mass(self, state: RunState, name: str) -> float:
        """This rank's part of what a field's immobile zones hold."""
        return 0.0

    def try_out(self, state: RunState, start: float, length: float) -> None:
        """Set up for a step, and evaluate what it will, so that bad values are refused early."""
        self._retrying(length, lambda: self.scheme(self._parts_of(length)[0]).try_out(state, start))

    def check_terms(self, time: float) -> None:
        """Before any step: make sure that the callables still are what they were traced to be."""
        if self.plan.terms.needs_checking:
            holds = False
            with self.team.deferring():
                holds = self.plan.terms.still_holds(time)
            if self.team.settle(not holds)[0]:
                self._stand_aside()

    def step(
        self,
        state: RunState,
        start: float,
        length: float,
        before: Callable[[Scheme, float], None] = lambda *_: None,
    ) -> None:
        """Take one step. `before(scheme, start)` is called just ahead of it."""

        done = 0.0  # parts that were taken before a failure stay taken

        def take() -> None:
            nonlocal done
            part, parts = self._parts_of(length - done)
            for _ in range(parts):
                budget = copy(state.budget)
                try:
                    before(self.scheme(part), start + done)
                    self.scheme(part).advance(state, start + done)
                except (NotSeparable, StepTooLong):  # both come before a field is changed
                    state.budget = budget
                    raise
                done += part
                self.hold(state, start + done)

        self._retrying(length, take)

    def _new_scheme(self, length: float) -> Scheme:
        terms, route = self.plan.terms, self.plan.route
        context = StepContext(
            terms, self.pencils, route.operators, length, route.compresses, route.shift
        )
        with self.team.together():
            scheme = route.scheme(context)
        return scheme

    def _parts_of(self, length: float) -> tuple[float, int]:
        """The length and the number of the equal parts over which the sources can be followed."""
        parts = max(1, math.ceil(length / self.longest))
        return length / parts, parts

    def _retrying(self, length: float, work: Callable[[], None]) -> None:
        """Do the work, and try again with the plain plan or with shorter parts if it fails."""
        while True:
            try:
                return work()
            except NotSeparable:
                self._stand_aside()
            except StepTooLong as error:
                self.longest = error.reach / 2
                if length > _MOST_PARTS * self.longest:
                    raise

    def _stand_aside(self) -> None:
        """Go over to the plain plan."""
        with self.team.together():
            self.plan, self._schemes = self.plan.plain(), {}
