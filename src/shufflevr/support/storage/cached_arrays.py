"""Arrays cached on disk by content. Processes map the same files, so they share one copy."""

import errno
import os
import shutil
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xxhash
from filelock import FileLock
from numpy.lib.format import open_memmap
from numpy.typing import NDArray

from shufflevr.support.arrays import Allocate, chunks
from shufflevr.support.machine.memory import require_memory
from shufflevr.support.storage.cache import cache_root, note_use, prune
from shufflevr.support.storage.digests import digest_values
from shufflevr.support.storage.files import read_json, write_json
from shufflevr.support.terminal.messages import warn

# Fills the arrays that it allocates, and returns whatever else there is to remember.
Build = Callable[[Allocate], dict[str, Any]]


@dataclass(frozen=True)
class Cached:
    arrays: dict[str, NDArray[Any]]
    facts: dict[str, Any]
    digest: str  # of the arrays


def cached(kind: str, key: str, build: Build) -> Cached:
    """Return the entry for `key`, building it if it is absent or damaged."""
    folder = cache_root() / kind / key
    note_use(folder)
    if entry := _load(folder):
        return entry
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.with_suffix(".lock")):
            entry = _load(folder) or _build_on_disk(folder, build)
        prune(folder)
        return entry
    except OSError as error:
        warn(
            f"the cache in {cache_root()} cannot be written ({error.strerror}), so this run keeps "
            f"its {kind} in memory. Free some space, or set SHUFFLEVR_CACHE to another folder."
        )
    arrays: dict[str, NDArray[Any]] = {}

    def allocate(name: str, length: int, dtype: Any) -> NDArray[Any]:
        require_memory(length * np.dtype(dtype).itemsize, "The data", "Make room for the cache.")
        arrays[name] = np.empty(length, dtype)
        return arrays[name]

    facts = build(allocate)
    return Cached(arrays, facts, _digest(arrays))


def _digest(arrays: dict[str, NDArray[Any]]) -> str:
    digest = xxhash.xxh3_128()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode())
        for part in chunks(len(array), entries=1 << 24):
            digest.update(array[part].data)
    return digest.hexdigest()


def _load(folder: Path) -> Cached | None:
    try:
        index = read_json(folder / "index.json")
        arrays = {name: open_memmap(folder / f"{name}.npy", "r") for name in index["arrays"]}
        entry = Cached(dict(arrays), index["facts"], _digest(dict(arrays)))
        return entry if digest_values(entry.facts, entry.digest) == index["checksum"] else None
    except Exception:  # damage takes any form, and the remedy is always to build afresh
        return None


def _build_on_disk(folder: Path, build: Build) -> Cached:
    scratch = folder.with_suffix(".part")
    shutil.rmtree(scratch, ignore_errors=True)  # a killed process may have left one
    try:
        scratch.mkdir()
        # Windows neither deletes nor renames a mapped file, so that waits until the maps are gone.
        files = _fill(scratch, build)
        for draft in set(scratch.glob("*.draft")) - set(files.values()):
            draft.unlink()
        for name, draft in files.items():
            draft.rename(scratch / f"{name}.npy")
        shutil.rmtree(folder, ignore_errors=True)
        scratch.rename(folder)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    if entry := _load(folder):
        return entry
    raise OSError(errno.EIO, "it does not read back as written")


def _fill(scratch: Path, build: Build) -> dict[str, Path]:
    """Write the arrays and their index. Of two arrays with one name, the later counts."""
    arrays: dict[str, NDArray[Any]] = {}
    files: dict[str, Path] = {}

    def allocate(name: str, length: int, dtype: Any) -> NDArray[Any]:
        # Writing to a map on a full disk kills the process, so the space is claimed first.
        if shutil.disk_usage(scratch).free < length * np.dtype(dtype).itemsize:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        path = files[name] = scratch / f"{uuid.uuid4().hex}.draft"
        arrays[name] = open_memmap(path, "w+", dtype, (length,))
        if hasattr(os, "posix_fallocate"):
            with path.open("r+b") as file:
                os.posix_fallocate(file.fileno(), 0, path.stat().st_size)
        return np.asarray(arrays[name])

    facts = build(allocate)
    index = {"arrays": [*arrays], "facts": facts, "checksum": digest_values(facts, _digest(arrays))}
    write_json(scratch / "index.json", index)
    arrays.clear()
    return files
