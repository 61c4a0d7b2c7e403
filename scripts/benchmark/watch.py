"""How far the memory of a node's ranks rises, all together. It needs Linux.

A page that ranks share counts once. Pages of files, such as libraries, do not count.
"""

import os
import re
import select
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any


def memory_rise(team: Any) -> Callable[[], int]:
    """Start to watch. The function that is returned stops, and gives the root the peak in bytes."""
    pids, watcher = team.everyones(str(os.getpid())), None
    if team.is_root:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        watcher = subprocess.Popen([sys.executable, "-m", __name__, *pids], **pipes)
        watcher.stdout.readline()
    team.agree()

    def stop() -> int:
        team.agree()
        return int(watcher.communicate()[0]) if watcher else 0

    return stop


def _held(pids: list[str]) -> int:
    reports = "".join(Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in pids)
    return 1024 * sum(map(int, re.findall(r"Pss_(?:Anon|Shmem): *(\d+)", reports)))


if __name__ == "__main__":
    before = peak = _held(sys.argv[1:])
    print(flush=True)
    while not select.select([sys.stdin], [], [], 0.01)[0]:
        peak = max(peak, _held(sys.argv[1:]))
    print(max(peak, _held(sys.argv[1:])) - before)
