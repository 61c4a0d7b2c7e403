import pytest

import parfrac as pf
from parfrac.parallel.team import join_team

pytestmark = pytest.mark.mpi


def test_a_failure_before_a_nested_agreement_is_raised_once_on_all_ranks():
    with join_team() as team:
        with pytest.raises(pf.InputError, match="the last rank"), team.together():
            if team.rank == team.size - 1:
                raise pf.InputError("the last rank")
            team.agree()
        assert team.everyones(team.rank) == list(range(team.size))
        assert team.agree(team.rank) == [team.size - 1]
