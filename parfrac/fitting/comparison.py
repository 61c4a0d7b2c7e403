"""Whether the data need a fractional order: the same fit with order 2, by Akaike's criterion."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from parfrac.errors import ParfracError
from parfrac.fitting.descent import Minimum
from parfrac.fitting.estimates import Estimates
from parfrac.fitting.model import Model, Trial, Variant
from parfrac.fitting.search import search

_CLASSICAL = Variant(is_classical=True)


def with_order_two(model: Model, ours: Estimates, starts: int) -> dict[str, Any]:
    """The other fit's parameters and rms, and the criterion of each."""
    fitted = replace(ours.free, start=ours.minimum.point)
    free, misfit = fitted.only(~_set_an_order(model, ours)), model.misfit
    if len(free):
        best = search(model, free, _CLASSICAL, starts)[0]
        count = Estimates(free, best, misfit).rank
    else:
        (values,) = model.values([Trial({}, _CLASSICAL)])
        if isinstance(values, ParfracError):
            raise values
        best, count = Minimum(free.start, values, misfit.residuals(values), free.start), 0
    criteria = _criterion(ours.minimum, ours.rank), _criterion(best, count)
    return {
        "aicc": criteria[0],
        "order_2": {
            "parameters": free.named(best.point),
            "rms": misfit.rms(best.values),
            "aicc": criteria[1],
        },
        "preferred": "fractional" if criteria[0] < criteria[1] else "order 2",
    }


def _set_an_order(model: Model, estimates: Estimates) -> Any:
    """Which free parameters an axis' order depends on."""

    def orders(point: Any) -> list[float] | None:
        try:
            parts = model.build(free.named(point))[0].by_field.values()
        except ParfracError:
            return None
        return [axis.order for part in parts for axis in part.axes]

    free, point = estimates.free, estimates.minimum.point
    moves = np.diag(1e-6 * free.sizes * np.where(point - free.low > free.high - point, -1, 1))
    return np.array([orders(point + move) not in (orders(point), None) for move in moves])


def _criterion(minimum: Minimum, parameters: int) -> float:
    """With the correction for few data. The residuals' variance counts as a parameter."""
    n, k = len(minimum.residuals), parameters + 1
    return n * math.log(max(minimum.cost, 1e-300) / n) + 2 * k * n / max(n - k - 1, 1)
