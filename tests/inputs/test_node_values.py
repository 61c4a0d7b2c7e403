import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import xarray

import parfrac as pf
from parfrac.inputs import hdf5, matlab, node_values, raw

pytestmark = pytest.mark.usefixtures("here")

AXES = [pf.Axis((0, 1 + k), 4 + k, 2, boundary="reflecting") for k in range(3)]
NODES = [axis.nodes for axis in AXES]
DATA = np.random.default_rng(0).integers(0, 100, (5, 6, 7)).astype(float)
LABELLED = xarray.DataArray(DATA, dict(zip("xyz", NODES, strict=True)), name="c")


def as_hdf5(data, name="f", **options):
    with h5py.File("f", "w", **options) as file:
        file[name] = data


def as_matlab_73():
    as_hdf5(DATA.T, userblock_size=512)
    with Path("f").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def as_npy(data, **options):
    with Path("f").open("wb") as file:
        np.save(file, data, **options)


def as_snapshot():
    pf.solve(pf.Problem(AXES, DATA), 1, 1, output="earlier")
    Path("earlier/snapshot-000001.h5").rename("f")


PACKED = {"c": {"dtype": "int16", "scale_factor": 0.5, "add_offset": 10.0, "_FillValue": -999}}
SAVERS = {
    "npy": lambda: as_npy(DATA),
    "npy, big-endian integers in Fortran order": lambda: as_npy(np.asfortranarray(DATA, ">i2")),
    "npy, half precision": lambda: as_npy(DATA.astype("f2")),
    "hdf5 as x, y, z": lambda: as_hdf5(DATA.astype(">f4"), "group/field"),
    "hdf5 as z, y, x": lambda: as_hdf5(DATA.T),
    "netcdf4 as y, z, x": lambda: LABELLED.transpose("y", "z", "x").to_netcdf(
        "f", engine="h5netcdf"
    ),
    "netcdf4, packed": lambda: LABELLED.to_netcdf("f", engine="h5netcdf", encoding=PACKED),
    "netcdf4 without coordinates": lambda: LABELLED.drop_vars(list("xyz")).T.to_netcdf(
        "f", engine="h5netcdf"
    ),
    "netcdf3, with a time and y backwards": lambda: (
        LABELLED[:, ::-1]
        .expand_dims("time")
        .transpose("time", "z", "x", "y")
        .to_netcdf("f", engine="scipy")
    ),
    "mat": lambda: scipy.io.savemat("f", {"note": "text", "n": 3, "u0": DATA}, appendmat=False),
    "mat, compressed": lambda: scipy.io.savemat(
        "f", {"a": DATA + 1, "u": DATA.astype("u1")}, False, do_compression=True
    ),
    "mat 7.3": as_matlab_73,
    "snapshot": as_snapshot,
}


@pytest.mark.parametrize("kind", SAVERS)
def test_a_field_from_any_file(kind, monkeypatch):
    SAVERS[kind]()
    for module in (node_values, hdf5, matlab, raw):
        monkeypatch.setattr(module, "PIECE_POINTS", 20)
    problem = pf.Problem(AXES, {"file": "f"})
    assert np.array_equal(pf.solve(problem, 2, 1, start=1).gather(), DATA)
    box, part = (slice(1, 4), slice(0, 2), slice(3, 7)), np.empty((3, 2, 4))
    pickle.loads(pickle.dumps(problem.initial)).read_into(part, box, NODES)
    assert np.array_equal(part, DATA[box])


@pytest.mark.parametrize(
    "given",
    [DATA.tolist(), DATA.astype(">f4"), LABELLED.transpose("z", "x", "y"), LABELLED[:, ::-1]],
)
def test_a_field_from_any_array(given):
    assert np.array_equal(pf.solve(pf.Problem(AXES, given), 1, 1).gather(), DATA)


def test_a_matlab_vector_is_a_1d_field():
    scipy.io.savemat("f.mat", {"u": DATA[:, 0, 0]})
    assert np.array_equal(
        pf.solve(pf.Problem(AXES[0], {"file": "f.mat"}), 1, 1).gather(), DATA[:, 0, 0]
    )


def test_unnamed_axes_of_a_cube_must_be_named():
    as_hdf5(DATA[:, :5, :5])
    with pytest.raises(pf.InputError, match='axes = "xyz" or "zyx"'):
        pf.Problem([AXES[0]] * 3, {"file": "f"})
    result = pf.solve(pf.Problem([AXES[0]] * 3, {"file": "f", "axes": "zxy"}), 1, 1)
    assert np.array_equal(result.gather(), DATA[:, :5, :5].transpose(1, 2, 0))


def as_virtual():
    layout = h5py.VirtualLayout(DATA.shape, float)
    layout[...] = h5py.VirtualSource("absent.h5", "u", DATA.shape)
    with h5py.File("f", "w") as file:
        file.create_virtual_dataset("u", layout)


def with_a_short_raw_file():
    with h5py.File("f", "w") as file:
        file.create_dataset("u", data=DATA, external=[("raw", 0, h5py.h5f.UNLIMITED)])
    Path("raw").write_bytes(Path("raw").read_bytes()[:-8])


@pytest.mark.parametrize("variable", [None, "u"])
def test_a_dataset_behind_a_link_or_in_a_raw_file_is_read(variable):
    with h5py.File("f", "w") as file:
        file["other"] = -DATA.T
        file.create_dataset("runs/last", data=DATA.T, external=[("raw", 0, h5py.h5f.UNLIMITED)])
        file["u"] = h5py.SoftLink("runs/last")
    given = {"file": "f"} | ({"variable": variable} if variable else {})
    assert np.array_equal(pf.solve(pf.Problem(AXES, given), 1, 1).gather(), DATA)


def cut_short():
    as_npy(DATA)
    Path("f").write_bytes(Path("f").read_bytes()[:500])


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda: as_npy(DATA[1:]), r"its shape is \(4, 6, 7\) and the grid has \(5, 6, 7\) nodes"),
        (lambda: as_npy(DATA.T), r"indexed \[x, y, z\]"),
        (lambda: as_npy(DATA * 1j), "not real numbers"),
        (lambda: as_npy(np.where(DATA > 90, np.inf, DATA)), "infinite"),
        (lambda: as_npy(DATA.astype(object), allow_pickle=True), "pickled objects"),
        (
            lambda: LABELLED.where(DATA < 90).to_netcdf("f", engine="h5netcdf", encoding=PACKED),
            "missing",
        ),
        (
            lambda: LABELLED.assign_coords(y=NODES[1] + 1).to_netcdf("f", engine="scipy"),
            "its y runs from 1.0 to 3.0",
        ),
        (lambda: scipy.io.savemat("f", {"a": DATA, "b": DATA}, False), "holds a, b; choose one"),
        (lambda: scipy.io.savemat("f", {"a": DATA * 1j}, False), "complex"),
        (lambda: Path("f").write_text("1 2 3"), r"it is no \.npy"),
        (as_virtual, "virtual"),
        (with_a_short_raw_file, "raw, which is missing or cut short"),
        (cut_short, "cannot be read"),
        (lambda: None, "No such file"),
    ],
)
def test_a_bad_file_is_refused_before_any_output(save, message):
    save()
    with pytest.raises(pf.InputError, match=f"initial: .*{message}"):
        pf.solve(pf.Problem(AXES, {"file": "f"}), 1, 1, output="out")
    assert not Path("out").exists()


def test_a_file_that_changed_after_the_problem_was_made_is_refused():
    as_npy(DATA)
    problem = pf.Problem(AXES, {"file": "f"})
    as_npy(DATA.astype("f4"))
    with pytest.raises(pf.InputError, match="has changed"):
        pf.solve(problem, 1, 1)
