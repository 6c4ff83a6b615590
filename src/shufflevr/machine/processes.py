"""Telling whether the process that began some work is still there."""

import socket

import psutil


def _mark(pid: int) -> str:
    """With the time since boot at which it started, as process numbers are used again."""
    age = psutil.Process(pid).create_time() - psutil.boot_time()
    return f"{socket.gethostname()} {pid} {age:.1f}"


def this_process() -> str:
    return _mark(psutil.Process().pid)


def has_ended(process: str) -> bool:
    """A process on another machine may always be there."""
    host, pid, started = process.rsplit(" ", 2)
    try:
        if host != socket.gethostname():
            return False
        another = abs(float(_mark(int(pid)).split()[-1]) - float(started)) > 2
        return another or psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
