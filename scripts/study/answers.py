"""A trial's final field: the true one, and the one on parfrac's grid without any time error."""

import functools
import itertools
import math

import numpy as np
from scipy import integrate, linalg

from parfrac.lines.dense import line_matrix
from study.lines import Line, independent_line
from study.trials import NAMES, SWITCHES, evaluate

_SIZES = (128, 256, 512)
_HALVINGS, _PANELS_A_HALVING = 16, 4
_BOOLE = np.array([7, 32, 12, 32, 7]) / 90
_MOST_STIFF_UNKNOWNS = 700


def true_answers(trial):
    """The best answer and a rougher one, on all nodes. Their distance bounds the first's error."""
    if trial.exact:
        nodes = np.ix_(*(np.linspace(*a["range"], a["cells"] + 1) for a in trial.axes))
        return [evaluate(trial.exact, t=trial.end, **dict(zip(NAMES, nodes, strict=False)))] * 2
    has_walls = any("reflecting" in axis["boundary"] for axis in trial.axes)
    fields = [
        _solved(trial, [independent_line(axis, size) for axis in trial.axes], 1e-7)
        for size in _SIZES[not has_walls :]
    ]
    if has_walls:  # their method is of first order
        fields = [2 * fine - coarse for coarse, fine in itertools.pairwise(fields)]
    return fields[::-1]


def exact_in_time(trial):
    """With parfrac's own matrices; None if the system is too large for a stiff integrator."""
    axes = trial.problem().axes
    if trial.reaction and math.prod(len(axis.points) for axis in axes) > _MOST_STIFF_UNKNOWNS:
        return None
    grid = np.meshgrid(*(axis.points for axis in axes), indexing="ij")
    points = {name: values.ravel() for name, values in zip(NAMES, grid, strict=False)}
    return _solved(trial, list(map(_line_of_parfrac, axes)), 1e-11, points)


def _line_of_parfrac(axis):
    read = np.eye(axis.cells + 1)[:, axis.unknowns]
    read[-1, 0] += axis.is_periodic

    def load(shape):
        if isinstance(shape, str):
            return evaluate(shape, x=axis.points)
        return np.maximum(0, 1 - np.abs(axis.nodes - shape) / axis.spacing) @ read / axis.widths

    return Line(line_matrix(axis), load, read)


def _solved(trial, lines, tolerance, points=None):
    if trial.reaction:
        return _by_stiff_integrator(trial, lines, tolerance, points)
    return _by_superposition(trial, lines)


def _by_superposition(trial, lines):
    """The axes commute, so what is released spreads as a product of one history for each axis."""
    shapes = [shape for _, shape in trial.releases] + [trial.initial] * bool(trial.initial)
    histories = []
    for index, line in enumerate(lines):
        ages, history = _history(line, [shape[index] for shape in shapes], trial.end)
        histories.append(history)
    weights = np.zeros((len(ages), len(shapes)))
    weights[-1, -1] = bool(trial.initial)
    panels = np.arange(0, len(ages) - 1, 4)[:, None] + np.arange(5)
    spans = ages[panels[:, -1:]] - ages[panels[:, :1]]
    inside = ages[panels] + spans * np.array([1e-7, 0, 0, 0, -1e-7]) * (spans > 1e-5 * trial.end)
    inside = np.maximum(inside, 1e-13 * trial.end)  # a rate is read on its panel's side of a jump
    for column, (rate, _) in enumerate(trial.releases):
        parts = evaluate(rate, t=trial.end - inside) * spans * _BOOLE
        weights[:, column] = np.bincount(panels.ravel(), parts.ravel())
    weights *= np.exp(trial.growth * ages)[:, None]
    factors = [history.reshape(len(history), -1) for history in histories]
    rest = functools.reduce(linalg.khatri_rao, factors[1:], weights.reshape(1, -1))
    return (factors[0] @ rest.T).reshape([len(history) for history in histories])


def _history(line, shapes, end):
    """Ages that crowd toward 0, and each shape at those ages: [node, age, shape]."""
    step, per_level = end / (4 * SWITCHES) / 2**_HALVINGS, 4 * _PANELS_A_HALVING
    states, ages = [np.transpose([line.load(shape) for shape in shapes])], [0.0]
    propagator = linalg.expm(step * line.matrix)
    for level in range(_HALVINGS + 1):
        count = 4 * SWITCHES - per_level if level == _HALVINGS else per_level * (1 + (level == 0))
        for _ in range(count):
            states.append(propagator @ states[-1])
            ages.append(ages[-1] + step)
        step, propagator = 2 * step, propagator @ propagator
        propagator[np.abs(propagator) < 1e-100] = 0  # subnormal numbers are slow
    return np.array(ages), np.tensordot(line.read, states, (1, 1))


def _by_stiff_integrator(trial, lines, tolerance, points):
    sizes = [len(line.matrix) for line in lines]
    matrix = functools.reduce(
        lambda a, b: np.kron(a, np.eye(len(b))) + np.kron(np.eye(len(a)), b),
        [line.matrix for line in lines],
    )

    def loaded(shape):
        return functools.reduce(np.kron, [a.load(b) for a, b in zip(lines, shape, strict=True)])

    releases = [(rate, loaded(shape)) for rate, shape in trial.releases]

    def rate_of_change(t, u, start, stop):
        t = min(max(t, start + 1e-13 * trial.end), stop - 1e-13 * trial.end)
        total = matrix @ u + evaluate(trial.reaction, u=u)
        if trial.exact:
            total -= evaluate(trial.reaction_of_exact, t=t, **points)
        return total + sum(evaluate(rate, t=t) * values for rate, values in releases)

    def jacobian(t, u, start, stop):
        above, below = (evaluate(trial.reaction, u=u + nudge) for nudge in (1e-6, -1e-6))
        return matrix + np.diag((above - below) / 2e-6)

    u = loaded(trial.initial) if trial.initial else np.zeros(len(matrix))
    options = {"jac": jacobian, "rtol": tolerance, "atol": tolerance * 1e-4}
    for span in itertools.pairwise(sorted({0, *trial.switches, trial.end})):
        solution = integrate.solve_ivp(rate_of_change, span, u, "LSODA", args=span, **options)
        u = solution.y[:, -1] if solution.success else np.nan * u
    u = u.reshape(sizes) * (1 if abs(u).max() > 1e3 * options["atol"] else np.nan)
    for line in lines:
        u = np.tensordot(u, line.read, (0, 1))
    return u
