"""What a run depends on beside its config and its data: files, variables and installed packages.

Each is named as "kind:name", and has a state that changes when it does. An audit hook sees which
files a user's code opens.
"""

import inspect
import os
import platform
import re
import sys
import threading
import traceback
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from importlib.util import source_from_cache
from pathlib import Path
from typing import Any

from shufflevr.support.storage.cache import cache_root
from shufflevr.support.storage.digests import digest_files, digest_values
from shufflevr.support.storage.sources import imported_packages, is_installed
from shufflevr.support.terminal.redact import without_home

Stamp = tuple[int, int, int] | None
_PACKAGE = str(Path(__file__).parents[2]) + os.sep
_NOT_DATA = ("/proc/", "/sys/", "/dev/", _PACKAGE)
_KERNELS = (".nbi", ".nbc")  # Numba's cache
_DISTRIBUTIONS = {"sklearn": "scikit-learn", "yaml": "PyYAML", "PIL": "pillow"}
_VARIABLE = re.compile(r"""(?:environ(?:\.get)?|getenv)[(\[]\s*["'](\w+)|["']([A-Z]\w+)["']""")
_FILE_NAME = re.compile(r"""["']([\w./-]{1,200}\.[A-Za-z]\w{0,7})["']""")
# By the file of each function that was running: what was opened, and how that was at the time.
_opened: dict[str, dict[Path, Stamp]] = defaultdict(dict)


@cache
def watch_opened_files() -> None:
    """Call it before a user's code is imported. Python cannot remove the hook again."""
    sys.addaudithook(_on_audit_event)


def _on_audit_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in ("open", "sqlite3.connect") or isinstance(name := arguments[0], int):
        return
    if event == "open" and arguments[2] & (os.O_WRONLY | os.O_TRUNC):
        return
    with suppress(OSError, ValueError):  # the call itself is about to fail, or needs no note
        path = Path(os.fsdecode(name)).absolute()
        path = Path(source_from_cache(str(path))) if path.suffix == ".pyc" else path
        if is_installed(path) or str(path).startswith(_NOT_DATA) or path.is_dir():
            return
        stamp = _stamp(path)
        for reader in _running_files():
            _opened[reader].setdefault(path, stamp)


def _running_files() -> set[str]:
    """Name the files on the stack. A thread that is not ours works for the main one."""

    def on_stack(innermost: Any) -> set[str]:
        return {frame.f_code.co_filename for frame, _ in traceback.walk_stack(innermost)}

    files = on_stack(inspect.currentframe()) - {__file__}
    if any(file.startswith(_PACKAGE) for file in files):
        return files
    frames = sys._current_frames()
    return files | on_stack(frames[threading.main_thread().ident or 0])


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


def file_name(path: Path, base: Path, kind: str = "file") -> str:
    """Name a file as a dependency, relative to `base` if it can, so that a project can move."""
    path = path.relative_to(base) if path.is_relative_to(base) else path
    return f"{kind}:{without_home(path.as_posix())}"


def named_in(files: Iterable[Path], base: Path) -> set[str]:
    """Return the dependencies that show in the text of these Python files, and raise no event."""
    names = set()
    for file in files:
        names |= {f"package:{name}" for name in imported_packages(file)}
        text = file.read_bytes().decode("utf-8", "replace")
        if re.search(r"environ|getenv", text):
            names |= {f"variable:{direct or held}" for direct, held in _VARIABLE.findall(text)}
        for name in _FILE_NAME.findall(text) if re.search(r"(exists|is_?file)\(", text) else ():
            names |= {file_name(home / name, base, "exists") for home in (base, file.parent)}
    return names


def current_states(names: Iterable[str], base: Path) -> dict[str, str]:
    """Return the present state of each dependency."""
    return {name: _state(name, base) for name in names}


def are_unchanged(states: Mapping[str, str], base: Path) -> bool:
    return current_states(states, base) == states


def _state(dependency: str, base: Path) -> str:
    kind, _, name = dependency.partition(":")
    if kind == "file":
        path = base / Path(name).expanduser()
        return _digest(path, _stamp(path))
    if kind == "exists":
        return str((base / Path(name).expanduser()).exists())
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
