"""Ends that are probably not the ones that were meant."""

from collections.abc import Iterator

from parfrac.lines.spectrum import eigenvalues
from parfrac.problem.axis import Axis
from parfrac.problem.equation import Problem

_SOME_GROWTH = 0.01
# From this order on, only a reflecting end opposite was seen to make an outflow end grow.
_SAFE_ORDER = 1.3


def end_warnings(problem: Problem, start: float, end: float) -> Iterator[str]:
    """For a run from `start` to `end`."""
    for name, axis in zip(problem.names, problem.axes, strict=True):
        for side, kind in enumerate(() if axis.varies else axis.ends):
            at, inward = f"{name} = {axis.range[side]:g}", axis.inward_velocity(side)
            if kind.is_outlet and inward > 0:
                yield (
                    f'the flow enters through the "outflow" end at {at}, and brings in more of '
                    "whatever is there; for clean water, use { inflow = 0 }"
                )
            elif kind.is_outlet and (rate := _growth(axis, side)) * (end - start) > _SOME_GROWTH:
                yield (
                    f'at this order the tail draws mass in through the "outflow" end at {at}, '
                    f"so the field grows at a rate of about {rate:.2g}; use {{ value = 0 }} there"
                )
    for face in problem.faces:
        axis = problem.axes[face.axis]
        if face.is_zero:
            continue
        if face.end.is_carried and not (axis.varies or axis.inward_velocity(face.side)):
            yield f"{face.key}: the velocity is 0 there, so nothing flows in; use {{ value = ... }}"
        if axis.stencil == "fourth-order":
            yield (
                f'{face.key}: "fourth-order" is of first order only, unless u is flat at that '
                'end; use "second-order"'
            )


def splitting_warnings(problem: Problem) -> list[str]:
    """For "exponential" with a reaction or an exchange split off, which moves u off its value."""
    return [
        f'{face.key}: with this reaction or memory, "exponential" is of first order only beside '
        'that end; use "factored"'
        for face in problem.faces
        if face.end.is_held and not face.is_zero
    ][:1]


def _growth(axis: Axis, side: int) -> float:
    """Near order 1 a derivative acts as a flow, against the direction of its tail."""
    is_doubtful = axis.order < (2 if axis.has_wall else _SAFE_ORDER)
    drawing = axis.at_end(side)[1 - side][0] * axis.spacing ** (1 - axis.order)
    if not is_doubtful or drawing <= -axis.inward_velocity(side):
        return 0.0
    return float(eigenvalues(axis).real.max())
