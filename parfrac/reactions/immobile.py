"""The exchange of a field with its immobile zones, over one step."""

import numpy as np

from parfrac.arrays import Array
from parfrac.problem.memory import Zones
from parfrac.reactions.relaxing import Relaxation

_CONTOUR_POINTS = 26


def exchange(zones: Zones, retardation: float, step: float) -> Relaxation:
    """Of the field, which comes first, and the zones. A fast zone is then just a retardation."""
    capacities = zones.capacities / retardation
    responses, shares = (
        _responses(np.minimum(zones.rates * step, 1e200), capacities),
        np.append(1, capacities),
    )
    # The contour errs by 1e-13, and over a long run that much mass would add up.
    responses *= (np.outer([1, 1, 0.5], shares) / (shares @ responses))[:, None]
    return Relaxation(responses, [0])


def _responses(rates: Array, capacities: Array) -> Array:
    """exp(A), its mean over the step, and that of its integral; for a step and an R of 1.

    They are inverse Laplace transforms of (s - A)^-1, which has a closed form that loses no digits
    however far apart the rates are. The contour is that of Trefethen, Weideman and Schmelzer.
    """
    angles = np.pi * (np.arange(_CONTOUR_POINTS // 2) + 0.5) / (_CONTOUR_POINTS // 2)
    turned = 0.6407 * angles
    points = _CONTOUR_POINTS * (0.5017 * angles / np.tan(turned) - 0.6122 + 0.2645j * angles)
    slopes = 0.5017 * (1 / np.tan(turned) - turned / np.sin(turned) ** 2) + 0.2645j
    responses = np.zeros((3, len(rates) + 1, len(rates) + 1))
    for s, weight in zip(points, -2j * np.exp(points) * slopes, strict=True):
        follows = np.append(1, rates / (s + rates))
        stored = follows * np.append(1, capacities)
        resolvent = np.outer(follows, stored / (s * stored.sum()))
        resolvent += np.diag(np.append(0, 1 / (s + rates)))
        responses += [(weight / s**power * resolvent).real for power in range(3)]
    return responses
