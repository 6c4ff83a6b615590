"""The cache folder. It is kept under its size by dropping what has gone unused longest."""

import os
import re
import shutil
import uuid
from contextlib import suppress
from pathlib import Path

import platformdirs
from filelock import FileLock

from shufflevr.support.machine.memory import bytes_set_in

_DEFAULT_BYTES = 10e9
_KINDS = ("data", "optimum", "kernels")  # downloads stay, as they cannot be made again offline
_OUR_NAME = re.compile(r"([0-9a-f]{16}){1,2}(\.\w+)?")  # SHUFFLEVR_CACHE may hold a user's data/
_in_use: set[Path] = set()


def note_use(entry: Path) -> None:
    _in_use.add(entry)
    with suppress(OSError):
        os.utime(entry)


def prune(keep: Path) -> None:
    """Drop the oldest entries. Jobs that have mapped their files can go on using them."""
    limit, entries = bytes_set_in("SHUFFLEVR_CACHE_GB"), []
    if limit is None:
        limit = _DEFAULT_BYTES
    folders = (entry for kind in _KINDS for entry in (cache_root() / kind).glob("*/"))
    for entry in (entry for entry in folders if _OUR_NAME.fullmatch(entry.name)):
        with suppress(OSError):  # another job may be dropping it
            size = sum(file.stat().st_size for file in entry.rglob("*") if file.is_file())
            entries.append((entry.stat().st_mtime, size, entry))
    excess = sum(size for _, size, _ in entries) - limit
    for _, size, entry in sorted(entries):
        if excess <= 0:
            return
        if entry == keep or (entry in _in_use and entry.parent.name == "kernels"):
            continue
        # The lock is held while an entry is built. It leaves in one step, and never by halves.
        with suppress(OSError), FileLock(entry.with_suffix(".lock"), timeout=0):
            dropped = entry.rename(entry.with_suffix(f".{uuid.uuid4().hex[:8]}"))
            shutil.rmtree(dropped, ignore_errors=True)
            excess -= size


def cache_root() -> Path:
    return Path(os.environ.get("SHUFFLEVR_CACHE") or platformdirs.user_cache_dir("shufflevr"))
