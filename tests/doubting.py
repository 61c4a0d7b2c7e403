"""Runs together with what they warn of, for the tests of accuracy."""

import warnings

import numpy as np

import parfrac as pf


def solve(*arguments, **options):
    """The result, and all of its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pf.ParfracWarning)
        result = pf.solve(*arguments, **{"check_box": False} | options)
    return result, "\n".join(str(warning.message) for warning in caught)


def error(field, truth):
    return np.abs(field - truth).sum() / np.abs(truth).sum()


def assert_estimated(estimate, true_error, factor=1.5):
    assert true_error / factor < estimate < true_error * factor
