"""Results, opened runs and pictures know the species by name."""

import itertools
import pickle

import numpy as np
import pytest
from PIL import Image

import parfrac as pf
from parfrac.parallel import runtime

NAMES = ("parent", "daughter")  # not in the order of the alphabet, which is HDF5's


def chain(dimension, **options):
    """Nothing moves, so the result is the initial shape times `shares` of the time."""
    axes = [pf.Axis((0, 1), 4 + i, 2, boundary="reflecting") for i in range(dimension)]
    parent = {"initial": "1 + x", "reaction": "-parent"}
    problem = pf.Problem(axes, species={"parent": parent, "daughter": {"reaction": "parent"}})
    given = {"every": 0.5, "probes": {"a.well": [1] * dimension}, "estimate": False} | options
    return pf.solve(problem, 1, 4, **given)


def shares(time):
    return {"parent": np.exp(-time), "daughter": 1 - np.exp(-time)}


@pytest.mark.mpi
def test_a_result_gives_each_species():
    result = chain(2)
    assert result.species == NAMES and list(result.to_xarray()) == list(NAMES)
    assert list(result.probes) == ["time", "parent.a.well", "daughter.a.well"]
    for name, share in shares(1).items():
        expected = np.outer(1 + result.coordinates["x"], np.full(6, share))
        np.testing.assert_allclose(result.gather(species=name), expected)
        np.testing.assert_allclose(result.to_xarray(name), expected)
        box, values = result.local(name)
        np.testing.assert_allclose(values, expected[box])
        if runtime.world().size == 1:
            twin = pickle.loads(pickle.dumps(result))
            np.testing.assert_allclose(twin.gather(species=name), expected)


def test_an_opened_run_gives_each_species(here):
    chain(2, output="out")
    run = pf.open("out")
    assert run.species == NAMES and list(run.probes) == ["time", *(f"{n}.a.well" for n in NAMES)]
    for name, share in shares(run.times).items():
        np.testing.assert_allclose([field[name][-1, 0] for field in run], 2 * share)
        np.testing.assert_allclose(run.to_xarray()[name].sel(x=1, y=0), 2 * share)
    for attempt, message in (
        (lambda: run[-1][0], r'run\[-1\]\["parent"\]'),
        (lambda: run[-1]["parnet"], "did you mean 'parent'"),
        (chain(1).gather, "name one of parent, daughter"),
        (lambda: chain(1).gather("parent"), r"gather\(species='parent'\)"),
    ):
        with pytest.raises(pf.InputError, match=message):
            attempt()


def test_pictures_show_each_species_or_the_one_named(command):
    result = chain(1, output="out")
    for holder in (result, pf.open("out")):
        panels = holder.plot().axes
        assert [panel.get_ylabel() for panel in panels] == list(NAMES)
        for panel, share in zip(panels, shares(1).values(), strict=True):
            assert panel.lines[-1].get_ydata()[0] == pytest.approx(share)
        for kind, size in (("probes", 2), ("mass", 1.5)):
            assert len(holder.plot(kind).axes[0].lines) == 2
            (line,) = holder.plot(kind, species="daughter").axes[0].lines
            assert line.get_ydata()[-1] == pytest.approx(size * shares(1)["daughter"])
    assert len(chain(3).plot().axes) == 6
    assert command("plot", "out", "--species", "parent", "-o", "one.gif").status == 0
    assert Image.open("one.gif").n_frames == 3
    command("plot", "out", "--species", "u").one_message(2, "parent, daughter")


def test_a_chain_may_be_longer_than_numpy_broadcasts():
    names = [f"s{index}" for index in range(70)]
    species = {b: {"reaction": f"{a} - {b}", "mobile": False} for a, b in itertools.pairwise(names)}
    species["s0"] = {"initial": 1, "reaction": "-s0"}
    axis = pf.Axis((0, 1), 4, 2, riesz=1, boundary="reflecting")
    result = pf.solve(pf.Problem(axis, species=species), 3, 2, estimate=False)
    np.testing.assert_allclose(result.gather(species="s4"), 3**4 / 24 * np.exp(-3), rtol=1e-9)
