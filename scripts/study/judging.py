"""Running the trials, and holding the results to the study's criteria."""

import warnings
from typing import NamedTuple

import numpy as np

import parfrac as pf
from study.answers import exact_in_time, true_answers
from study.trials import draw

TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
_MOST_CELLS = {1: 300, 2: 24, 3: 9}
# An answer may err by this share of the error that it is to measure.
_DOUBT_ALLOWED = 0.3


class Record(NamedTuple):
    """How a trial went. `outcome` is "judged", "refused" or "no answer"."""

    index: int
    outcome: str
    error: float = np.nan
    estimate: float = np.nan  # in the study of tolerances, the tolerance
    warnings: tuple[str, ...] = ()

    def warned(self, words=""):
        return any(text.startswith(f"the result is doubtful: {words}") for text in self.warnings)


class Criterion(NamedTuple):
    """Of the records that it concerns, those that fail it, and the share that may."""

    text: str
    concerned: list[Record]
    failing: list[Record]
    allowed: float

    @property
    def is_met(self):
        return len(self.failing) <= self.allowed * len(self.concerned)


def distance(field, answer):
    """In L1 by the trapezoid rule, relative to the answer."""
    sizes = np.abs([field - answer, answer])
    while sizes.ndim > 1:
        sizes = (sizes[..., 1:] + sizes[..., :-1]).sum(axis=-1)
    return float(sizes[0] / sizes[1]) if sizes[1] else np.nan


def judge_estimate(seed, index, cache=None):
    trial = draw(seed, index)
    result, messages = _run(trial, steps=trial.steps)
    if result is None:
        return Record(index, "refused", warnings=messages)
    best, rougher = _cached(cache, f"true-{seed}-{index}", lambda: true_answers(trial))
    error, estimate = distance(result.gather(), best), result.summary["estimated_error"]
    is_known = distance(rougher, best) <= _DOUBT_ALLOWED * min(error, 1)
    outcome = "judged" if is_known else "no answer"
    return Record(index, outcome, error, np.nan if estimate is None else estimate, messages)


def with_a_tolerance(seed, index):
    """The tightest ones take thousands of steps, so they get small grids and second order."""
    trial = draw(seed, index)
    tolerances = TOLERANCES
    if trial.scheme == "fractional-step":
        tolerances = TOLERANCES[: 4 - len(trial.axes)]
    tolerance = tolerances[index % len(tolerances)]
    if tolerance <= 1e-5 or trial.reaction or trial.scheme == "fractional-step":
        most = _MOST_CELLS[len(trial.axes)]
        for axis in trial.axes:
            axis["cells"] = min(axis["cells"], most)
    return trial, tolerance


def judge_tolerance(seed, index, cache=None):
    trial, tolerance = with_a_tolerance(seed, index)
    answer = _cached(cache, f"in-time-{seed}-{index}", lambda: _or_nan(exact_in_time(trial)))
    if not (np.isfinite(answer).all() and answer.any()):
        return Record(index, "no answer")
    result, messages = _run(trial, tolerance=tolerance, estimate=False)
    if result is None:
        return Record(index, "refused", warnings=messages)
    return Record(index, "judged", distance(result.gather(), answer), tolerance, messages)


def estimate_criteria(records):
    judged = [record for record in records if record.outcome == "judged"]
    far = [r for r in judged if r.error > 0.15]
    near = [r for r in judged if r.error <= 0.01]
    middle = [r for r in judged if 1e-6 <= r.error <= 0.3]
    return [
        Criterion("over 15 % off, and silent", far, [r for r in far if not r.warned()], 0),
        Criterion(
            "within 1 %, and warned of its error",
            near,
            [r for r in near if r.warned("its e")],
            1 / 20,
        ),
        Criterion("within 1 %, and doubted at all", near, [r for r in near if r.warned()], 1 / 20),
        Criterion(
            "between 1e-6 and 0.3 off, and estimated wrongly by more than a factor of 3",
            middle,
            [r for r in middle if not 1 / 3 <= r.estimate / r.error <= 3],
            1 / 10,
        ),
    ]


def tolerance_criteria(records):
    judged = [record for record in records if record.outcome == "judged"]
    missed = [record for record in judged if not record.error <= 3 * record.estimate]
    return [Criterion("a time error of over 3 times the tolerance", judged, missed, 0)]


def _run(trial, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pf.ParfracWarning)
        try:
            result = pf.solve(
                trial.problem(), trial.end, scheme=trial.scheme, check_box=False, **options
            )
        except pf.ParfracError as error:
            if "unexpected" in str(error):
                raise
            return None, (str(error),)
    return result, tuple(str(warning.message) for warning in caught)


def _or_nan(answer):
    return np.array(np.nan) if answer is None else answer


def _cached(directory, name, work):
    if directory is None:
        return work()
    path = directory / f"{name}.npy"
    if not path.exists():
        directory.mkdir(parents=True, exist_ok=True)
        np.save(path, work())
    return np.load(path)
