"""Media whose coefficients vary, in units of a cell and a step, and their unsplit operator."""

import contextlib
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy import ndimage

import parfrac as pf
from benchmark import problems
from benchmark.workers import EVERY_STEP, stepping
from parfrac.arrays import Array, whole_box
from parfrac.lines.stencil import LineStencil
from parfrac.medium.sampling import Sample
from parfrac.parallel.team import join_team
from parfrac.planning.settings_keys import read_settings
from parfrac.stepping.solver import Solver, set_up

ORDER, LOG_VARIANCE = 1.6, 2.0
# The logarithm is white noise under a Gaussian filter of this many cells.
SMOOTHING = 4


@contextlib.contextmanager
def saved(cells: int, beside: Path) -> Iterator[str]:
    """A directory that holds the log-normal medium."""
    with tempfile.TemporaryDirectory(dir=beside.absolute().parent) as directory:
        save_log_normal(cells, directory)
        yield directory


def _problem(cells: int, coefficients: list[dict[str, object]], order: float = ORDER) -> pf.Problem:
    """Its field fills the box, so that no line is cheap for being empty."""
    axes = [pf.Axis((0, cells), cells, order, form="flux", **given) for given in coefficients]
    return pf.Problem(axes, " * ".join(f"sin(pi * {name} / {cells})" for name in "xyz"))


def uniform(cells: int) -> pf.Problem:
    return _problem(cells, [{"d_left": 0.5, "d_right": 0.5, "velocity": 1}] * 3)


def layered(cells: int) -> pf.Problem:
    """Each plane has coefficients of its own."""
    layers = "exp(sin(z / 3))"
    along = {"d_left": f"{layers} / 2", "d_right": f"{layers} / 2"}
    return _problem(cells, [along | {"velocity": f"{layers} / 3"}, along, along])


def save_log_normal(cells: int, directory: str) -> None:
    """A field with a mean of 1, and a flow without divergence that follows it.

    The flow is a steady one plus the curl of that field. Its largest Courant number is 1.
    """
    noise = np.random.default_rng(0).standard_normal((cells + 1,) * 3)
    logarithm = ndimage.gaussian_filter(noise, SMOOTHING, mode="wrap")
    field = np.exp(logarithm * np.sqrt(LOG_VARIANCE) / logarithm.std())
    field /= field.mean()
    one, other = field[:, :, :-1], field[:-1]
    flows = [
        np.diff(one, axis=1) + 1,
        np.diff(other, axis=2) - np.diff(one, axis=0),
        -np.diff(other, axis=1),
    ]
    fastest = max(np.abs(flow).max() for flow in flows)
    np.save(Path(directory, "dispersion.npy"), field)
    for name, flow in zip("xyz", flows, strict=True):
        np.save(Path(directory, f"{name}.npy"), flow / fastest)


def log_normal(
    cells: int, directory: str, dispersion: float = 1, key: str = "riesz", order: float = ORDER
) -> pf.Problem:
    """From the saved files. `dispersion` is the mean of (d_left + d_right) step / h^order."""
    scale = dispersion * (-np.cos(np.pi * order / 2) if key == "riesz" else 1)
    field = {"file": Path(directory, "dispersion.npy"), "axes": "xyz", "scale": scale}
    flows = (
        {"file": Path(directory, f"{name}.npy"), "axes": "xyz", "at": "faces"} for name in "xyz"
    )
    return _problem(cells, [{key: field, "velocity": flow} for flow in flows], order)


def line_parts(problem: pf.Problem, index: int) -> tuple[Array, Array, Array]:
    """The flux of a unit coefficient; and dispersion and velocity, indexed [face, line, line]."""
    sample = Sample(problem, whole_box(problem.unknowns), 0.0)
    ((sides, dispersion),) = sample.dispersion(index).items()
    velocity = sample.coefficient(index, "velocity", at_faces=True)
    d, v = (np.ascontiguousarray(np.moveaxis(each, index, 0)) for each in (dispersion, velocity))
    faces = np.arange(len(d))
    return LineStencil(problem.axes[index]).sent(sides, faces, faces[:-1]), d, v


def unsplit_operator(problem: pf.Problem) -> tuple[Callable[[Array], Array], Array]:
    """L on the whole field of unknowns, by one GEMM for each axis; and its diagonal."""
    parts = [line_parts(problem, index) for index in range(3)]

    def apply(u: Array) -> Array:
        total = np.zeros_like(u)
        for index, (matrix, d, v) in enumerate(parts):
            lines = np.ascontiguousarray(np.moveaxis(u, index, 0))
            flux = (matrix @ lines.reshape(len(lines), -1)).reshape(d.shape)
            flux *= d
            lines = lines / 2
            flux[1:] -= v[1:] * lines
            flux[:-1] -= v[:-1] * lines
            total += np.moveaxis(np.diff(flux, axis=0), 0, index)
        return total

    diagonal = sum(
        np.moveaxis(d[1:] * matrix[1, 0] - d[:-1] * matrix[0, 0], 0, index)
        for index, (matrix, d, _) in enumerate(parts)
    )
    return apply, diagonal


@contextlib.contextmanager
def solver(problem: pf.Problem, **options: object) -> Iterator[Solver]:
    settings = read_settings(EVERY_STEP | {"end": 10**6, "steps": 10**6} | options, problem)
    with join_team() as team, set_up(problem, settings, team) as made:
        yield made
        lowest, highest = team.max([-made.u.values.min(), made.u.values.max()])
        problems.require(max(lowest, highest - 1), 0.5, "the range of a field in a varying medium")


def check(timed: Solver, problem: pf.Problem) -> None:
    """Against as many steps that are exact to round-off; and a short step against GEMMs."""
    with solver(problem, compress=False) as twin:
        stepping(twin, timed.index)()
        gap = float(twin.team.max(np.abs(twin.u.values - timed.u.values).max()))
    problems.require(gap, problems.SWEPT, "a run in a varying medium")
    apply, diagonal = unsplit_operator(problem)
    # So short that splitting the axes hardly shows.
    step = 1e-3 / np.abs(diagonal).max()
    before = problem.initial(**problem.coordinates(whole_box(problem.unknowns))).T
    after = pf.solve(problem, step, 1, **EVERY_STEP).gather(root=None)[1:-1, 1:-1, 1:-1]
    change = step * apply((before + after) / 2)
    gap = np.abs(after - before - change).max() / np.abs(change).max()
    problems.require(gap, 1e-5, "a short step in a varying medium")
