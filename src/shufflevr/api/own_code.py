"""The user's code behind a call of `compare`."""

import sys
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType

from shufflevr.engine.plan import Plan
from shufflevr.support.storage import sources
from shufflevr.support.storage.sources import is_installed, late_imports, own_files


class OwnCode:
    """The calling script, and the files of each plan's parts and of what they hold.

    `modules` has those of them that are loaded, and `edited` those that may have changed since.
    """

    def __init__(self, plans: Iterable[Plan]) -> None:
        parts = (
            (p.method, p.problem, p.sampler, p.schedule, p.problem.term, *p.measure.values())
            for p in plans
        )
        things = {id(thing): getattr(thing, "func", thing) for each in parts for thing in each}
        held = [v for thing in things.values() for v in getattr(thing, "__dict__", {}).values()]
        homes = {str(getattr(thing, "__module__", "")) for thing in (*things.values(), *held)}
        paths: dict[str, Path] = {}
        for name in sorted({"__main__", *homes}):
            file = getattr(sys.modules.get(name), "__file__", None)
            if file and not is_installed(Path(file)):
                paths |= own_files(name)
        found = {
            name: _loaded_module(name, file) for name, file in sources.not_installed(paths).items()
        }
        self.modules = {name: module for name, module in found.items() if module}
        self.imported_in_functions = {
            imported
            for name, each in self.modules.items()
            for imported in late_imports(each.__name__, paths[name])
        }
        self.edited = [name for name in self.modules if sources.may_have_been_edited(paths[name])]
        self.sources = sources.sources_to_copy(sources.not_installed(paths), self.edited)


def _loaded_module(name: str, path: Path) -> ModuleType | None:
    dotted = name.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
    for module in (sys.modules.get(dotted), sys.modules.get("__main__")):
        file = getattr(module, "__file__", None)
        if file and Path(file).resolve() == path.resolve():
            return module
    return None
