"""Seeded mixtures of all that the second release (5f259d3) can solve, and what they give.

As a script with that release installed, this wrote `recorded.json`.
"""

import json
import random
import warnings
from pathlib import Path

import numpy as np

import parfrac as pf

SEEDS = sorted({*range(240)} - {34, 62, 82, 129, 131, 153, 237})  # those are slow
ENDS = [
    "absorbing",
    "reflecting",
    "periodic",
    [{"value": 1}, "outflow"],
    [{"value": "sin(3 * t)"}, "absorbing"],
    [{"inflow": "t < 0.3"}, "outflow"],
    [{"inflow": 1}, "reflecting"],
    ["reflecting", {"value": 0.5}],
]


def mixture(seed):
    """The keys of each axis, of the equation, and of the run."""
    pick = random.Random(seed).choice
    names, form = "xyz"[: pick([1, 1, 2, 2, 2, 3])], pick(["flux", "flux", "pointwise"])
    medium = pick(["plain", "plain", "along", "across", "in time"])
    axes = []
    for own, cells in zip(names, (14, 7, 5), strict=False):
        other = {"along": own, "across": names[names.index(own) - 1], "in time": "t"}.get(medium)
        factor = f" * (1 + 0.4 * sin(2 * {other}) * {own})" if other else ""
        axis = {"range": (0, 1), "cells": cells, "order": pick([1.4, 1.8, 2]), "form": form}
        for key in pick([["d_left"], ["d_right"], ["d_left", "d_right"], ["riesz"]]):
            axis[key] = f"{pick([0.1, 0.2])}{factor}"
        axis |= {"velocity": f"{pick([0, 0.3, 0.3])}{factor}", "boundary": pick(ENDS)}
        axis |= pick([{}, {}, {}, {"stencil": "grunwald"}, {"tempering": 1.5}])
        axes.append(axis)
    bump, middle = " * ".join(f"sin(pi * {name})" for name in names), [0.45] * len(names)
    field = {"initial": pick([bump, bump, 0.5, {"position": middle, "mass": 0.1}])}
    well = {"position": middle, "rate": pick([0.2, "t < 0.22", [[0, 0], [0.3, 1], [9, 1]]])}
    field |= pick(
        [{}, {}, {"source": bump}, {"source": "cos(x + 2 * t * x)"}, {"point_sources": [well]}]
    )
    field |= pick([{}, {}, {}, {"retardation": 2.5}])
    zones, law = {"rates": [3], "capacities": [0.7]}, {"order": 0.6, "capacity": 0.5}
    field |= pick([{}] * 5 + [{"memory": zones}, {"memory": law}])
    reaction = pick([None, None, "-0.7 * u", "0.4 * u", "-(1 + x) * u + 0.1", "u * (1 - u)"])
    equation = field | {"reaction": reaction}
    if pair := pick([None] * 5 + [("-a", "a - 0.3 * b"), ("b - a", "a - b"), ("-a * b", "a * b")]):
        second = {"initial": 0.2, "reaction": pair[1], "mobile": pick([True, True, False])}
        equation = {"species": {"a": field | {"reaction": pair[0]}, "b": second}}
    equation |= pick([{}] * 4 + [{"porosity": 0.3}, {"porosity": "0.3 + 0.2 * x"}])
    if form == "flux" and not pair:
        equation |= pick([{}] * 6 + [{"withdrawal": "0.3 * x"}, {"load": "0.2 * x * (1 + t)"}])
    run = {"end": 0.5, "steps": 20, "probes": {"well": middle}, "probes_every": 0.07}
    run |= pick([{}] * 6 + [{"scheme": "exponential"}, {"scheme": "douglas"}, {"end": "steady"}])
    run |= pick([{}] * 5 + [{"steps": None, "tolerance": 1e-3}])
    return axes, equation, run


def outcome(seed):
    """A few weighted sums of each field, its budget and its probe's curve; None if refused."""
    axes, equation, run = mixture(seed)
    try:
        problem = pf.Problem([pf.Axis(**axis) for axis in axes], **equation)
        result = pf.solve(problem, **run, estimate=False)
    except pf.ParfracError:
        return None
    found = {}
    for name in equation.get("species", ["u"]):
        u = result.gather(species=name).ravel()
        found[name] = [float(u @ np.cos(k * np.arange(len(u)))) for k in (0, 0.3, 2.1)]
    budget = result.summary.get("budget") or result.summary["species"]["a"]["budget"]
    released = ("initial", "released", "reacted", "left", "remaining", "immobile")
    found["budget"] = [float(v) for key, v in budget.get("a", budget).items() if key in released]
    found["probe"] = np.asarray(list(result.probes.values())[1])[1::3].tolist()
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    lines = [f'"{seed}": {json.dumps(got)}' for seed in SEEDS if (got := outcome(seed))]
    Path(__file__).with_name("recorded.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
