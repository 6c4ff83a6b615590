"""How much memory a run may take."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from shufflevr.support.errors import InputError

_OVERRIDE = "SHUFFLEVR_MEMORY_GB"
_USABLE_FRACTION = 0.8
_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By controller, for versions 2 and 1: the limit, the use, and the part of it that can be freed.
_CGROUP_NAMES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def bytes_set_in(variable: str) -> float | None:
    """Read an environment variable that gives a size in gigabytes."""
    if not (text := os.environ.get(variable)):
        return None
    with suppress(ValueError):
        if float(text) >= 0:
            return 1e9 * float(text)
    raise InputError(f"{variable} must be a number of gigabytes, not {text!r}.")


def _room_in_cgroups() -> Iterator[int]:
    """Containers and cluster jobs are limited by their control group, or by one above it."""
    for line in _MEMBERSHIP.read_text(encoding="utf-8").splitlines():
        _, controller, name = line.split(":", 2)
        if controller not in _CGROUP_NAMES:
            continue
        limit, use, freeable = _CGROUP_NAMES[controller]
        own = Path(name.lstrip("/"))
        for group in (own, *own.parents):
            folder = _CGROUPS / controller / group
            with suppress(OSError, ValueError):  # no limit is written as "max"
                room = int((folder / limit).read_bytes()) - int((folder / use).read_bytes())
                counts = (folder / "memory.stat").read_text(encoding="utf-8").split()
                yield room + int(counts[counts.index(freeable) + 1])


def available_memory() -> float:
    if (given := bytes_set_in(_OVERRIDE)) is not None:
        return given
    limits = list(_room_in_cgroups()) if _MEMBERSHIP.exists() else []
    return float(min([psutil.virtual_memory().available, *limits]))


def require_memory(size: float, what: str, fix: str) -> None:
    """Refuse an allocation of `size` bytes that would leave the machine swapping."""
    available = available_memory()
    if size > _USABLE_FRACTION * available:
        raise InputError(
            f"{what} needs {size / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB "
            f"is available. {fix} If there is more, set {_OVERRIDE}."
        )
