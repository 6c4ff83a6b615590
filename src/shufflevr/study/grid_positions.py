"""Give runs their places: a grid when it is planned, and older or loose runs when they are read."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple, TypeVar

from shufflevr.runs.manifest import GridPosition, Manifest
from shufflevr.runs.record import StoredRun
from shufflevr.runs.upgrade import keys_changed_by_reruns
from shufflevr.support.inputs.keys import Keys
from shufflevr.support.storage.digests import digest_values

Item = TypeVar("Item")
_OWN = ("file:", "exists:", "variable:")  # the dependencies that are part of a user's code


class Positioned(NamedTuple):
    place: GridPosition
    run: StoredRun


def grouped(items: Iterable[Item], key: Callable[[Item], Any]) -> dict[Any, list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def bundled(runs: Iterable[Item]) -> list[list[Item]]:
    """Put runs that differ only in their step size together.

    Each has a `record` and a `capacity`.
    """

    def apart_from_the_step(run: Any) -> tuple[int, str]:
        return run.capacity, digest_values(run.record.config | {"lr": None}, run.record.code_hash)

    bundles = []
    for (capacity, _), alike in grouped(runs, apart_from_the_step).items():
        count = math.ceil(len(alike) / capacity)
        bundles += [alike[k::count] for k in range(count)]
    return bundles


def _hashable(value: Any) -> Hashable:
    return json.dumps(value) if isinstance(value, list) else value


def identity(keys: Keys) -> Hashable:
    return frozenset((key, _hashable(value)) for key, value in keys.items())


def differing_keys(configs: Sequence[Keys]) -> list[str]:
    keys = dict.fromkeys(key for config in configs for key in config)
    return [key for key in keys if len({_hashable(config.get(key)) for config in configs}) > 1]


def varying_keys(configs: Sequence[Keys]) -> list[str]:
    """Return the keys that tell the configs apart, without those that only follow a choice."""

    def varies(key: str) -> bool:
        group = key.partition(".")[0]
        having = [config for config in configs if key in config]
        alike = grouped(having, lambda config: config.get(group) if group != key else None)
        return any(len({_hashable(c[key]) for c in found}) > 1 for found in alike.values())

    return list(filter(varies, differing_keys(configs)))


def _files_and_variables(run: StoredRun) -> list[tuple[str, str]]:
    return sorted(item for item in run.record.dependencies.items() if item[0].startswith(_OWN))


def _keys(run: StoredRun, contested: Collection[str] = ()) -> Keys:
    """A file that runs have read in different states is `contested`, and counts as code."""
    states = [state for name, state in _files_and_variables(run) if name in contested]
    code = digest_values(run.record.code_hash, states) if states else run.record.code_hash
    return run.config | {"data": run.record.data_hash[:8], "code": code[:8]}


def grid_positions(runs: Sequence[StoredRun]) -> list[Positioned]:
    read = {item for run in runs for item in _files_and_variables(run)}
    contested = {name for name, count in Counter(name for name, _ in read).items() if count > 1}
    every = [_keys(run, contested) for run in runs]
    telling = set(differing_keys(every)) - {"lr", "seed"}
    of_problem = {
        key for key in telling if key.split(".")[0] in ("data", "dataset", "problem", "term")
    }
    found = []
    for run, keys in zip(runs, every, strict=True):
        panel, series = (
            {key: value for key, value in keys.items() if key in part}
            for part in (of_problem, telling - of_problem)
        )
        place = GridPosition(run.name, run.record.key, panel, series, keys["lr"], keys["seed"])
        found.append(Positioned(place, run))
    return found


def placed(runs: Sequence[StoredRun], manifest: Manifest) -> list[Positioned]:
    if not manifest.places:
        return _inferred(runs, set(manifest.runs), set(manifest.reruns))
    present = {(run.name, run.record.key): run for run in runs}
    return [
        Positioned(p, present[p.run, p.key]) for p in manifest.places if (p.run, p.key) in present
    ]


def _inferred(runs: Sequence[StoredRun], tried: set[str], reruns: set[str]) -> list[Positioned]:
    """Position runs that were stored without: loose ones, and those of an older sweep."""
    again = [run for run in runs if run.name in reruns]
    grid = [run for run in runs if run.name in tried or run.name not in reruns]
    configs = ([run.config for run in part] for part in (grid, again))
    changed = dict.fromkeys(
        keys_changed_by_reruns(*configs, are_all_there=len(again) == len(reruns))
    )
    found = grid_positions(grid or again)
    origins = grouped(found, lambda each: identity(_keys(each.run) | changed))
    for run in again:
        own: Any = {"run": run.name, "key": run.record.key, "seed": run.config["seed"]}
        places = {identity(p.series): p for p, _ in origins.get(identity(_keys(run) | changed), ())}
        found += [Positioned(replace(p, **own, origin="rerun"), run) for p in places.values()]
    return found


def merged(studies: Sequence[Sequence[Positioned]]) -> list[Positioned]:
    """Position the runs of several studies in one. A run that two of them hold counts once."""

    def content(run: StoredRun) -> Hashable:
        return identity(_keys(run)), *_files_and_variables(run)

    kept: dict[Hashable, StoredRun] = {}
    names: Counter[str] = Counter()
    for _, run in sorted(chain(*studies), key=lambda each: each.run.status == "failed"):
        if content(run) not in kept:
            names[run.name] += 1
            alias = f"{run.name}-{names[run.name]}" if names[run.name] > 1 else None
            kept[content(run)] = replace(run, alias=alias)
    tried = [kept[content(run)] for place, run in chain(*studies) if place.origin != "rerun"]
    found = grid_positions(list(dict.fromkeys(tried)))
    places = {run: place for place, run in found}
    for study in studies:  # a rerun follows the runs that it came from
        origins = {_row(p): places[kept[content(run)]] for p, run in study if p.origin != "rerun"}
        for place, given in study:
            if place.origin == "rerun" and (new := origins.get(_row(place))):
                run = kept[content(given)]
                own = replace(place, run=run.name, panel=new.panel, series=new.series)
                found.append(Positioned(own, run))
    return found


def _row(place: GridPosition) -> Hashable:
    return identity(place.panel | place.series)
