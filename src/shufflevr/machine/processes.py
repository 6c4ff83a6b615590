"""Telling whether the process that began some work is still there."""

import os
import socket
import sys
import time
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

# It outlasts a restart and, unlike the home folder, is not shared by the nodes of a cluster.
_MACHINE_FILE = Path(os.environ.get("PROGRAMDATA", "/var/tmp"), "shufflevr-machine")
_CLOCK_TOLERANCE = 2.0  # seconds


@cache
def _machine_id() -> str:
    """A laptop's host name changes with its network. This stays, or is empty if it cannot."""
    with suppress(OSError), _MACHINE_FILE.open("x", encoding="ascii") as file:
        file.write(uuid.uuid4().hex)
    with suppress(OSError, ValueError), _MACHINE_FILE.open(encoding="ascii") as file:
        return uuid.UUID(file.read(32)).hex
    return ""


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
    """A process on another machine may always be there."""
    machine, pid, started = name.rsplit(" ", 2)
    host, _, machine_id = machine.partition("/")
    was_renamed = machine_id != "" and machine_id == _machine_id()
    if host != socket.gethostname() and not was_renamed:
        return False
    try:
        process = psutil.Process(int(pid))
        is_another = abs(_started(process) - float(started)) > _CLOCK_TOLERANCE
        return is_another or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
