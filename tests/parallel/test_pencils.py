"""Run on 1, 2, 3, 4 and 6 ranks by test_launches.py, or by `mpiexec -n N pytest --only-mpi`."""

import shutil
import tempfile
from pathlib import Path

import h5py
import numpy as np
import oracles
import pytest
from support import AXES, WRITERS, assert_same_run, lumpy, small_problem, swirl

import parfrac as pf
from parfrac.parallel import runtime
from parfrac.parallel.decomposition import decompose
from parfrac.parallel.pencils import Pencils
from parfrac.parallel.team import join_team
from parfrac.planning.settings_keys import read_settings
from parfrac.schemes.registry import SCHEMES
from parfrac.stepping.solver import set_up

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore:.*ring:parfrac.ParfracWarning")]


@pytest.fixture
def world():
    return runtime.world()


@pytest.fixture
def grids(world):
    return [(p, world.size // p) for p in range(1, world.size + 1) if world.size % p == 0]


@pytest.fixture
def shared(world):
    path = world.bcast(tempfile.mkdtemp() if world.rank == 0 else None)
    yield Path(path)
    world.Barrier()
    if world.rank == 0:
        shutil.rmtree(path)


def alone():
    return {"comm": runtime.mpi().COMM_SELF}


def reference(world, name, *arguments):
    return world.bcast(getattr(oracles, name)(*arguments) if world.rank == 0 else None)


@pytest.mark.parametrize("shape", [(7, 8, 9), (2, 1, 3), (9, 4), (1, 5), (70, 90, 80)])
def test_transposes_round_trip_exactly(shape, grids):
    whole = np.random.default_rng(0).random(shape)
    for grid in grids:
        with (
            join_team() as team,
            Pencils(team, decompose(shape, team.size, grid)).connected() as pencils,
        ):
            field = pencils.zeros()
            field.values[...] = whole[field.box]
            layouts = pencils.decomposition.layouts
            for axis in [*range(len(shape)), 0, len(shape) - 1, 1, 0]:
                pencils.move(field, layouts[axis])
                assert field.box[axis] == slice(0, shape[axis])
                assert np.array_equal(field.values, whole[field.box])
                assert team.sum(field.values.size) == whole.size


@pytest.mark.parametrize(
    ("scheme", "dimension"),
    [
        (name, d)
        for name, scheme in SCHEMES.items()
        for d in scheme.dimensions
        if name != "exponential"
    ],
)
def test_a_scheme_equals_the_dense_kronecker_solve(scheme, dimension, grids, world):
    expected = reference(world, "dense_solve", scheme, AXES[:dimension], lumpy, swirl, 0.06, 3)
    for grid in grids if dimension == 3 else grids[:1]:
        result = pf.solve(
            small_problem(dimension, source=swirl),
            0.06,
            3,
            scheme=scheme,
            estimate=False,
            process_grid=grid,
        )
        np.testing.assert_allclose(result.gather(), expected, rtol=0, atol=1e-12)


def test_a_separable_source_and_the_count_of_transposes(grids, world):
    def source(x, y, z, t):
        return np.cos(t) * np.sin(x * y * z) + np.exp(-((x - t) ** 2)) * y * z

    expected = reference(world, "dense_solve", "factored", AXES, lumpy, source, 0.1, 5)
    for grid in grids:
        problem = small_problem(source=source)
        settings = read_settings({"end": 0.1, "steps": 5, "process_grid": grid}, problem)
        with join_team() as team, set_up(problem, settings, team) as solver:
            solver.advance(1)
            before = solver.pencils.traffic.transposes
            for step in range(2, 6):
                solver.advance(step)
            made = solver.pencils.traffic.transposes - before
        assert made == 4 * ((grid[0] > 1) + (grid[1] > 1))
        inner = expected[1:-1, 1:-1, 1:-1]
        np.testing.assert_allclose(solver.u.values, inner[solver.u.box], rtol=0, atol=1e-12)


def every_feature(dimension, first):
    axes = [
        pf.Axis(
            (0, 1), 7, 1.5, riesz=0.1, velocity=0.1, boundary="periodic", stencil="fourth-order"
        ),
        pf.Axis(
            (0, 2),
            3,
            1.8,
            d_left=lambda c: 1 + c,
            form="flux",
            boundary=["reflecting", "absorbing"],
            tempering=1,
        ),
        pf.Axis((0, 1), 5, 1.3, d_right=0.2, boundary="periodic", stencil="grunwald"),
    ]
    axes = (axes[first:] + axes[:first])[:dimension]
    data = np.random.default_rng(0).random([axis.cells + 1 for axis in axes])
    wells = [{"position": [0.93, 0.4, 0.95][:dimension], "rate": "1 + t"}]
    return pf.Problem(
        axes, data, "t * x", reaction="u * (1 - u) * x", exact="x * t", point_sources=wells
    )


@pytest.mark.filterwarnings("ignore:exact:parfrac.ParfracWarning")  # it only fills the columns
@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize(("dimension", "first"), [(3, 0), (3, 1), (2, 2), (1, 0)])
def test_output_and_resuming_are_the_same_on_any_grid(
    dimension, first, writer, grids, world, shared, monkeypatch
):
    problem = every_feature(dimension, first)
    options = {
        "step": 0.05,
        "every": 0.15,
        "scheme": "exponential",
        "probes": {"p": [0.99, 0.1, 0.5][:dimension]},
    }
    if world.rank == 0:
        pf.solve(problem, 0.3, output=shared / "one", writer="serial", **options, **alone())
    monkeypatch.setenv("PARFRAC_PIECE_BYTES", "200")
    for end, grid in ((0.15, grids[len(grids) // 2]), (0.3, grids[0] if first else grids[-1])):
        result = pf.solve(
            problem,
            end,
            output=shared / "all",
            writer=writer,
            process_grid=grid,
            resume=True,
            **options,
        )
    assert (result.summary["writer"], result.summary["ranks"]) == (writer, world.size)
    field = result.gather(root=0)
    if world.rank == 0:
        assert_same_run(shared / "all", shared / "one")
        with h5py.File(shared / "all/snapshot-000002.h5") as file:
            assert np.array_equal(file["u"][...].T, field)
    else:
        assert field is None


def test_compressed_lines_on_pencils(grids):
    axes = [pf.Axis((0, 9), n, 1.5, d_left=0.2) for n in (180, 5, 190)]
    problem = pf.Problem(axes, "exp(-(x-4)^2 - (z-4)^2) * y", "t * sin(x) * z")
    result = pf.solve(problem, 0.03, 3, process_grid=grids[len(grids) // 2])
    nodes, values = result.local()
    expected = pf.solve(problem, 0.03, 3, compress=False, **alone()).gather()
    np.testing.assert_allclose(values, expected[nodes], rtol=0, atol=1e-12)


def test_no_rank_evaluates_the_whole_field(world):
    sizes = []

    def watched(*coordinates):
        sizes.append(np.broadcast(*coordinates).size)
        return swirl(*coordinates, 0)

    # The estimate samples a lattice of a bounded size, which is larger than this tiny grid.
    pf.solve(small_problem(initial=watched, source=watched), 0.1, 2, estimate=False)
    assert max(sizes) <= 7 * 8 * -(-9 // world.size) * 1.25


def test_a_failure_on_one_rank_is_raised_on_all(world):
    def source(x, y, z, t):
        if world.rank == world.size - 1 and t > 0.05:
            raise KeyError("no such well")
        return x * t

    with pytest.raises(pf.RunError, match=r"at step 4 .*source raised KeyError: 'no such well'"):
        pf.solve(small_problem(source=source), 0.1, 6)


def test_runs_on_communicators_of_their_own(world):
    half = world.Split(world.rank % 2)
    steps = 2 + world.rank % 2
    result = pf.solve(small_problem(2), 0.1, steps, comm=half)
    expected = oracles.dense_solve("factored", AXES[:2], lumpy, None, 0.1, steps)
    np.testing.assert_allclose(result.gather(), expected, rtol=0, atol=1e-12)
    half.Free()
