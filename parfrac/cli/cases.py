"""The case that a command was given."""

import argparse
from typing import Any

from parfrac.case.loading import BuiltCase, load_case
from parfrac.parallel.launch import launch
from parfrac.parallel.team import join_team


def read_case(arguments: argparse.Namespace, **flags: Any) -> BuiltCase:
    overrides = list(arguments.set)
    overrides += ["solver.allow_unstable=true"] * arguments.allow_unstable
    overrides += ["solver.compress=false"] * arguments.no_compress
    return load_case(arguments.case, overrides, process_grid=arguments.process_grid, **flags)


def read_case_on_all_ranks(arguments: argparse.Namespace, **flags: Any) -> BuiltCase:
    """Under a launcher MPI starts first, since one node alone may fail to see a file."""
    if launch().tasks == 1:
        return read_case(arguments, **flags)
    with join_team() as team, team.together():
        case = read_case(arguments, **flags)
    return case
