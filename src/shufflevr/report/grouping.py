"""Sort runs into panels (a problem), series (a method) and settings (a step, over seeds)."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from shufflevr.errors import InputError, suggest
from shufflevr.report import statistics
from shufflevr.report.options import Options
from shufflevr.report.statistics import ROUNDING_FLOOR, UNDERFLOW, Interval, decades, interval
from shufflevr.runs.on_disk import PATHS, StoredRun, is_reserved

Item = TypeVar("Item")
_LENGTH_KEYS = ("epochs", "max_passes")
_PAPERS_METHODS = ("Adj_RR_SARAH", "RR_SARAH", "RR_SVRG")
_MOST_POINTS_FOR_AREA = 10_000


def step_text(run: StoredRun) -> str:
    """Return the step as it was typed, or the number that a pilot or a theorem gave."""
    typed = run.config["lr"]
    was_chosen = typed in ("auto", "theory") or not isinstance(typed, str)
    return f"{run.result['lr']:.3g}" if was_chosen else typed


@dataclass(frozen=True, eq=False)
class Setting:
    """Runs that differ in nothing but the seed, in order of seed."""

    runs: list[StoredRun]
    tuned: tuple[str, ...] = ()  # the values of the keys that are tuned beside the step
    linear: frozenset[str] = statistics.linear_metrics([])  # the metrics with plain means

    @property
    def result(self) -> dict[str, Any]:
        return self.runs[0].result

    @property
    def config(self) -> dict[str, Any]:
        return self.runs[0].config

    @property
    def lr(self) -> float:
        return float(self.result["lr"])

    @property
    def text(self) -> str:
        return ", ".join([step_text(self.runs[0]), *self.tuned])

    @property
    def diverged(self) -> int:
        return sum(run.status == "diverged" for run in self.runs)

    @property
    def is_ideal(self) -> bool:
        return bool(self.config["arithmetic"] == "ideal")

    @property
    def floor(self) -> float:
        """Below this, grad_norm_sq says nothing of a method's speed."""
        return UNDERFLOW if self.is_ideal else ROUNDING_FLOOR

    @property
    def timing(self) -> str:
        """Say which path its seconds are from, and whether they are a share of a bundle's."""
        paths = " and ".join(dict.fromkeys(PATHS[run.path] for run in self.runs))
        sizes = sorted({run.result.get("bundle", 1) for run in self.runs})
        size = sizes[0] if len(sizes) == 1 else f"{sizes[0]} to {sizes[-1]}"
        return paths if sizes == [1] else f"{paths}, share of a bundle of {size}"

    def has(self, metric: str) -> bool:
        return all(metric in run.history for run in self.runs)

    def values(self, metric: str) -> Any:
        """Return seeds by epochs, up to the last epoch that every seed reached."""
        length = min(len(run.history[metric]) for run in self.runs)
        return np.array([run.history[metric][:length] for run in self.runs])

    def _spread(self, metric: str, samples: Any, kind: str = "interval") -> Interval:
        """Return the mean over seeds, with ends that stay in the metric's range."""
        if metric not in self.linear:
            if not is_reserved(metric):  # a diagnostic may be exactly 0, which has no logarithm
                samples = np.where(np.greater(samples, 0), samples, np.nan)
            spread = statistics.log_interval(samples, UNDERFLOW if self.is_ideal else 0.0)
        else:
            mean, low, high = interval(samples)
            least = 0.0 if np.all(np.greater_equal(samples, 0)) else -np.inf
            most = 1.0 if metric == "test_accuracy" else np.inf
            spread = Interval(mean, np.maximum(low, least), np.minimum(high, most))
        if len(samples) == 1:  # spare it the rounding of a logarithm
            spread = spread._replace(
                mean=np.where(np.greater(samples[0], 0), samples[0], spread.mean)[()]
            )
        if kind == "interval":
            return spread
        if kind == "none" or len(samples) == 1:
            return Interval(spread.mean, np.nan * spread.mean, np.nan * spread.mean)
        return Interval(spread.mean, np.min(samples, axis=0), np.max(samples, axis=0))

    def band(self, metric: str, kind: str = "interval") -> Interval:
        return self._spread(metric, self.values(metric), kind)

    def final(self, metric: str) -> Interval:
        return self._spread(metric, [run.history[metric][-1] for run in self.runs])

    @cached_property
    def area(self) -> float:
        """The mean over seeds and over the run of log10 grad_norm_sq, floored."""
        column, length = "epoch", self.config["epochs"]
        if self.config["max_passes"] is not None:
            column, length = "grad_evals", math.ceil(self.config["max_passes"] * self.result["n"])
        places = np.linspace(0, length, min(int(length), _MOST_POINTS_FOR_AREA) + 1)
        curves = [
            (run.history[column], decades(run.history["grad_norm_sq"], self.floor))
            for run in self.runs
        ]
        return float(np.mean([np.interp(places, *curve) for curve in curves]))

    def score(self, criterion: str) -> float:
        """Lower is better."""
        if criterion == "loss" and self.has("loss"):
            return float(self.final("loss").mean)
        return self.area if criterion == "area" else math.log10(self.final("grad_norm_sq").mean)

    def cost(self, column: str, target: float, metric: str = "grad_norm_sq") -> Interval | None:
        """Return `column` at the first logged epoch that meets a target, if every seed does."""
        hits = [run.history[column][run.history[metric] <= target] for run in self.runs]
        return interval([hit[0] for hit in hits]) if all(len(hit) for hit in hits) else None


@dataclass(frozen=True, eq=False)
class Series:
    """One method on one problem, at each step size in rising order."""

    label: str
    settings: list[Setting]
    winner: Setting | None  # None if every setting diverged
    rerun: Setting | None = None  # the winner, run again in another arithmetic or for longer
    number: int = 0  # which of the usual looks it has
    style: dict[str, Any] = field(default_factory=dict)  # the user's own line properties

    @property
    def best(self) -> Setting | None:
        """The runs that stand for the method."""
        return self.rerun or self.winner

    @property
    def steps(self) -> list[Setting]:
        """The settings that differ from the winner in their step alone."""
        tuned = (self.winner or self.settings[0]).tuned
        return [setting for setting in self.settings if setting.tuned == tuned]

    @property
    def config(self) -> dict[str, Any]:
        return self.settings[0].config

    @property
    def result(self) -> dict[str, Any]:
        return self.settings[0].result

    @property
    def best_at_edge(self) -> bool:
        return len(self.steps) > 1 and self.winner in (self.steps[0], self.steps[-1])


@dataclass(frozen=True, eq=False)
class Panel:
    title: str
    series: list[Series]
    retitled: bool = False  # the title is the user's own text

    @property
    def linear(self) -> frozenset[str]:
        return self.series[0].settings[0].linear

    @property
    def config(self) -> dict[str, Any]:
        return self.series[0].config

    @property
    def result(self) -> dict[str, Any]:
        return self.series[0].result


def grouped(items: Iterable[Item], key: Callable[[Item], Any]) -> dict[Any, list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def _problem_keys(run: StoredRun) -> dict[str, Any]:
    keys = {
        key: value for key, value in run.config.items() if key.startswith(("dataset", "problem"))
    }
    return keys | {"data": run.result["data_hash"][:8]}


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
    return keys | {"code": run.result["code_hash"][:8]}


def _names(
    runs: Sequence[StoredRun], keys_of: Callable[[StoredRun], dict[str, Any]], fact: str
) -> dict[str, str]:
    """Name each group by `fact`, plus the keys that tell it from others of that name."""
    names: dict[str, str] = {}
    for name, namesakes in grouped(runs, lambda run: run.result[fact]).items():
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

    groups = grouped(runs, lambda run: (*choice(run), run.result["lr"])).values()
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
