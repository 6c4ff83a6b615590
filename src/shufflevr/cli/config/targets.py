"""Build the methods and problems that `_target_` names, the user's own included."""

import inspect
import os
import sys
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

from hydra.utils import get_object

from shufflevr.cli.config.schema import Part, Target
from shufflevr.engine.parts.metrics import Measure, check_measures
from shufflevr.engine.parts.samplers import Sampler
from shufflevr.engine.parts.sampling import make_sampler
from shufflevr.engine.parts.schedules import Schedule, make_schedule
from shufflevr.support.errors import InputError, suggest
from shufflevr.support.overrides import is_package_name
from shufflevr.support.storage.dependencies import file_name, named_in, watch_opened_files
from shufflevr.support.storage.digests import digest_files
from shufflevr.support.storage.sources import own_files
from shufflevr.terms import ProximalTerm


def add_import_folders(folders: Sequence[Path]) -> None:
    sys.path += [str(folder) for folder in folders if str(folder) not in sys.path]


@cache
def _locate(path: str) -> Callable[..., Any]:
    # Bytecode is trusted by size and whole seconds, so a quick edit could go unnoticed.
    if not is_package_name(path):
        watch_opened_files()
    before, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        found = get_object(path)
    except (ImportError, ValueError) as error:
        cause = error.__cause__ or error
        raise InputError(
            f"_target_: '{path}' cannot be imported ({type(cause).__name__}: {cause}). Write it as "
            "file.Class, with file.py in the --config-dir folder or the current one."
        ) from None
    finally:
        sys.dont_write_bytecode = before
    if not callable(found):
        raise InputError(f"_target_: '{path}' is not a class. Write it as file.Class.")
    return found


def factory(spec: Target, group: str, positional: int = 0) -> Callable[..., Any]:
    """Return the target, once the config's keys are known to fit its signature."""
    found, keys = _locate(spec.target), spec.model_extra or {}
    if inspect.isabstract(found):
        missing = " and ".join(sorted(getattr(found, "__abstractmethods__", ())))
        raise InputError(f"{spec.target} must define {missing}.")
    signature = inspect.signature(found)
    try:
        signature.bind(*[None] * positional, **keys)
    except TypeError as error:
        odd = next((key for key in keys if key not in signature.parameters), "")
        leading = "epoch, done" if group == "schedule" else "X, y"
        call = f"{spec.target}({leading}, ...)" if positional else f"{spec.target}(...)"
        raise InputError(
            f"The {group} keys do not fit {call}: {error}.{suggest(odd, signature.parameters)}"
        ) from None
    return found


def own_keys(spec: Target) -> dict[str, Any]:
    """Return the arguments for a `_target_`, with a stored ~ turned back into the home folder."""
    return {
        key: str(Path(value).expanduser()) if str(value).startswith("~/") else value
        for key, value in (spec.model_extra or {}).items()
    }


def build(spec: Target, group: str, kind: type, *arguments: Any, **replaced: Any) -> Any:
    make, keys = factory(spec, group, len(arguments)), own_keys(spec) | replaced
    keys |= {key: _locate(name) for key, name in _named_code(spec).items()}
    try:
        built = make(*arguments, **keys)
    except InputError as error:
        raise InputError(f"{group}={spec.title}: {error}") from None
    if not isinstance(built, kind):
        raise InputError(f"{spec.target} must derive from shufflevr.{kind.__name__}.")
    return built


def sampler(part: Part) -> Sampler:
    if (spec := part.own) is None:
        if part.model_extra:
            raise InputError(
                f"sampler={part.name} has no key '{min(part.model_extra)}'. Remove it."
            )
        return make_sampler(str(part.name))
    built: Sampler = build(spec, "sampler", Sampler)
    built.label = spec.name or built.label
    return make_sampler(built)


def schedule(part: Part) -> Schedule:
    """Build a schedule. A user's is a class of callables, or a function with further keys."""
    if (spec := part.own) is None:
        return make_schedule(part.identity())
    if inspect.isclass(_locate(spec.target)):
        built = build(spec, "schedule", object)
    else:
        built = partial(factory(spec, "schedule", 2), **own_keys(spec))
    if not callable(built):
        raise InputError(f"{spec.target} must define __call__(self, epoch, done).")
    return make_schedule(built)


def term(part: Part) -> ProximalTerm | None:
    if (spec := part.own) is None:
        if part.model_extra or part.name != "none":
            raise InputError("A term with keys needs a _target_. Choose one, as in term=ball.")
        return None
    keys = {key: _infinite(value) for key, value in (spec.model_extra or {}).items()}
    built: ProximalTerm = build(spec, "term", ProximalTerm, **keys)
    return built


def _infinite(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_infinite, value))
    return float(value) if value in ("inf", "-inf") else value


def measures(paths: dict[str, str]) -> dict[str, Measure]:
    found = {name: _locate(path) for name, path in paths.items()}
    check_measures(found)
    return found


def _named_code(spec: Target) -> dict[str, str]:
    """Return the keys of a built-in target that name a function of the user's."""
    name = (spec.model_extra or {}).get("network") if is_package_name(spec.target) else None
    return {"network": str(name)} if name else {}


def source_files(spec: Target) -> dict[str, Path]:
    paths = (spec.target, *_named_code(spec).values())
    return {name: file for path in paths for name, file in _files(path).items()}


def dependencies(spec: Target, base: Path) -> set[str]:
    """Name those that are known before it runs. A library may open a file without Python's help."""
    files = source_files(spec)
    named = (base / value for value in own_keys(spec).values() if isinstance(value, str))
    paths = [*files.values(), *filter(os.path.isfile, named)]
    return {file_name(path, base) for path in paths} | _named_in(tuple(files.values()), base)


_named_in = cache(named_in)


def source_digest(spec: Target) -> str:
    return _digest(tuple(source_files(spec).values()))


_digest = cache(digest_files)


@cache
def _files(path: str) -> dict[str, Path]:
    """The module that a target names may only hand on what another one defines."""
    parts = path.split(".")
    named = (".".join(parts[:k]) for k in range(1, len(parts)))
    modules = (*named, getattr(_locate(path), "__module__", None) or "")
    return {name: file for module in modules for name, file in own_files(module).items()}
