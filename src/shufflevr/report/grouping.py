"""Sort runs into panels, series and settings, and name them."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from shufflevr.errors import InputError, suggest
from shufflevr.report import statistics
from shufflevr.report.options import Options
from shufflevr.report.panels import Panel, Series, Setting
from shufflevr.runs.record import StoredRun

Item = TypeVar("Item")
_LENGTH_KEYS = ("epochs", "max_passes")
_PAPERS_METHODS = ("Adj_RR_SARAH", "RR_SARAH", "RR_SVRG")


def grouped(items: Iterable[Item], key: Callable[[Item], Any]) -> dict[Any, list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def _problem_keys(run: StoredRun) -> dict[str, Any]:
    keys = {
        key: value for key, value in run.config.items() if key.startswith(("dataset", "problem"))
    }
    return keys | {"data": run.record.data_hash[:8]}


def varying_keys(configs: Sequence[dict[str, Any]]) -> list[str]:
    """Return the keys that tell the configs apart, without those that only follow a choice."""
    keys = dict.fromkeys(key for config in configs for key in config)

    def varies(key: str) -> bool:
        group = key.partition(".")[0]
        having = [config for config in configs if key in config]
        alike = grouped(having, lambda config: config.get(group) if group != key else None)
        return any(len({repr(config[key]) for config in found}) > 1 for found in alike.values())

    return [key for key in keys if varies(key)]


def _tuned_keys(tune: Sequence[str] | None, config: dict[str, Any]) -> list[str]:
    """`algo` stands for the method's own keys. Any other group takes its choice along."""
    return [
        key
        for key in config
        if key not in ("algo", "algo._target_")
        and any(key == wanted or key.startswith(f"{wanted}.") for wanted in tune or ())
    ]


def check_tuned_keys(tune: Sequence[str] | None, configs: Sequence[dict[str, Any]]) -> None:
    keys = {key for config in configs for key in config}
    for wanted in tune or ():
        if wanted not in keys:
            raise InputError(f"report.tune: no run has the key '{wanted}'.{suggest(wanted, keys)}")
        if wanted.startswith(("dataset", "problem", "seed", *_LENGTH_KEYS, "arithmetic")):
            raise InputError(f"report.tune: '{wanted}' is no setting of a method. Remove it.")


def _method_keys(run: StoredRun, tune: Sequence[str] | None) -> dict[str, Any]:
    elsewhere = {*_problem_keys(run), "seed", "lr", *_tuned_keys(tune, run.config)}
    keys = {key: value for key, value in run.config.items() if key not in elsewhere}
    return keys | {"code": run.record.code_hash[:8]}


def _names(
    runs: Sequence[StoredRun], keys_of: Callable[[StoredRun], dict[str, Any]], fact: str
) -> dict[str, str]:
    """Name each group by `fact`, plus the keys that tell it from others of that name."""
    names: dict[str, str] = {}
    for name, namesakes in grouped(runs, lambda run: getattr(run.record, fact)).items():
        peers = {_identity(keys): keys for keys in map(keys_of, namesakes)}
        varying = [
            key
            for key in dict.fromkeys(key for keys in peers.values() for key in keys)
            if len({str(keys.get(key)) for keys in peers.values()}) > 1
        ]
        for shown in (
            [k for k in varying if k not in ("data", "code") and "_target_" not in k],
            varying,
        ):
            found = {
                identity: ", ".join(
                    [name, *(_shown(key, keys[key]) for key in shown if key in keys)]
                )
                for identity, keys in peers.items()
            }
            if len(set(found.values())) == len(found):  # hashes are shown only as a last resort
                break
        names |= found
    return names


def _shown(key: str, value: Any) -> str:
    short = key.rpartition(".")[2]
    if key in ("mode", "problem", "schedule", "arithmetic"):
        return str(value)
    if key == "compiled" and not value:
        return "plain"
    return short if value is True else f"{short}={value}"


def _identity(keys: dict[str, Any]) -> str:
    # 1 and 1.0 are the same value of lam.
    return repr(
        sorted((k, float(v) if type(v) is int and abs(v) < 2**53 else v) for k, v in keys.items())
    )


def _series(
    label: str,
    runs: list[StoredRun],
    reruns: list[StoredRun],
    options: Options,
    linear: frozenset[str],
) -> Series:
    varying = varying_keys([run.config for run in runs])
    tuned = [
        key for key in varying if any(key in _tuned_keys(options.tune, r.config) for r in runs)
    ]

    def choice(run: StoredRun) -> tuple[Any, ...]:
        # A pilot may choose another step in another arithmetic.
        values = tuple(_shown(key, run.config[key]) for key in tuned if key in run.config)
        return run.config["lr"], values

    def setting(alike: list[StoredRun]) -> Setting:
        by_seed = {run.config["seed"]: run for run in alike}  # a repeat is no new sample
        return Setting([by_seed[seed] for seed in sorted(by_seed)], choice(alike[0])[1], linear)

    groups = grouped(runs, lambda run: (*choice(run), run.record.lr)).values()
    settings = sorted(map(setting, groups), key=lambda setting: setting.lr)
    stable = [setting for setting in settings if not setting.diverged]
    winner = min(stable, key=lambda setting: setting.score(options.criterion), default=None)
    again = [run for run in reruns if winner and choice(run) == choice(winner.runs[0])]
    if winner:  # a sweep over the length of the runs has a series for each
        length = [winner.config[key] for key in _LENGTH_KEYS]
        again = [run for run in again if [run.config[k] for k in _LENGTH_KEYS] == length] or again
    return Series(label, settings, winner, setting(again) if again else None)


def look_numbers(labels: Iterable[str]) -> dict[str, int]:
    """Give each label a number of its own. The paper's three methods always keep theirs."""
    unique = list(dict.fromkeys(labels))
    taken = {label: k for k, label in enumerate(_PAPERS_METHODS) if label in unique}
    free = (k for k in itertools.count() if k not in taken.values())
    return {label: taken[label] if label in taken else next(free) for label in unique}


def arrange(
    runs: Sequence[StoredRun], options: Options, reruns: Sequence[StoredRun] = ()
) -> list[Panel]:
    method_keys = partial(_method_keys, tune=options.tune)

    def as_a_rerun_keeps_it(run: StoredRun) -> tuple[str, str]:
        changed = dict.fromkeys(("arithmetic", *_LENGTH_KEYS))
        return _identity(_problem_keys(run)), _identity(method_keys(run) | changed)

    titles, labels = _names(runs, _problem_keys, "dataset"), _names(runs, method_keys, "label")
    numbers = look_numbers(labels.values())
    linear = statistics.linear_metrics([run.history for run in runs])
    panels, again = [], grouped(reruns, as_a_rerun_keeps_it)
    for problem, in_panel in grouped(runs, lambda run: _identity(_problem_keys(run))).items():
        series = [
            _series(
                labels[method],
                found,
                again.get(as_a_rerun_keeps_it(found[0]), []),
                options,
                linear,
            )
            for method, found in grouped(in_panel, lambda run: _identity(method_keys(run))).items()
        ]
        series = [replace(each, number=numbers[each.label]) for each in series]
        title, lam = titles[problem], in_panel[0].config.get("problem.lam")
        typed = isinstance(lam, str) and f"lam={lam}" not in title
        panels.append(Panel(f"{title}, lam={lam}" if typed else title, series))
    return panels
