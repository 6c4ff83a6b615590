"""What a run depends on beside its config and its data: files, variables and installed packages.

Each is named as "kind:name", and has a state that changes when it does. An audit hook sees which
files a user's code opens.
"""

import inspect
import os
import platform
import sys
import traceback
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from importlib.util import source_from_cache
from pathlib import Path
from typing import Any

from shufflevr.storage.cache import cache_root
from shufflevr.storage.digests import digest_files, digest_values
from shufflevr.storage.sources import is_installed
from shufflevr.terminal.redact import without_home

Stamp = tuple[int, int, int] | None
_NOT_DATA = ("/proc/", "/sys/", "/dev/", str(Path(__file__).parents[1]) + os.sep)
_KERNELS = (".nbi", ".nbc")  # Numba's cache
_DISTRIBUTIONS = {"sklearn": "scikit-learn", "yaml": "PyYAML", "PIL": "pillow"}
# By the file of each function that was running: what was opened, and how that was at the time.
_opened: dict[str, dict[Path, Stamp]] = defaultdict(dict)


@cache
def watch_opened_files() -> None:
    """Call it before a user's code is imported. Python cannot remove the hook again."""
    sys.addaudithook(_on_audit_event)


def _on_audit_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" or isinstance(arguments[0], int):
        return
    name, _, flags = arguments
    if flags & (os.O_WRONLY | os.O_TRUNC):
        return
    with suppress(OSError, ValueError):  # the call itself is about to fail, or needs no note
        path = Path(os.fsdecode(name)).absolute()
        path = Path(source_from_cache(str(path))) if path.suffix == ".pyc" else path
        if is_installed(path) or str(path).startswith(_NOT_DATA) or path.is_dir():
            return
        stamp = _stamp(path)
        for frame, _ in traceback.walk_stack(inspect.currentframe()):
            _opened[frame.f_code.co_filename].setdefault(path, stamp)


def _stamp(path: Path) -> Stamp:
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_size, found.st_mtime_ns, found.st_ctime_ns


def files_read_by(sources: Iterable[Path], base: Path) -> dict[str, str]:
    """Return the state in which the code in these files found each file that it has opened."""
    wanted, states = set(sources), {}
    readers = [name for name in list(_opened) if _resolved(name) in wanted] if wanted else []
    for path, stamp in (entry for name in readers for entry in list(_opened[name].items())):
        if path.suffix not in _KERNELS and not path.is_relative_to(cache_root() / "data"):
            is_unchanged = _stamp(path) == stamp
            states[file_name(path, base)] = _digest(path, stamp) if is_unchanged else "edited"
    return states


@cache
def _resolved(name: str) -> Path:
    return Path(name).resolve()


def file_name(path: Path, base: Path) -> str:
    """One under `base` is named from there, so that a project can be moved."""
    path = path.relative_to(base) if path.is_relative_to(base) else path
    return f"file:{without_home(path.as_posix())}"


def states_of(names: Iterable[str], base: Path) -> dict[str, str]:
    """Return the present state of each dependency."""
    return {name: _state(name, base) for name in names}


def are_unchanged(states: Mapping[str, str], base: Path) -> bool:
    return states_of(states, base) == states


def _state(dependency: str, base: Path) -> str:
    kind, _, name = dependency.partition(":")
    if kind == "file":
        path = base / Path(name).expanduser()
        return _digest(path, _stamp(path))
    if kind == "variable":
        return digest_values(os.environ.get(name))[:8]  # too short to give a password away
    return _version(name)


@cache
def _digest(path: Path, stamp: Stamp) -> str:
    with suppress(OSError):
        if path.is_file():
            return digest_files([path])
    return "absent"


@cache
def _version(package: str) -> str:
    with suppress(PackageNotFoundError):
        return version(_DISTRIBUTIONS.get(package, package))
    return platform.python_version()  # which decides the standard library
