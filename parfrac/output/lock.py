"""One job at a time in a directory, without a dead job ever blocking its successor.

The kernel drops an `flock` when its holder dies. Some cluster file systems have no such locks, or
keep them to one node, so the holder also names itself in the file and keeps touching it.
"""

import contextlib
import fcntl
import os
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from parfrac.errors import InputError

NAME = ".parfrac.lock"
BEAT_SECONDS = 5.0
# The ranks of a job that was just killed may take a moment to go.
GRACE_SECONDS = 2.0


@contextlib.contextmanager
def exclusive(directory: Path) -> Iterator[None]:
    path, done = directory / NAME, threading.Event()
    descriptor = _acquire(path)
    heartbeat = threading.Thread(target=_beat, args=(descriptor, done), daemon=True)
    heartbeat.start()
    try:
        os.ftruncate(descriptor, 0)
        os.write(descriptor, f"{socket.gethostname()} {os.getpid()}\n".encode())
        os.fsync(descriptor)
        yield
    finally:
        done.set()
        heartbeat.join()
        with contextlib.suppress(OSError):
            path.unlink()
        os.close(descriptor)


def _acquire(path: Path) -> int:
    deadline = time.monotonic() + GRACE_SECONDS
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        host, _, process = (
            os.pread(descriptor, 300, 0).decode(errors="replace").strip().partition(" ")
        )
        locked = _flock(descriptor)
        if locked is not False and _still_named(descriptor, path):
            trusted = locked and host == socket.gethostname()
            if not host or trusted or not _is_alive(path, host, process):
                return descriptor
        os.close(descriptor)
        if time.monotonic() > deadline:
            raise InputError(
                f"another job (process {process or '?'} on {host or 'some node'}) is writing to "
                f"{path.parent}; wait for it to end, or choose another directory"
            )
        time.sleep(0.1)


def _flock(descriptor: int) -> bool | None:
    """Whether the lock was got; None if the file system has no locks."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        return None
    return True


def _still_named(descriptor: int, path: Path) -> bool:
    """The last holder may have removed the file since it was opened here."""
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False


def _is_alive(path: Path, host: str, process: str) -> bool:
    """Whether the file is still touched. Only a change counts, since nodes' clocks differ."""
    if host == socket.gethostname() and process.isdecimal():
        try:
            os.kill(int(process), 0)
        except ProcessLookupError:
            return False
        except PermissionError:
            pass
    seen = set()
    for _ in range(30):
        try:
            with path.open("rb") as file:  # opening it gets past NFS's attribute cache
                seen.add(os.fstat(file.fileno()).st_mtime_ns)
        except FileNotFoundError:
            return True  # just released: the caller tries again
        if len(seen) > 1:
            return True
        time.sleep(BEAT_SECONDS / 10)
    return False


def _beat(descriptor: int, done: threading.Event) -> None:
    while not done.wait(BEAT_SECONDS):
        with contextlib.suppress(OSError):
            os.utime(descriptor)
