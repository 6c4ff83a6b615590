"""A user's own Python files, found by reading them. Nothing here runs one."""

import ast
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from importlib.machinery import PathFinder
from importlib.util import resolve_name
from pathlib import Path
from typing import NamedTuple

from shufflevr.support.machine.processes import start_of_this_process
from shufflevr.support.storage.digests import digest_files
from shufflevr.support.storage.files import CONF

_SECONDS_TO_START = 0.05  # allows for the coarse clocks of files and processes
_LOADERS = ("import_module", "__import__")


def is_installed(path: Path) -> bool:
    library = Path(ast.__file__).parent
    in_packages = not {"site-packages", "dist-packages", "DLLs"}.isdisjoint(path.parts)
    is_a_command = path.parent == Path(sysconfig.get_path("scripts"))  # such as ipython
    return in_packages or is_a_command or path.is_relative_to(library)


def own_files(module_name: str) -> dict[str, Path]:
    """Return a loaded module's file and those that it imports, wherever in it it does so.

    They count if they lie in its package, or anywhere else that is not pip's or Python's.
    Each is listed under its path from where Python finds it.
    """
    module = sys.modules.get(module_name)
    file = getattr(module, "__file__", None)
    module_name = getattr(getattr(module, "__spec__", None), "name", module_name)  # for python -m
    if (
        (top := module_name.partition(".")[0]) == "shufflevr"
        or not file
        or not Path(file).is_file()
    ):
        return {}
    first = Path(file).resolve()
    root = first.parents[module_name.count(".") + first.name.count("__init__.")]
    near = [
        entry for entry in (Path(each).resolve() for each in sys.path) if not is_installed(entry)
    ]
    found = {first.relative_to(root).as_posix(): first}
    waiting = [(module_name, first)]
    while waiting:
        for name in _imported_names(*waiting.pop()):
            for found_name, path, home in _located(
                name, [root] if name.split(".")[0] == top else near
            ):
                if (relative := path.relative_to(home).as_posix()) not in found:
                    found[relative] = path
                    waiting.append((found_name, path))
    return dict(sorted(found.items()))


def _located(name: str, homes: list[Path]) -> Iterator[tuple[str, Path, Path]]:
    """Yield the module of this name and the packages above it, each with its file and its home."""
    parts, search = name.split("."), list(map(str, homes))
    for depth, part in enumerate(parts):
        if parts[0] == "shufflevr" or (spec := PathFinder.find_spec(part, search)) is None:
            return
        if spec.origin:
            file = Path(spec.origin)
            yield (
                ".".join(parts[: depth + 1]),
                file,
                file.parents[depth + file.name.count("__init__.")],
            )
        search = [str(Path(folder) / part) for folder in search]


def late_imports(module: str, file: Path) -> list[str]:
    """Return the names that a module imports inside its functions."""
    return _imported_names(module, file, in_functions=True)[1:]


def _imported_names(module: str, file: Path, *, in_functions: bool = False) -> list[str]:
    package = module if file.name == "__init__.py" else module.rpartition(".")[0]
    names = [module]
    try:
        tree = ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):  # a compiled module, or one that will fail when it runs
        return names
    functions = (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef | ast.Lambda))
    for node in (n for part in (functions if in_functions else [tree]) for n in ast.walk(part)):
        match node:
            case ast.Import(aliases):
                names += [alias.name for alias in aliases]
            case ast.ImportFrom(source, aliases, level):
                with suppress(ImportError):
                    source = resolve_name("." * level + (source or ""), package)
                    names += [source, *(f"{source}.{alias.name}" for alias in aliases)]
            case ast.Call(ast.Name(call) | ast.Attribute(attr=call), [ast.Constant(str(name)), *_]):
                names += [name] if call in _LOADERS else []
    return names


def imported_packages(file: Path) -> set[str]:
    """Return the top-level packages that a file imports, other than Python's and this one."""
    imported = {name.partition(".")[0] for name in _imported_names("", file)}
    return imported - {"", "shufflevr"} - sys.stdlib_module_names


class Sources(NamedTuple):
    """The files behind a study, by name: the content of those to copy, and why others are not."""

    copied: dict[str, bytes]
    omitted: dict[str, str]


def sources_to_copy(files: Mapping[str, Path], edited: Collection[str] = ()) -> Sources:
    """Leave out what git ignores, as that is private, and what is not the code that was loaded."""
    found, ignored = Sources({}, {}), _ignored_by_git(files.values())
    for name, file in files.items():
        if name in edited:
            found.omitted[name] = "it changed after Python had started, so it may not be what ran"
        elif file in ignored:
            found.omitted[name] = f"git ignores it; its checksum is {digest_files([file])}"
        else:
            found.copied[name] = file.read_bytes()
    return found


def _ignored_by_git(files: Iterable[Path]) -> set[Path]:
    def is_ignored(file: Path) -> bool:
        command = ["git", "check-ignore", "--quiet", "--", file.name]
        return subprocess.run(command, cwd=file.parent, capture_output=True).returncode == 0

    own = (file for file in files if not is_installed(file) and not file.is_relative_to(CONF))
    return set(filter(is_ignored, own)) if shutil.which("git") else set()


def may_have_been_edited(file: Path) -> bool:
    """Tell whether it is newer than this process, which may have loaded it before."""
    return file.stat().st_mtime > start_of_this_process() + _SECONDS_TO_START


def not_installed(files: Mapping[str, Path]) -> dict[str, Path]:
    """Return the files that pip did not install."""
    return {name: file for name, file in files.items() if not is_installed(file)}
