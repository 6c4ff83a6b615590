"""Sort placed runs into panels, series and settings, name them, and find each best setting."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from shufflevr.engine.keys import RERUN_KEYS
from shufflevr.runs.manifest import GridPosition
from shufflevr.study import statistics
from shufflevr.study.grid_positions import (
    Positioned,
    differing_keys,
    grouped,
    identity,
    varying_keys,
)
from shufflevr.study.options import Options, have_unequal_epochs
from shufflevr.study.panels import Panel, Series, Setting
from shufflevr.support.errors import InputError, suggest
from shufflevr.support.inputs.keys import Keys
from shufflevr.support.terminal.messages import key_name

_WITH_A_FIXED_LOOK = (
    *("Adj_RR_SARAH", "RR_SARAH", "RR_SVRG", "GD"),
    *("Capped_RR_SARAH (our variant)", "RR_SAGA", "RR_SGD", "SO_SGD", "SGD"),
)
_SPARE_LOOKS = 14  # the colours of our palette beyond theirs


def check_tuned_keys(tune: Sequence[str] | None, configs: Sequence[Keys]) -> None:
    keys = {key for config in configs for key in config}
    for wanted in tune or ():
        if wanted not in keys:
            raise InputError(
                f"{key_name('report.tune')}: no run has the key '{wanted}'.{suggest(wanted, keys)}"
            )
        if wanted.startswith(("dataset", "problem", "term", "seed", "stop_residual", *RERUN_KEYS)):
            raise InputError(
                f"{key_name('report.tune')}: '{wanted}' is no setting of a method. Remove it."
            )


def settled(options: Options, placed: Sequence[Positioned]) -> Options:
    drawn = [each for each in placed if each.place.origin == "rerun"] or placed
    curves = grouped(drawn, lambda each: (identity(each.place.panel), identity(each.place.series)))
    seeds = min((len({each.place.seed for each in found}) for found in curves.values()), default=0)
    panels = grouped(curves.values(), lambda found: identity(found[0].place.panel)).values()
    histories = ([[each.run.history for each in found] for found in panel] for panel in panels)
    unequal = any(map(have_unequal_epochs, histories))
    return options.settled([each.run.config for each in placed], seeds, unequal)


def _split(keys: Keys, tune: Sequence[str] | None) -> tuple[Keys, Keys]:
    """Return the keys that make a series, and those that are tuned within it.

    `algo` stands for the method's own keys. Any other group takes its choice along.
    """
    tuned = {
        key: value
        for key, value in keys.items()
        if key not in ("algo", "algo._target_")
        and any(key == wanted or key.startswith(f"{wanted}.") for wanted in tune or ())
    }
    return {key: value for key, value in keys.items() if key not in tuned}, tuned


def _namer(entries: Iterable[tuple[str, Keys]]) -> Callable[[str, Keys], str]:
    """Return what adds to a name the keys that tell its bearer from the others of that name."""
    shown = {}
    for name, namesakes in grouped(entries, lambda entry: entry[0]).items():
        peers = list({identity(keys): keys for _, keys in namesakes}.values())
        every = differing_keys(peers)
        plain = [key for key in every if key not in ("data", "code") and not key.endswith("_")]
        suffices = len({_words(keys, plain) for keys in peers}) == len(peers)
        shown[name] = plain if suffices else every  # hashes only as a last resort
    return lambda name, keys: ", ".join([name, *_words(keys, shown[name])])


def _words(keys: Keys, shown: Sequence[str]) -> tuple[str, ...]:
    unused = [key for key in ("resample", "inner_every", "skip_idle") if not keys.get(key)]
    return tuple(key_text(key, keys[key]) for key in shown if key in keys and key not in unused)


def key_text(key: str, value: Any) -> str:
    short = key.split(".", 1)[-1]
    if key in ("mode", "problem", "term", "schedule", "arithmetic"):
        return str(value)
    if key == "init" and isinstance(value, str):
        return f"init={Path(value).name[-20:]}"
    if key == "compiled" and not value:
        return "plain"
    return short if value is True else f"{short}={value}"


def term_words(config: Keys) -> list[str]:
    """Return a run's term, and its keys that have a plain value."""
    keys = (key for key in config if key.partition(".")[0] == "term" and not key.endswith("_"))
    plain = [key for key in keys if not isinstance(config[key], list | None)]
    return [key_text(key, config[key]) for key in sorted(plain, key=lambda key: key != "term")]


def _series(found: list[Positioned], options: Options, linear: frozenset[str]) -> Series:
    def tuned(place: GridPosition) -> Keys:
        return _split(place.series, options.tune)[1]

    def choice(place: GridPosition) -> Hashable:
        return place.lr, identity(tuned(place))

    def setting(alike: list[Positioned]) -> Setting:
        by_seed = {each.place.seed: each for each in alike}  # a repeat is no new sample
        places, runs = zip(*(by_seed[seed] for seed in sorted(by_seed)), strict=True)
        own = tuned(places[0])
        return Setting(runs, places, _words(own, varying), linear, options, own)

    varying = varying_keys([tuned(each.place) for each in found])
    reruns = [each for each in found if each.place.origin == "rerun"]
    tried = [each for each in found if each.place.origin != "rerun"]
    if not tried:  # some rows of a table may be reruns alone
        tried = reruns
    by_setting = grouped(tried, lambda each: (choice(each.place), _searched_step(each)))
    settings = _by_rising_step(list(map(setting, by_setting.values())))
    winner = min((s for s in settings if not s.lost), key=Setting.rank, default=None)
    rerun = [each for each in reruns if winner and choice(each.place) == choice(winner.places[0])]
    # Merged folders may each have run it again, in ways that cannot be averaged.
    kinds = grouped(rerun, lambda each: tuple(each.run.config.get(key) for key in RERUN_KEYS))
    rerun = next(iter(kinds.values()), [])
    keys = _split(found[0].place.series, options.tune)[0]
    return Series("", keys, settings, winner, setting(rerun) if rerun else None)


def _searched_step(each: Positioned) -> float | None:
    return each.run.record.lr if each.place.lr == "auto" else None


def _by_rising_step(settings: list[Setting]) -> list[Setting]:
    """Those that have no step, such as a solver's, count only if none has one."""
    with_a_step = [setting for setting in settings if not math.isnan(setting.lr)]
    return sorted(with_a_step, key=lambda setting: setting.lr) if with_a_step else settings


def look_numbers(labels: Iterable[str], *, our_palette: bool = True) -> dict[str, int]:
    """Give each label a number of its own. The most used methods always keep theirs.

    Other labels borrow those of absent methods only where the colours may not suffice.
    """
    unique = list(dict.fromkeys(labels))
    bearers = grouped(unique, lambda label: label.partition(", ")[0])
    taken = {
        min(bearers[name], key=lambda label: label != name): k
        for k, name in enumerate(_WITH_A_FIXED_LOOK)
        if name in bearers
    }
    has_room = our_palette and len(unique) - len(taken) <= _SPARE_LOOKS
    free = (
        k
        for k in itertools.count(len(_WITH_A_FIXED_LOOK) if has_room else 0)
        if k not in taken.values()
    )
    return {label: taken[label] if label in taken else next(free) for label in unique}


def arrange(
    placed: Sequence[Positioned], options: Options, pending: Sequence[GridPosition], *, reran: bool
) -> list[Panel]:
    """Sort runs into panels. If the study `reran`, each best setting should have a rerun."""

    def series_keys(each: Positioned) -> Keys:
        return _split(each.place.series, options.tune)[0]

    make_title = _namer((each.run.record.dataset, each.place.panel) for each in placed)
    method_label = _namer((each.run.record.label, series_keys(each)) for each in placed)
    linear = statistics.linear_metrics([each.run.history for each in placed])
    lacking = Counter(
        (identity(p.panel), identity(_split(p.series, options.tune)[0])) for p in pending
    )
    panels = []
    for panel, in_panel in grouped(placed, lambda each: identity(each.place.panel)).items():
        place, run = in_panel[0]
        title, lam = make_title(run.record.dataset, place.panel), run.config.get("problem.lam")
        if isinstance(lam, str) and f"lam={lam}" not in title:
            title += f", lam={lam}"
        if "term._target_" in run.config:  # in Python, the user has chosen the title
            title = ", ".join(dict.fromkeys([*title.split(", "), *term_words(run.config)]))
        by_series = grouped(in_panel, lambda each: identity(series_keys(each)))
        named = []
        for key, alike in by_series.items():
            series = _series(alike, options, linear)
            label, missing = method_label(series.record.label, series.keys), lacking[panel, key]
            named.append(replace(series, label=label, reran=reran, pending=missing))
        panels.append(Panel(title, named))
    labels = (series.label for each in panels for series in each.series)
    numbers = look_numbers(labels, our_palette=not options.mplstyle)
    return [Panel(p.title, [replace(s, number=numbers[s.label]) for s in p.series]) for p in panels]
