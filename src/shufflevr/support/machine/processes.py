"""Telling whether the process that began some work is still there."""

import socket
import sys
import time
import uuid
from functools import cache

import psutil

_CLOCK_TOLERANCE = 2.0  # seconds


@cache
def _machine_id() -> str:
    """A laptop's host name changes with its network. Its boot and its network cards do not."""
    addresses = (each for card in psutil.net_if_addrs().values() for each in card)
    cards = sorted(each.address for each in addresses if each.family == psutil.AF_LINK)
    return uuid.uuid5(uuid.NAMESPACE_OID, f"{psutil.boot_time()} {cards}").hex


def _started(process: psutil.Process) -> float:
    return float(process.create_time() - psutil.boot_time())


def start_of_this_process() -> float:
    """Return it as a time of day."""
    if sys.platform == "linux":  # whose time of boot psutil has only in whole seconds
        return time.time() - time.clock_gettime(time.CLOCK_BOOTTIME) + _started(psutil.Process())
    return float(psutil.Process().create_time())


def this_process() -> str:
    """Name it with the time since boot at which it started, as process numbers are used again."""
    process = psutil.Process()
    return f"{socket.gethostname()}/{_machine_id()} {process.pid} {_started(process):.1f}"


def has_ended(name: str) -> bool:
    """Tell whether a process is known to have ended. One on another machine never is."""
    machine, pid, started = name.rsplit(" ", 2)
    host, _, machine_id = machine.partition("/")
    was_renamed = machine_id == _machine_id()
    if host != socket.gethostname() and not was_renamed:
        return False
    try:
        process = psutil.Process(int(pid))
        is_another = abs(_started(process) - float(started)) > _CLOCK_TOLERANCE
        return is_another or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
