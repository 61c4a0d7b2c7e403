"""What leaves by the ends in steps of one length, where the axes commute."""

import numpy as np

from parfrac.arrays import Array
from parfrac.medium.budget import Budget, net_gain
from parfrac.medium.ends import EndMeter
from parfrac.separable.generator import mean_decay, mean_survival


def crank_nicolson(meter: EndMeter, before: Array, after: Array, step: float, z: float) -> Array:
    """For (product of I - A) u' = e^z (product of I + A) u, from the moments of u and u'.

    Under decay it is the steady loss that has the same effect, as `count_decay` takes it.
    """
    early, late = meter.shares(before, -step / 2), meter.shares(after, step / 2)
    return step / 2 * (mean_survival(z) * early + late / mean_decay(z))


def count_spilled(meter: EndMeter, budget: Budget, share: Array, time: float, z: float) -> None:
    """Count what a source's `share` of a step lacks of the mass that the budget has for it.

    That has left within the step, by the ends at which the share has its flux. The scheme's
    equation counts those fluxes over this `time` already. All ranks must call it together.
    """
    fluxes = meter.shares(share, time)
    lacking = net_gain(budget.ledger) - (share.flat[0] + time * fluxes.sum()) / mean_decay(z)
    sizes = np.abs(meter.summed(fluxes))
    budget.enter(lacking * sizes / (sizes.sum() or 1))
