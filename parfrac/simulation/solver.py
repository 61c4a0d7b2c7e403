"""A problem set up on its ranks, and its steps. It knows nothing of files or clocks."""

import contextlib
import warnings
from collections.abc import Iterator

import numpy as np

from parfrac.errors import InputError, ParfracWarning, RunError
from parfrac.parallel import machine
from parfrac.parallel.decomposition import decompose
from parfrac.parallel.field import Field, Scaled
from parfrac.parallel.pencils import Pencils
from parfrac.parallel.team import Team
from parfrac.problem.equation import Problem
from parfrac.schemes.base import Setting
from parfrac.schemes.filling import fill
from parfrac.schemes.source import Source
from parfrac.simulation import advice, peaks
from parfrac.simulation.footprint import Footprint
from parfrac.simulation.settings import Settings


@contextlib.contextmanager
def set_up(problem: Problem, settings: Settings, team: Team) -> Iterator["Solver"]:
    """A solver at its first time level. Whatever can be refused is refused here."""
    plan = decompose(problem.unknowns, team.size, settings.process_grid)
    with team.together():
        advice.check_stencils(problem)
        source = Source(problem, settings.step, settings.end)
    # A callable may come apart on one rank and not on another; then none takes it apart.
    if len(set(team.everyones((bool(source.rest), len(source.fixed_fields))))) > 1:
        source.stop_separating()
    Footprint(problem, settings, source).refuse_if_too_large(team, plan)
    with machine.shared_cores(team) as threads, Pencils(team, plan, threads).connected() as pencils:
        solver = Solver(problem, settings, source, pencils)
        lines = peaks.lines_of_field(pencils, solver.u)
        with team.together():
            for doubt in advice.doubts(problem, settings, lines) if team.is_root else ():
                warnings.warn(doubt, ParfracWarning, stacklevel=2)
        yield solver


class Solver:
    def __init__(
        self, problem: Problem, settings: Settings, source: Source, pencils: Pencils
    ) -> None:
        self.problem, self.settings = problem, settings
        self.pencils, self.team = pencils, pencils.team
        self.index = 0
        with self.team.together():
            self.scheme = settings.scheme(
                Setting(problem, source, pencils, settings.step, settings.compress)
            )
        self.restart()
        self.scheme.try_out()

    @property
    def u(self) -> Field:
        return self.scheme.u

    @property
    def time(self) -> float:
        return self.settings.time_at(self.index)

    def restart(self) -> None:
        """Go to the initial field."""
        self.index = 0
        self.pencils.relabel(self.u, 0)
        with self.team.together():
            fill(self.problem, self.pencils, self.u, self.problem.initial or self.problem.exact)
        for earlier in self.scheme.levels[1:]:
            self.pencils.combine(earlier, Scaled(self.u))

    def advance(self, toward: int) -> None:
        """Take one step, or all up to the step `toward` at once."""
        with self.naming_the_step(self.index + 1), np.errstate(all="ignore"):
            if self.index == 0 and self.settings.second_level == "exact":
                with self.team.deferring():
                    fill(self.problem, self.pencils, self.u, self.problem.exact, self.settings.step)
            elif self.scheme.skip(toward - self.index):
                self.index = toward - 1
            else:
                self.scheme.advance(self.index)
            self.index += 1
            # Line products spread one bad value over the whole field, so a few values tell.
            values = self.u.values.T.reshape(-1)
            (broken,) = self.team.settle(not np.isfinite(values[:: len(values) // 61 + 1]).all())
        if broken:
            raise self.blown_up()

    @contextlib.contextmanager
    def naming_the_step(self, index: int) -> Iterator[None]:
        """Once the run is under way, a bad value is a failure and no longer a refusal."""
        try:
            yield
        except (InputError, RunError) as error:
            where = f"at step {index} (t = {self.settings.time_at(index):g})"
            raise RunError(f"{where}: {error}") from error.__cause__

    def blown_up(self) -> RunError:
        scheme = self.settings.scheme
        if self.problem.reaction:
            cause = "the reaction makes the solution grow without bound; check its sign and size"
        elif len(self.problem.axes) not in scheme.always_stable:
            cause = f'"{scheme.name}" is unstable at this step; use "factored" or a shorter step'
        else:
            cause = (
                "the data are too large, or advection that the grid does not resolve grows; "
                'rescale the problem, or use more cells or stencil = "grunwald"'
            )
        return RunError(
            f"the field is NaN or infinite at step {self.index} (t = {self.time:g}); "
            f"most likely {cause}"
        )
