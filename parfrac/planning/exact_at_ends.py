"""An exact solution that is no solution, since it is not 0 where an end absorbs."""

from collections.abc import Iterator

import numpy as np

from parfrac.errors import ParfracError
from parfrac.problem.equation import FROM_EXACT, Problem

# Of the peak. A solution in free space may well be a little above 0 at the ends.
_CLEARLY_ABOVE_ZERO = 0.01
_MOST_NODES = (4097, 129, 33)


def exact_warnings(problem: Problem, time: float) -> Iterator[str]:
    """For the first such end, at the time of the run's last error."""
    exact = problem.exact
    if exact is None or exact.is_pointwise or problem.source == FROM_EXACT:  # that refuses it
        return
    most = _MOST_NODES[len(problem.axes) - 1]
    nodes = [np.linspace(*axis.range, min(axis.cells + 1, most)) for axis in problem.axes]
    grid = dict(zip(problem.names[::-1], np.ix_(*nodes[::-1]), strict=True))
    try:
        with np.errstate(all="ignore"):
            sizes = np.nan_to_num(np.abs(exact.unchecked(**grid, t=time).T), posinf=0)
    except ParfracError:  # a callable need not work on the ends
        return
    for index, (name, axis) in enumerate(zip(problem.names, problem.axes, strict=True)):
        for side in (0, -1):
            size = sizes.take(side, index).max()
            if axis.ends[side].is_absorbing and size > _CLEARLY_ABOVE_ZERO * sizes.max():
                yield (
                    f"exact: it reaches {size:.3g} at {name} = {axis.range[side]:g}, where the "
                    "absorbing end holds u at 0, so the errors against it show that gap and not "
                    f'the method; give that boundary as {{ value = "{FROM_EXACT}" }}, or widen '
                    "the box"
                )
                return
