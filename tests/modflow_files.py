"""A small steady flow model, saved in the binary files of MODFLOW 6."""

import struct
from pathlib import Path

import numpy as np


def steady_flows(active, wells, fixed, seed=0):
    """Flows into each cell from each neighbour, as a matrix, and what the fixed cell gives."""
    numbers = np.arange(active.size).reshape(active.shape)
    conductance, random = np.zeros((active.size,) * 2), np.random.default_rng(seed)
    for axis in range(3):
        lines = np.moveaxis(numbers, axis, 0)
        conductance[lines[:-1], lines[1:]] = random.uniform(1, 3, lines[1:].shape)
    conductance = (conductance + conductance.T) * np.outer(active, active)
    matrix, brought = np.diag(conductance.sum(axis=1)) - conductance, np.zeros(active.size)
    for cell, rate, *_ in wells:
        brought[numbers[cell]] += rate
    free, heads = active.ravel() & (numbers.ravel() != numbers[fixed]), np.zeros(active.size)
    heads[free] = np.linalg.solve(matrix[np.ix_(free, free)], brought[free])
    return conductance * (heads - heads[:, None]), -brought.sum()


def connections(active):
    """For each cell, itself and then its active neighbours."""
    numbers = np.pad(
        np.where(active, np.arange(active.size).reshape(active.shape), -1), 1, constant_values=-1
    )
    shifts = [(0, 0), (0, 1), (1, 1), (2, 1), (2, -1), (1, -1), (0, -1)]
    near = np.stack([np.roll(numbers, by, axis)[1:-1, 1:-1, 1:-1].ravel() for axis, by in shifts])
    return [cells[cells >= 0] if cells[0] >= 0 else cells[:0] for cells in near.T]


def save_grid(active, kind="DIS", **changes):
    """Cells of 10 by 20, in layers of 2 with their top at 50."""
    layers, rows, columns = active.shape
    near = connections(active)
    arrays = {"NCELLS": active.size, "NLAY": layers, "NROW": rows, "NCOL": columns}
    arrays |= {"NJA": sum(map(len, near)), "XORIGIN": 0.0, "YORIGIN": 0.0, "ANGROT": 0.0}
    arrays |= {"DELR": [10.0] * columns, "DELC": [20.0] * rows, "TOP": [50.0] * (rows * columns)}
    arrays |= {"BOTM": np.repeat(48.0 - 2 * np.arange(layers), rows * columns)}
    arrays |= {"IA": np.cumsum([1, *map(len, near)]), "JA": np.concatenate(near) + 1}
    arrays |= {"IDOMAIN": active.astype(int), "ICELLTYPE": [0] * active.size} | changes
    lines = [f"GRID {kind}", "VERSION 1", f"NTXT {len(arrays)}", "LENTXT 100"]
    header, data = "".join(f"{line:49}\n" for line in lines), b""
    for name, values in arrays.items():
        is_whole = np.asarray(values).dtype.kind == "i"
        size = f"1 {np.size(values)}" if np.ndim(values) else f"0 # {values}"
        header += f"{name} {'INTEGER' if is_whole else 'DOUBLE'} NDIM {size}".ljust(99) + "\n"
        data += np.asarray(values, "<i4" if is_whole else "<f8").tobytes()
    Path("model.dis.grb").write_bytes(header.encode() + data)


def save_heads(heads):
    layers, rows, columns = heads.shape
    with Path("model.hds").open("wb") as file:
        for layer in range(layers):
            file.write(
                struct.pack("<2i2d16s3i", 1, 1, 1, 1, b"HEAD".ljust(16), columns, rows, layer + 1)
            )
            file.write(heads[layer].astype("<f8").tobytes())


def array_record(kind, values, step=1):
    header = struct.pack(
        "<2i16s4i3d", step, 1, kind.rjust(16).encode(), np.size(values), 1, -1, 1, 1, step, step
    )
    return header + np.asarray(values, "<f8").tobytes()


def list_record(kind, name, shape, rows, auxiliaries=(), step=1):
    """Each row is a cell, a flow, and its auxiliary values."""
    label, sizes = kind.rjust(16).encode(), (shape[2], shape[1], -shape[0])
    data = struct.pack("<2i16s4i3d", step, 1, label, *sizes, 6, 1, step, step)
    data += "".join(f"{text:16}" for text in ("GWF", "GWF", "GWF", name)).encode()
    data += struct.pack("<i", 1 + len(auxiliaries))
    data += "".join(f"{text:>16}" for text in auxiliaries).encode() + struct.pack("<i", len(rows))
    for index, (cell, *numbers) in enumerate(rows, 1):
        node = np.ravel_multi_index(cell, shape) + 1
        data += struct.pack(f"<2i{len(numbers)}d", node, index, *numbers)
    return data


def face_record(active, flows, step=1):
    values = np.concatenate([flows[cell, near] for cell, near in enumerate(connections(active))])
    return array_record("FLOW-JA-FACE", values, step)


def save_model(active, wells, fixed, auxiliaries=(), more=b"", **grid):
    """model.cbc and model.dis.grb, for wells and one cell of fixed head."""
    flows, given = steady_flows(active, wells, fixed)
    save_grid(active, **grid)
    records = face_record(active, flows)
    records += list_record("WEL", "WEL-1", active.shape, wells, auxiliaries)
    records += list_record("CHD", "LAKE", active.shape, [(fixed, given)])
    Path("model.cbc").write_bytes(records + more)
