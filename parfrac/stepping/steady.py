"""The steady state of several species: each in turn, after those that feed it."""

from parfrac.parallel.distributed import Scaled
from parfrac.problem.species import under_name
from parfrac.schemes.state import RunState
from parfrac.schemes.steady import Steady
from parfrac.stepping.stepper import Stepper
from parfrac.terms.budget import Budget, mass_here
from parfrac.terms.steady_terms import cannot_settle, feeding, in_order


class SteadyDriver:
    """A species' own decay is in its plan, and the rest of its reaction is a source."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._problem = stepper, stepper.plan.problem

    def try_out(self, state: RunState) -> None:
        for name, transport in self._stepper.transports.items():
            with under_name(name if self._problem.species else ""):
                transport.try_out(state, self._stepper.plan.settings.start, 1.0)
                if self._is_fed(name) and not self._scheme(name).forgets:
                    raise cannot_settle(f"{name}, which is fed, and neither decays nor leaves")

    def solve(self, state: RunState) -> None:
        problem, pencils, plan = self._problem, self._stepper.pencils, self._stepper.plan
        with pencils.team.together():
            fed = pencils.zeros()
        for name in in_order(problem):
            fed.values[...] = 0
            state.budgets[name] = Budget()
            with self._stepper.transports[name].own_state(state) as part:
                with pencils.team.together():
                    for piece in pencils.pieces(fed) if name in plan.coupling.coupled else ():
                        levels = {each: f.part(piece).T for each, f in state.fields.items()}
                        rest = feeding(problem, name)(**levels, **problem.coordinates(piece))
                        fed.part(piece).T[...] = rest / problem.parts[name].retardation
                self._scheme(name).advance(part, plan.settings.start, [Scaled(fed)])
                part.budget.reacted += mass_here(problem.axes, pencils, fed)
            state.budgets[name].initial = plan.storage[name].dissolved_mass(pencils, part.u)

    def _is_fed(self, name: str) -> bool:
        formula = feeding(self._problem, name).formula
        return bool(formula and formula.variables & {*self._problem.parts})

    def _scheme(self, name: str) -> Steady:
        scheme = self._stepper.transports[name].scheme(1.0)
        assert isinstance(scheme, Steady)
        return scheme
