"""Replacing many files in a folder, all of them or none, and refusing to touch any other.

The new files are written to a hidden folder. One rename of that folder commits them. They are then
moved into place, which needs no space, and which the next reader finishes if this process dies.
"""

import json
import os
import shutil
import uuid
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import partial
from pathlib import Path

from shufflevr.support.errors import InputError
from shufflevr.support.storage.files import patiently, read_json, remove

_STAGING, COMMITTED, _OBSOLETE = ".shufflevr-saving-", ".shufflevr-saved", ".obsolete.json"
SUPERSEDED = "superseded"


class InTheWay(InputError):
    """A file of someone else's is where we would write."""

    def __str__(self) -> str:
        return f"{self.cause} Move it, or name another folder."

    @property
    def cause(self) -> str:
        return f"{self.args[0]} is in the way, and shufflevr did not write it."


def is_scratch(name: str) -> bool:
    return name == COMMITTED or name.startswith(_STAGING)


@contextmanager
def staged(folder: Path, replaced: Collection[str]) -> Iterator[Path]:
    """Yield a folder to write to. Its files take the place of those that are `replaced`."""
    is_new = not folder.exists()
    stage = folder / f"{_STAGING}{uuid.uuid4().hex[:8]}"
    for other in list(folder.glob(f"{_STAGING}*")):
        with suppress(OSError):  # renamed first, so that its writer cannot commit a part of it
            shutil.rmtree(other.rename(folder / f"{_STAGING}{uuid.uuid4().hex[:8]}"))
    try:
        stage.mkdir(parents=True)
        (stage / _OBSOLETE).touch()
        yield stage
        obsolete = [name for name in replaced if not (stage / name).exists()]
        refuse_to_replace(folder, set(files_in(stage)) - {*replaced, _OBSOLETE})
        for name in [*files_in(stage), *obsolete]:
            _require_room_for(folder / name)
        if not (stage / _OBSOLETE).exists():
            raise FileExistsError("another process is saving there")
        with (stage / _OBSOLETE).open("r+", encoding="utf-8") as file:
            json.dump(obsolete, file)
        patiently(partial(stage.rename, folder / COMMITTED))
    except BaseException:
        shutil.rmtree(stage, ignore_errors=True)
        if is_new:
            with suppress(OSError):
                folder.rmdir()
        raise
    finish_moving(folder)


def refuse_to_replace(folder: Path, names: Iterable[str]) -> None:
    """Raise InTheWay if any of these exists. They are files that we would write, and did not."""
    for name in sorted(names):
        if os.path.lexists(folder / name):
            raise InTheWay(folder / name)


def keep_copies(folder: Path, names: Iterable[str], stage: Path) -> Path:
    """Stage copies of these files under `superseded/<time>/`, and return that folder."""
    home = stage / SUPERSEDED / f"{datetime.now():%Y-%m-%d_%H-%M-%S-%f}"
    for name in names:
        (home / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(folder / name, home / name)
    return home


def files_in(folder: Path) -> list[str]:
    files = (Path(home, name) for home, _, names in os.walk(folder) for name in names)
    return [file.relative_to(folder).as_posix() for file in files]


def _require_room_for(file: Path) -> None:
    home = next(parent for parent in file.parents if parent.exists())
    if file.is_dir() or not home.is_dir() or not os.access(home, os.W_OK):
        raise PermissionError(f"no file can be written at {file}")


def finish_moving(folder: Path) -> None:
    """Put any committed files in place. This can be repeated, or done twice at once."""
    committed = folder / COMMITTED
    if not committed.is_dir():
        return
    with suppress(FileNotFoundError):
        for name in read_json(committed / _OBSOLETE):
            _remove_within(folder, folder / name)
    for name in set(files_in(committed)) - {_OBSOLETE}:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileNotFoundError):
            patiently(partial((committed / name).replace, folder / name))
    shutil.rmtree(committed, ignore_errors=True)


def _remove_within(folder: Path, file: Path) -> None:
    """The folders that this leaves empty go too."""
    folder, home = folder.resolve(), file.parent.resolve()
    if not home.is_relative_to(folder):  # the names come from files that anyone may have edited
        return
    remove(file)
    with suppress(OSError):
        while home != folder:
            home.rmdir()
            home = home.parent
