import signal
import sys
import threading
import weakref
from pathlib import Path

import pytest
from support import launch_script

import parfrac as pf
from parfrac.parallel import watchdog


def test_waiting_for_a_slow_rank_is_no_stall_and_waiting_for_a_dead_one_is(here):
    script = """
        import ctypes, time
        from concurrent.futures import ThreadPoolExecutor
        from parfrac.errors import InputError
        from parfrac.parallel.team import join_team

        with join_team() as team:
            with ThreadPoolExecutor() as pool:
                assert isinstance(pool.submit(join_team().__enter__).exception(), InputError)
            time.sleep(2 * team.rank)
            team.agree()
            open("outlasted", "w").close()
            if team.rank:
                ctypes.PyDLL(None).sleep(100)  # with Python's lock held, so no thread runs
            team.agree()
    """
    done = launch_script(2, script, PARFRAC_PULSE="pulse", PARFRAC_STALL_SECONDS="1")
    assert done.status != 0 and done.err.count("parfrac: error: all ranks have waited for 1 s") == 1
    assert Path("outlasted").exists() and Path("pulse.stalled").exists()


def test_a_rank_ends_even_if_none_of_its_threads_can_run(here):
    script = """
        import ctypes, time
        from parfrac.parallel import watchdog

        with watchdog.starting():
            pass
        time.sleep(0.5)
        ctypes.PyDLL(None).sleep(100)
    """
    done = launch_script(None, script, PARFRAC_PULSE="pulse", PARFRAC_STALL_SECONDS="1")
    assert done.status == -signal.SIGALRM


def test_a_look_tells_a_new_call_from_the_last_and_keeps_nothing_of_either(monkeypatch):
    def call():
        held = threading.Event()
        monkeypatch.setattr(watchdog, "_current_frames", lambda: {1: sys._getframe(2)})
        looks = watchdog._is_still_waiting(1), watchdog._is_still_waiting(1)
        return looks, weakref.ref(held)

    monkeypatch.setattr(watchdog, "_WAITING_IN", __name__)
    for _ in range(2):
        looks, held = call()
        assert looks == (False, True) and held() is None


@pytest.mark.parametrize("text", ["0", "nan", "inf", "5m"])
def test_a_bad_time_is_refused(text, monkeypatch):
    monkeypatch.setenv("PARFRAC_STALL_SECONDS", text)
    with pytest.raises(pf.InputError, match="give a number of seconds"):
        watchdog.stall_seconds()
