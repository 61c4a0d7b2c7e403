"""The steady state of one field whose axes commute, with no iteration."""

import math

import numpy as np

from parfrac.lines import products
from parfrac.medium.held import free_part
from parfrac.parallel.distributed import Field, Scaled
from parfrac.planning.route import settles_by_solves
from parfrac.schemes.context import StepContext
from parfrac.separable.constant_response import respond
from parfrac.separable.generator import Generator
from parfrac.separable.settling import fills_up, settle

_MOST_SOLVES = 1000


class DirectSolver:
    """For u_t = G u + f, the limit of exp(t G) u + (the integral of exp(s G) f up to t).

    Each sweep doubles t, so that a few dozen reach it. The first term is 0, unless the box keeps
    what is in it.
    """

    def __init__(self, context: StepContext) -> None:
        self.context, self.pencils, terms = context, context.pencils, context.terms
        self._generator = Generator(context.problem.axes, terms.decay, terms.axis_rates)
        self._settling = None if settles_by_solves(terms) else settle(self._generator)
        self._round_off = 100 * float(np.finfo(self.pencils.dtype).eps)

    @property
    def forgets(self) -> bool:
        """Whether it is known that the initial field leaves no trace."""
        if self._settling:
            return self._settling.rest is None
        (axis,) = self._generator.axes
        is_held = any(end.is_dirichlet or end.transfers for end in axis.ends) and any(
            map(np.any, axis.coefficients)
        )
        is_flushed = (
            any(a.is_inflow and b.is_outlet for a, b in (axis.ends, axis.ends[::-1]))
            and axis.coefficients.velocity.all()
        )
        return bool(self._generator.decay < 0 or is_held or is_flushed)

    def solve(self, source: Field, u: Field, spare: Field) -> None:
        """Take `u` to the steady state for this source. The other two fields are overwritten."""
        pencils = self.pencils
        if self._settling is None:
            return self._solve_line(source, u, spare)
        time, rest = self._settling
        if rest is None:
            return respond(pencils, self._generator, time, source, u)
        for_ever = {axis: products.prepare(part.matrix, False) for axis, part in enumerate(rest)}
        pencils.sweep(source, for_ever, end=0, out=spare)
        rise = self._largest(spare)
        if rise > max(1e-9, self._round_off) * self._largest(source):
            raise fills_up(f", by up to {rise:.3g} in each unit of time")
        pencils.combine(source, Scaled(source), Scaled(spare, -1))
        respond(pencils, self._generator, time, source, spare)
        return pencils.sweep(u, for_ever, [Scaled(spare)], end=0)

    def _solve_line(self, source: Field, u: Field, spare: Field) -> None:
        """Implicit Euler steps, each about as long as the whole line takes to respond."""
        (axis,), decay = self._generator.axes, self._generator.decay
        left, right, velocity = (np.abs(c).mean() for c in axis.coefficients)
        length, order = np.ptp(axis.range), axis.order
        spreading = (left + right) * max(1, axis.tempering * length) ** (order - 2)
        step = 4 / (spreading / length**order + velocity / length - decay or 1.0)
        # What must leave against the flow takes far longer.
        for longer in (1, 1e3, 1e6) if self.forgets else (1,):
            if self._settles_in_steps(longer * step, source, u, spare):
                return
        raise fills_up()

    def _settles_in_steps(self, step: float, source: Field, u: Field, spare: Field) -> bool:
        """Take implicit Euler steps on `u` until it stops changing; False if it never does."""
        pencils, (line,) = self.pencils, self.context.operators
        solve = line.resolvent(2 * step, self._generator.decay)
        last, nothing = math.inf, 1e-12 * self._largest(u)
        for _ in range(_MOST_SOLVES):
            pencils.combine(spare, Scaled(u))
            pencils.combine(u, Scaled(u), Scaled(source, step))
            pencils.sweep(u, {0: solve}, end=0)
            pencils.combine(spare, Scaled(spare), Scaled(u, -1))
            change, size = self._largest(spare), self._largest(u)
            if size < nothing:  # the initial field has left, and its trace must not stay behind
                u.values[...], last, nothing = 0, math.inf, 0
                continue
            if change <= self._round_off * size or last <= change <= 1e-9 * size:
                return True
            if math.isclose(change, last, rel_tol=1e-9):
                break
            last = change
        return False

    def _largest(self, field: Field) -> float:
        """Of the sizes of its values, but for those on held nodes."""
        values = free_part(self._generator.axes, field)
        return self.pencils.team.agree(float(np.abs(values).max(initial=0)))[0]
