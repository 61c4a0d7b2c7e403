"""Pictures of results. They need the `plot` extra, and neither a display nor MPI."""

from importlib.util import find_spec

from parfrac.errors import InputError

if find_spec("matplotlib") is None:
    raise InputError("plots need matplotlib; add the plot extra, or pip install matplotlib")
