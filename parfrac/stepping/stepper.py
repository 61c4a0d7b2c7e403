"""The one step, for any number of fields.

Each field moves by its own transport. Around that come the reactions among the species, and around
those the exchange with immobile zones. A single field with no memory has only the first.
"""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial

from parfrac.arrays import Array
from parfrac.caching import Recent
from parfrac.medium.budget import Budget
from parfrac.medium.filling import fill
from parfrac.parallel.distributed import Field, Scaled
from parfrac.parallel.pencils import Pencils
from parfrac.planning.plan import Plan
from parfrac.problem.species import under_name
from parfrac.schemes.state import RunState
from parfrac.stepping.splitting import Splitting
from parfrac.stepping.transport import Before, Transport, length_key


class Stepper:
    """Steps of any length. All ranks must call its methods together."""

    def __init__(self, plan: Plan, pencils: Pencils) -> None:
        self._plan, self.pencils, self.team = plan, pencils, pencils.team
        self.transports = {
            name: Transport(name, field, pencils, is_alone=not plan.problem.is_system)
            for name, field in plan.fields.items()
        }
        self._splittings: Recent[Splitting] = Recent(plan.route.schemes_kept)
        self.time_course = self.team.on_root(lambda: plan.time_course)
        self._spares: dict[tuple[str, str], Field] = {}

    @property
    def plan(self) -> Plan:
        """As it stands now, since a transport may have gone over to a plainer one."""
        if any(each.plan is not self._plan.fields[n] for n, each in self.transports.items()):
            fields = {name: each.plan for name, each in self.transports.items()}
            self._plan = replace(self._plan, fields=fields)
        return self._plan

    def new_state(self, with_work: bool = True) -> RunState:
        """All zero."""
        plan, names = self.plan, list(self.transports)
        names += ["previous"] * (plan.route.scheme.time_levels - 1)
        names += [zone for storage in plan.storage.values() for zone in storage.zone_names]
        dimension = len(plan.problem.axes)
        spare = max(field.route.scheme.work_fields(dimension) for field in plan.fields.values())
        with self.team.together():
            state = RunState(
                {name: self.pencils.zeros() for name in names},
                [self.pencils.zeros() for _ in range(spare if with_work else 0)],
                {name: Budget() for name in self.transports},
            )
        return state

    def restart(self, state: RunState) -> None:
        """Put the initial fields into the state."""
        plan, pencils, start = self.plan, self.pencils, self.plan.settings.start
        for field in state.fields.values():
            pencils.relabel(field, 0)
        for name, part in plan.problem.by_field.items():
            field = state.fields[name]
            with self._naming(name), self.team.together():
                fill(part, pencils, field, part.first_field, start)
                self.transports[name].hold(field, start)
            storage, zones = plan.storage[name], self.zones(state, name)
            for zone in zones:
                zone.values[...] = field.values if storage.starts_full else 0
            immobile = storage.immobile_mass(pencils, zones) if storage.starts_full else 0.0
            dissolved = storage.dissolved_mass(pencils, field)
            state.budgets[name] = Budget(dissolved + immobile / storage.retardation)
        if plan.route.scheme.time_levels > 1:
            pencils.combine(state.fields["previous"], Scaled(state.u))

    def zones(self, state: RunState, name: str) -> list[Field]:
        """A field's immobile zones."""
        return [state.fields[zone] for zone in self._plan.storage[name].zone_names]

    def try_out(self, state: RunState, start: float, length: float) -> None:
        """Set up for a step, and evaluate what it will, so that bad values are refused early."""
        for name, transport in self._splitting(length).transports.items():
            with self._naming(name):
                transport.try_out(state, start, length)
        problem = self.plan.problem
        for name in filter(problem.reactions.__contains__, self.plan.coupling.coupled):
            with self._naming(name), self.team.together():
                for piece in self.pencils.pieces(state.u):
                    levels = {each: state.fields[each].part(piece).T for each in problem.by_field}
                    where = problem.coordinates(piece)
                    problem.reactions[name](**levels, **where, t=start + length / 4)

    def check_terms(self, time: float) -> None:
        """Before a single field moves; the fields of a system are checked in each step."""
        for name, transport in () if self._plan.problem.is_system else self.transports.items():
            with self._naming(name):
                transport.check_terms(time)

    def step(
        self, state: RunState, start: float, length: float, before: Before | None = None
    ) -> None:
        """Take one step. `before(scheme, start)` is called just ahead of each transport."""
        # Steps that hold a tolerance end where they would be cut.
        if self.time_course is None or self._plan.settings.tolerance:
            self._substep(state, start, length, before)
            return
        for substep in self.time_course.substeps(start, length):
            self._substep(state, *substep, before)

    def _substep(self, state: RunState, start: float, length: float, before: Before | None) -> None:
        step, fields, problem = self._splitting(length), state.fields, self._plan.problem
        mobile = {name: fields[name] for name in self.transports}
        self._align(mobile, step)
        for name, exchange in step.exchanges.items():
            mobile[name] = self._spare(name, "memory")
            exchange.start([fields[name], *self.zones(state, name)], [], mobile[name])
        coupled = [mobile[name] for name in self._plan.coupling.coupled]
        if step.reactions:
            self._count(state, step, step.reactions.half_step(coupled, start, is_first=True))
        if step.relaxation:
            reached: list[Field] = []
            for name in step.in_turn:
                step.relaxation.start(coupled, reached, field := self._spare(name, "turn"))
                with self._naming(name):
                    step.transports[name].step(state, start, length, field)
                self.pencils.move(field, 0)
                reached.append(field)
            self._count(state, step, step.relaxation.finish(coupled, reached, problem))
        for name, transport in step.transports.items():
            if name not in step.in_turn:
                with self._naming(name):
                    transport.step(state, start, length, mobile[name], before)
        self._align(mobile, step)
        if step.reactions:
            self._count(state, step, step.reactions.half_step(coupled, start, is_first=False))
            step.reactions.check()
        for name, exchange in step.exchanges.items():
            exchange.finish([fields[name], *self.zones(state, name)], [mobile[name]])
        if coupled or step.exchanges:
            self.hold(state, start + length)

    def hold(self, state: RunState, time: float) -> None:
        """Set the nodes on value ends, which a scheme leaves meaningless."""
        for name, transport in self.transports.items():
            transport.hold(state.fields[name], time)

    def _splitting(self, length: float) -> Splitting:
        build = partial(Splitting, self._plan, self.pencils, self.transports, length)
        return self._splittings.get(length_key(length), build)

    def _count(self, state: RunState, step: Splitting, gains: Array) -> None:
        """Put into the budgets what the reactions have added to the coupled species."""
        for name, gain in zip(self._plan.coupling.coupled, gains.tolist(), strict=True):
            weight = step.retardations[name] / self._plan.storage[name].retardation
            state.budgets[name].reacted += weight * gain

    def _align(self, fields: Mapping[str, Field], step: Splitting) -> None:
        """A field that no sweep touches stays in the first layout, so the others come back."""
        all_move = len(step.transports) == len(fields) and not (step.exchanges or step.in_turn)
        first, *others = fields.values()
        for field in others if all_move else (first, *others):
            self.pencils.move(field, first.layout if all_move else 0)

    def _spare(self, name: str, purpose: str) -> Field:
        if (name, purpose) not in self._spares:
            with self.team.together():
                self._spares[name, purpose] = self.pencils.zeros()
        return self._spares[name, purpose]

    def _naming(self, name: str) -> AbstractContextManager[None]:
        return under_name(name if self._plan.problem.species else "")
