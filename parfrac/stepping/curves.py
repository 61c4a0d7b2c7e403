"""The probes' values at evenly spaced times, which need not be those of the steps."""

import math
from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from parfrac.arrays import Array
from parfrac.medium.held import HeldNodes
from parfrac.output.measures import Probes
from parfrac.parallel.distributed import Field
from parfrac.parallel.team import Team
from parfrac.planning.settings import Settings, model_time
from parfrac.problem.equation import Problem
from parfrac.schemes.base import Scheme
from parfrac.schemes.exponential import Exponential
from parfrac.sources.readout import Readout


class Curves:
    """Each rank gathers its own part of the values, so a step needs no communication for them.

    Within a step that is exact in time they are exact; otherwise they are linear between steps.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        start, end, spacing = settings.start, settings.end, settings.probes_every
        assert spacing is not None
        self._spacing, self._start, self._end = spacing, start, end
        parts = problem.by_field.values()
        # The nodes on value ends are known at any time, so they are read apart from the field.
        self._held = [(HeldNodes(p), Probes.at(p, settings.probes.values())) for p in parts]
        self._each = [Probes(map(held.without, probes.weightings)) for held, probes in self._held]
        self.probes = self._each[0]
        self.round_off = 1e-13 * max(abs(start), abs(end))  # of a time
        self._last = math.ceil((end - start - 10 * self.round_off) / spacing)  # the end's row
        self._readouts: WeakKeyDictionary[Scheme, Readout] = WeakKeyDictionary()
        self.begin(start)

    def begin(self, time: float, *fields: Field, with_row: bool = False) -> None:
        """Go on from these fields. `with_row` says that they are the initial ones, with a row."""
        self._next = 0 if with_row else self._rows_up_to(time)
        self._times: list[Array] = []
        self._values: list[Array] = []
        self._before = time, self._read(fields)
        if with_row:
            self.passed(np.array([time]), self._before[1][None])

    @property
    def waiting(self) -> int:
        """How many batches of rows `collect` would return."""
        return len(self._times)

    def reached(self, time: float, *fields: Field) -> None:
        """Take note of the fields after a step."""
        self.passed(np.array([time]), self._read(fields)[None])

    def passed(self, times: Array, values: Array) -> None:
        """Take note of the values after some steps, indexed [step, probe]."""
        if len(wanted := self._wanted(float(times[-1]))):
            known, columns = (
                np.append(self._before[0], times),
                np.vstack([self._before[1], values]).T,
            )
            self._add(
                wanted, np.transpose([np.interp(wanted, known, column) for column in columns])
            )
        self._before = float(times[-1]), values[-1]

    def ahead_of_step(self, scheme: Scheme, start: float, field: Field) -> None:
        """Read the times within an exact step, from the field at its start."""
        wanted = self._wanted(start + scheme.context.step * (1 - 1e-9))
        if len(wanted) and isinstance(scheme, Exponential):
            if scheme not in self._readouts:
                self._readouts[scheme] = scheme.readout(self.probes.weightings)
            readout, values = self._readouts[scheme], np.zeros((len(wanted), len(self.probes)))
            with scheme.pencils.team.deferring():
                values = readout.values(
                    readout.response_to_field(scheme.pencils, field), start, wanted
                )
            self._add(wanted, values)

    def collect(self, team: Team) -> Array:
        """The rows since the last call: the time, then each probe. All ranks must call it."""
        if not self._times:
            return np.empty((0, 1 + len(self._before[1])))
        times = [
            model_time(self._start, t - self._start) for t in np.concatenate(self._times).tolist()
        ]
        held = np.hstack([own.readings(p.weightings, np.array(times)) for own, p in self._held])
        rows = np.column_stack([times, team.sum(np.concatenate(self._values)) + held])
        self._times, self._values = [], []
        return rows

    def _read(self, fields: Sequence[Field]) -> Array:
        return np.concatenate([np.empty(0), *map(Probes.read, self._each, fields)])

    def _rows_up_to(self, time: float) -> int:
        if time >= self._end - self.round_off:
            return self._last + 1
        return min(
            self._last, math.floor((time - self._start + self.round_off) / self._spacing) + 1
        )

    def _wanted(self, time: float) -> Array:
        times = self._start + np.arange(self._next, self._rows_up_to(time)) * self._spacing
        return np.asarray(np.minimum(times, self._end))

    def _add(self, times: Array, values: Array) -> None:
        self._times.append(times)
        self._values.append(values)
        self._next += len(times)
