"""What a run would take, and what speaks against it, found without running it."""

import math
from typing import Any

from parfrac.api.cases import Subject, problem_and_settings
from parfrac.errors import InputError
from parfrac.inputs import values
from parfrac.parallel import machine
from parfrac.parallel.decomposition import MAX_RANKS, MAX_SHARE
from parfrac.parallel.launch import launch
from parfrac.planning.description import describe
from parfrac.planning.plan import Plan, make_plan


def check(
    case: Subject,
    end: float | str | None = None,
    steps: int | None = None,
    *,
    ranks: int | None = None,
    **options: Any,
) -> "Check":
    """Plan a run, as `parfrac check` does. It starts no MPI and allocates no field.

    Args:
        case: a `Case`, what `load` takes, or a `Problem`.
        end, steps: as for `solve`; a case has its own.
        ranks: how many to plan for. By default, those that this script runs on.
        **options: any others of `solve`.

    Raises:
        InputError: for a mistake in the input. A run that would be refused is in `refusal`.

    Example:
        >>> plan = pf.check("table4", ranks=4)
        >>> plan.refusal, plan.amplification < 1, plan.memory < 1e9
        (None, True, True)
    """
    problem, settings = problem_and_settings(case, end, steps, options)
    if ranks is None:
        ranks = math.prod(settings.process_grid) if settings.process_grid else launch().tasks
    try:
        ranks = values.count(ranks, {}, 1, MAX_RANKS)
    except InputError as error:
        raise InputError(str(error), "ranks") from None
    return Check(make_plan(problem, settings, ranks))


class Check:
    """What `check` found. Printed, it says all of it.

    Attributes:
        refusal: the `InputError` with which the run would be refused, or None.
        warnings: a list of what the run would warn of at its start.
        amplification: the most that a step multiplies a mode by; None if lines are too long.
        process_grid: how the ranks would be laid out.
        memory, disk: bytes at the peak on one rank, and bytes of output.
        description: the lines that the command prints.

    Example:
        >>> print(pf.check("table2"))
        1D problem on 11 nodes
        ...
        stability: stable, amplification 0...
    """

    def __init__(self, plan: Plan) -> None:
        self.refusal, self.warnings = plan.review.refusal, list(plan.review.warnings)
        self.amplification = plan.amplification.radius if plan.amplification else None
        self.process_grid = plan.decomposition.process_grid
        self.memory, self.disk = plan.peak_bytes, plan.footprint.disk()
        self.description = describe(plan)
        if plan.decomposition.share() > MAX_SHARE:
            enough = plan.footprint.ranks_that_fit(math.inf)
            self.warnings.append(f"a rank's share is too large for MPI; use {enough} ranks")
        if plan.decomposition.ranks == 1 and plan.peak_bytes > machine.free_memory():
            self.warnings.append(
                "that is more memory than is free here; plan for more nodes with --ranks"
            )

    def __repr__(self) -> str:
        lines = [self.description, *(f"warning: {warning}" for warning in self.warnings)]
        return "\n".join(lines + [f"refused: {self.refusal}"] * bool(self.refusal))
