"""`end = "steady"`: one step that goes straight to the state in which nothing changes."""

import math
from collections.abc import Sequence

import numpy as np

from parfrac.arrays import Array, LowRank
from parfrac.operators import products
from parfrac.operators.generator import Generator
from parfrac.operators.settling import fills_up, settle
from parfrac.operators.weights import Complex
from parfrac.parallel.distributed import Addend, Field, Scaled
from parfrac.problem.axis import MAX_DENSE_CELLS
from parfrac.schemes.base import Scheme
from parfrac.schemes.context import StepContext
from parfrac.schemes.state import RunState
from parfrac.terms.budget import Budget, mass_here, mass_of_piece
from parfrac.terms.constant_response import respond
from parfrac.terms.held import HeldNodes, free_part
from parfrac.terms.steady_terms import cannot_settle, own_and_rest
from parfrac.terms.uneven_decay import UnevenDecay

# From this many unknowns, a single line settles sooner by solves than by exponentials.
_SOLVED_FROM, _MOST_SOLVES = 512, 1000


class Steady(Scheme):
    """For u_t = G u + f, the limit of exp(t G) u + (the integral of exp(s G) f up to t).

    Each sweep doubles t, so that a few dozen reach it. The first term is 0, unless the box keeps
    what is in it. As in MODFLOW, the step lasts one unit of time, so its budget holds rates.
    """

    name = "steady"
    always_stable = (1, 2, 3)
    takes_reaction = integrates_exactly = True
    rings = False
    peak_matrices = 8.0

    def __init__(self, context: StepContext) -> None:
        super().__init__(context)
        terms, axes = context.terms, context.problem.axes
        unchanged = dict.fromkeys(range(len(axes)), _Unchanged())
        self.forcing = context.forcing(unchanged, 1 / context.step)  # the source itself
        self._held, self._uneven = HeldNodes(context.problem), None
        if terms.reaction:
            self._uneven = UnevenDecay(
                context.problem, self.pencils, *own_and_rest("u", terms.reaction)
            )
        decay = self._uneven.mean if self._uneven else terms.decay
        self._generator = Generator(axes, decay, terms.axis_rates)
        is_plain_line = len(axes) == 1 and decay <= 0 and not terms.axis_rates
        self._by_solves = is_plain_line and len(axes[0].points) >= _SOLVED_FROM
        if not self._by_solves and max(axis.cells for axis in axes) > MAX_DENSE_CELLS:
            raise cannot_settle(f"over {MAX_DENSE_CELLS} cells on an axis of this problem")
        self._settling = None if self._by_solves else settle(self._generator)
        self._round_off = 100 * float(np.finfo(self.pencils.dtype).eps)

    @classmethod
    def work_fields(cls, dimension: int) -> int:
        return 2

    @staticmethod
    def amplification(halves: Sequence[Complex]) -> Array:
        return np.zeros(np.broadcast(*halves).shape)

    @property
    def forgets(self) -> bool:
        """Whether it is known that the initial field leaves no trace."""
        if self._settling:
            return self._settling.rest is None
        (axis,) = self._generator.axes
        is_held = any(end.is_dirichlet for end in axis.ends) and any(map(np.any, axis.coefficients))
        is_flushed = (
            any(a.is_inflow and b.is_outlet for a, b in (axis.ends, axis.ends[::-1]))
            and axis.coefficients.velocity.all()
        )
        return bool(self._generator.decay < 0 or is_held or is_flushed)

    def advance(self, state: RunState, start: float, plus: Sequence[Addend] = ()) -> None:
        """`plus` is a further source, in the first layout."""
        pencils, u, (source, spare) = self.pencils, state.u, state.work
        pencils.move(u, 0)
        budget = Budget()
        supply = [*self.forcing.addends(start, 0, budget), *plus]
        supply += [self._uneven.supply] if self._uneven else []
        pencils.combine(source, Scaled(u, 0), *supply)
        if self._uneven:
            self._uneven.solve(self._solve, source, u, spare)
        else:
            self._solve(source, u, spare)
        self._held.write(pencils.team, u, start)
        reacting = self._uneven.reacting(u, spare) if self._uneven else self._reacting(u)
        budget.released /= self.context.step
        budget.reacted = reacting
        budget.initial = mass_here(self._generator.axes, pencils, u)
        state.budget = budget

    def _solve(self, source: Field, u: Field, spare: Field) -> None:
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
        return self.pencils.team.settle(float(np.abs(values).max(initial=0)))[0]

    def _reacting(self, u: Field) -> float:
        """This rank's part of the rate at which the terms' decay makes mass, off held nodes."""
        terms, axes = self.context.terms, self._generator.axes
        total = terms.decay * mass_here(axes, self.pencils, u, free=True)
        for axis, rates in terms.axis_rates.items():
            for piece in self.pencils.pieces(u):
                weights = rates[piece[axis]].reshape(-1, *[1] * axis)
                total += mass_of_piece(axes, weights * u.part(piece).T, piece, free=True)
        return total


class _Unchanged:
    """The identity, along an axis."""

    def apply(self, lines: Array, out: Array, plus: LowRank | None = None) -> None:
        out[...] = lines if plus is None else lines + plus.left @ plus.right
