"""`parfrac converge`."""

import argparse

from parfrac.api.cases import Case
from parfrac.api.converging import Study, converge
from parfrac.cli.cases import read_case_on_all_ranks
from parfrac.parallel.team import join_team


def execute(arguments: argparse.Namespace) -> int:
    case, printed = Case(read_case_on_all_ranks(arguments)), list[str]()
    if arguments.plot:  # a missing library or a bad name should not wait for the runs
        from parfrac.plotting import canvas

        canvas.check_destination(arguments.plot)

    def print_new_lines(study: Study, is_finished: bool = False) -> None:
        for line in study._lines(arguments.format, is_finished)[len(printed) :]:
            print(line, flush=True)
            printed.append(line)

    options = {k: getattr(arguments, k) for k in ("levels", "refine", "successive", "process_grid")}
    study = converge(case, progress=print_new_lines, **options)
    with join_team() as team, team.together():
        if team.is_root:
            print_new_lines(study, is_finished=True)
            if arguments.plot:
                study.plot(arguments.plot)
    return 0
