"""How a problem is to be run: its time steps, its scheme and its output."""

import bisect
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import TypeAlias

from parfrac.schemes.base import Scheme
from parfrac.schemes.registry import SCHEMES
from parfrac.sources.timing import Schedule

MAX_STEPS = 10**9
MAX_SNAPSHOTS = 100_000
MAX_PROBES = 10_000
MAX_CURVE_VALUES = 10**8


# How far a run has got, in steps. With a tolerance there is one nominal step, the whole run.
Position: TypeAlias = int | Fraction


@dataclass(frozen=True)
class Settings:
    """With a `tolerance`, `steps` is 1, and the intervals between outputs are shares of that."""

    end: float
    steps: int
    start: float = 0.0
    tolerance: float | None = None
    step_tolerance: float | None = None  # what each step may err by, once that has been found
    scheme: type[Scheme] = SCHEMES["factored"]
    second_level: str = "douglas"
    compress: bool = True
    skip: bool = True
    estimate: bool = True
    check_box: bool = True
    measures: bool = True  # what crosses the ends; a run that nobody reads spares that
    precision: str = "double"
    allow_unstable: bool = False
    process_grid: tuple[int, int] | None = None
    output: Path | None = None
    # In steps; None for the first and the last only.
    every: Position | None = None
    diagnostics_every: Position | None = None
    # Of further snapshots, in rising order; each position with its time as the user wrote it.
    times: Mapping[Position, float] = field(default_factory=dict)
    probes: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    probes_every: float | None = None  # in model time
    writer: str = "auto"
    checkpoint_every: float = 1800.0
    wall_time: float = math.inf
    resume: bool = False
    overwrite: bool = False
    # The length of run for which a power-law memory's zones were chosen, if not this one's.
    memory_span: float | None = None

    @property
    def duration(self) -> float:
        return self.end - self.start

    @property
    def step(self) -> float:
        return self.duration / self.steps

    @property
    def schedule(self) -> Schedule:
        return Schedule(self.start, self.end, self.duration / 8 if self.tolerance else self.step)

    def time_at(self, position: Position) -> float:
        """Never a running sum, and rounded, so that three steps of 0.1 are at 0.3."""
        if position in self.times:
            return self.times[position]
        return model_time(self.start, float(position * self.step))

    def position_of(self, time: float) -> Position:
        """The inverse of `time_at`."""
        listed = (at for at, listed_time in self.times.items() if listed_time == time)
        return next(listed, as_position(time, self.start, self.step))

    @property
    def snapshot_stride(self) -> Position:
        return self.every or self.steps

    @property
    def has_row_each_step(self) -> bool:
        return bool(self.probes) and not (self.diagnostics_every or self.probes_every)

    @property
    def row_stride(self) -> Position:
        return self.diagnostics_every or (1 if self.has_row_each_step else self.snapshot_stride)

    def is_snapshot(self, position: Position) -> bool:
        return (
            position == self.steps or position % self.snapshot_stride == 0 or position in self.times
        )

    def is_row(self, position: Position) -> bool:
        """Whether the diagnostics get a row here."""
        if self.diagnostics_every:
            return position == self.steps or position % self.diagnostics_every == 0
        return self.has_row_each_step or self.is_snapshot(position)

    def next_row(self, position: Position) -> Position:
        if not (self.diagnostics_every or self.has_row_each_step):
            return self.next_snapshot(position)
        return min(self.steps, (position // self.row_stride + 1) * self.row_stride)

    def next_snapshot(self, position: Position) -> Position:
        regular = min(self.steps, (position // self.snapshot_stride + 1) * self.snapshot_stride)
        return min(regular, self._listed_around(position)[1])

    def outputs_around(self, position: Position) -> tuple[Fraction, Fraction]:
        """The last output up to a position, and the first after it."""
        regular = (
            position // stride * stride for stride in (self.row_stride, self.snapshot_stride)
        )
        last = max(*regular, self._listed_around(position)[0])
        return Fraction(last), Fraction(min(self.next_row(position), self.next_snapshot(position)))

    def count(self, stride: Position) -> int:
        """How many outputs a stride gives, with the first, the last and the listed ones."""
        return 1 + math.ceil(Fraction(self.steps) / stride) + len(self.times)

    def _listed_around(self, position: Position) -> tuple[Position, Position]:
        if not self.times:
            return 0, self.steps
        listed = [0, *self.times, self.steps]
        after = bisect.bisect_right(listed, position, hi=len(listed) - 1)
        return listed[after - 1], listed[after]


def model_time(start: float, elapsed: float) -> float:
    """Their sum, without the digits that are only the round-off of the larger one."""
    size = max(abs(start), abs(elapsed))
    return round(start + elapsed, 14 - math.floor(math.log10(size))) + 0.0 if size else 0.0


def as_position(time: float, start: float, step: float) -> Position:
    """A whole number of steps, if the time is that but for round-off."""
    ratio, round_off = (time - start) / step, 1e-14 * max(abs(time), abs(start)) / step
    return round(ratio) if abs(ratio - round(ratio)) <= 1e-10 + round_off else as_fraction(ratio)


def as_fraction(ratio: float) -> Fraction:
    """The simple fraction that a ratio of two rounded numbers stands for, if there is one."""
    simple = Fraction(ratio).limit_denominator(10**6)
    return simple if math.isclose(simple, ratio, rel_tol=1e-12) else Fraction(ratio)
