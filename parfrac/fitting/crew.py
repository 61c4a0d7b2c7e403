"""How the ranks share a fit. The first makes every decision, and hands out lists of jobs."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from parfrac.errors import explain
from parfrac.parallel.team import Team

Value = TypeVar("Value")
Job = TypeVar("Job")


class Crew:
    """Each rank does whole jobs by itself, or with `in_unison` all ranks do each job together.

    A job is `function(worker, job)`, where `worker` is the rank's own and is never sent.
    """

    def __init__(self, team: Team, worker: Any, in_unison: bool) -> None:
        self._team, self._worker, self.in_unison = team, worker, in_unison
        self._is_busy = False

    @property
    def has_idle_ranks(self) -> bool:
        """Whether other ranks would wait while this one did a single job."""
        return self._team.size > 1 and not self.in_unison and not self._is_busy

    def led_by(self, lead: Callable[[], Value]) -> Value:
        """Run `lead` on the first rank, while the others serve its `map`. All must call it."""
        team, found = self._team, []
        with team.deferring():
            found += [lead()] if team.is_root else []
        while order := team.comm.bcast(None):
            self._carry_out(*order)
        team.agree()
        return team.on_root(found.pop)

    def map(self, function: Callable[[Any, Job], Value], jobs: Sequence[Job]) -> list[Value]:
        """The results in order. Within a job, this rank does any further ones by itself."""
        if not self.in_unison and not (self.has_idle_ranks and len(jobs) > 1):
            return [function(self._worker, job) for job in jobs]
        shares = self._carry_out(*self._team.comm.bcast((function, jobs)))
        for failure in (share for share in shares if isinstance(share, Exception)):
            raise failure
        if self.in_unison:
            return list(shares[0])
        return [shares[index % len(shares)][index // len(shares)] for index in range(len(jobs))]

    def _carry_out(self, function: Callable[[Any, Any], Any], jobs: Sequence[Any]) -> list[Any]:
        team, self._is_busy = self._team, True
        mine = jobs if self.in_unison else jobs[team.rank :: team.size]
        done: list[Any] | Exception
        try:
            done = [function(self._worker, job) for job in mine]
        except Exception as error:
            done = explain(error)
        self._is_busy = False
        return team.everyones(done)
