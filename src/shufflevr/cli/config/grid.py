"""Expand a multirun's overrides into one checked config per run, as Hydra's basic sweeper would.

It differs in two ways. A method may have a grid of its own, and a key that only some of a
group's choices have applies to those alone.
"""

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.config_loader import ConfigLoader
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, OverrideType, Quote, QuotedString
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, read_write
from omegaconf.errors import ConfigAttributeError, ConfigKeyError

from shufflevr.cli.config.arguments import OWN_KEYS
from shufflevr.cli.config.mistakes import unknown_key
from shufflevr.cli.config.schema import RunConfig
from shufflevr.study.follow_ups import MOST_RUNS
from shufflevr.support.errors import InputError, suggest
from shufflevr.support.inputs.keys import Keys, flatten
from shufflevr.support.inputs.sections import validated
from shufflevr.support.terminal.redact import require_credentials


class Choice(NamedTuple):
    """One run, and the overrides that compose it or, for a follow-up, the run it came from."""

    config: RunConfig
    overrides: list[str]


def checked(config: DictConfig, settings: Any) -> RunConfig:
    """Resolve and validate a composed config. `settings` are Hydra's own, or None."""

    def plain(node: Any) -> Any:
        is_container = OmegaConf.is_config(node)
        return (
            OmegaConf.to_container(node, resolve=True, throw_on_missing=True)
            if is_container
            else node
        )

    keys = {str(k): plain(config[k]) for k in config if k not in ("hydra", "bundle")}
    _require_credentials(keys)
    choice = settings.runtime.choices.get("algo") if settings else None
    return validated(RunConfig, keys | {"algo_choice": choice})


def _require_credentials(keys: Keys) -> None:
    """A stored config has none. Those for a download or for tracking may turn out not to matter."""
    for key, value in flatten(keys).items():
        if key not in ("dataset.url", "tracking.uri"):
            require_credentials(key, str(value))


def quoted(text: str) -> str:
    """Return it as the value of an override."""
    return QuotedString(text.replace("${", "\\${"), Quote.single).with_quotes()


def as_overrides(params: Mapping[str, Any] | None, prefix: str = "") -> list[str]:
    """Turn the nested mapping `hydra.sweeper.params` into overrides, such as problem.lam=1,2."""
    words = []
    for key, value in (params or {}).items():
        if isinstance(value, Mapping):
            words += as_overrides(value, f"{prefix}{key}.")
        else:
            words.append(f"{prefix}{key}={'null' if value is None else value}")
    return words


class Grid:
    """Hydra takes a tenth of a second to compose, which is longer than many runs.

    So it composes once per choice of groups, and plain values such as the seed are set directly.
    """

    def __init__(self, master: DictConfig, loader: ConfigLoader) -> None:
        self._master, self._loader = master, loader
        parser = OverridesParser.create(config_loader=loader)
        self._parse = cache(lambda word: parser.parse_overrides([word])[0])  # so that glob works
        self._is_group = cache(lambda key: bool(loader.get_group_options(key)))
        self._composed = lru_cache(maxsize=256)(self._compose)

    def expand(self, params: list[str], grids: Mapping[str, Any], typed: list[str]) -> list[Choice]:
        """Return every run.

        A `typed` override wins over a method's grid, and that over `params`.
        """
        swept = [each.key_or_group for each in map(self._parse, typed) if each.is_sweep_override()]
        if twice := {key for key in swept if swept.count(key) > 1}:
            raise InputError(f"{min(twice)} is swept twice. Put all its values in one override.")
        choices: list[Choice] = []
        mentioned: set[str] = set()
        for words in self._combinations(params, grids, typed):
            mentioned |= {self._parse(word).key_or_group for word in words}
            choices.append(self._choice(words, len(choices)))
        used = {self._parse(word).key_or_group for choice in choices for word in choice.overrides}
        if idle := mentioned - used:
            key = min(idle)
            owner = key.partition(".")[0]
            keys = {
                f"{owner}.{k}"
                for choice in choices
                for k in choice.config.identity().get(owner) or ()
            }
            raise InputError(
                f"No {owner} in this sweep has the key '{key}'.{suggest(key, keys)} "
                f"Remove it, or add a choice of {owner} that has it."
            )
        return choices

    def yaml_files(self, choices: list[Choice], grids: Mapping[str, Any]) -> dict[str, Path]:
        """Return all that Hydra reads for these runs, ours included."""
        settings, names = self._master.hydra, {f"algo/{name}" for name in grids}
        groups = {tuple(filter(self._chooses, choice.overrides)) for choice in choices}
        as_written: Any = OmegaConf.to_container(settings.overrides.hydra, resolve=False)
        for words in (*groups, settings.overrides.task):
            every = [*as_written, *filter(self._chooses, words)]
            found = self._loader.compute_defaults_list(
                settings.job.config_name, every, RunMode.MULTIRUN
            )
            names |= {str(each.config_path).removesuffix(".yaml") for each in found.defaults}
        homes = [Path(s.path) for s in settings.runtime.config_sources if s.schema == "file"]
        files: dict[str, Path] = {}
        for home, name in itertools.product(homes, names):
            if (home / f"{name}.yaml").is_file():
                files.setdefault(f"{name}.yaml", home / f"{name}.yaml")
        return files

    def _chooses(self, word: str) -> bool:
        return self._is_group(self._parse(word).key_or_group)

    def _axes(self, words: list[str]) -> dict[str, list[str]]:
        """A later override of a key replaces an earlier one, which narrows an experiment."""
        overrides = {self._parse(word).get_key_element(): self._parse(word) for word in words}
        return {key: _values(override) for key, override in overrides.items()}

    def _combinations(
        self, params: list[str], grids: Mapping[str, Any], typed: list[str]
    ) -> Iterator[tuple[str, ...]]:
        common = self._axes([*params, *typed])
        for name in grids:
            if name not in (options := self._loader.get_group_options("algo")):
                raise InputError(
                    f"hydra.sweeper.grids: no algo is '{name}'.{suggest(name, options)}"
                )
        parts = [common]
        if grids:
            methods = common.get("algo", [f"algo={self._master.hydra.runtime.choices.algo}"])
            own = {word: as_overrides(grids.get(word.partition("=")[2])) for word in methods}
            parts = [self._axes([*params, *own[word], *typed, word]) for word in methods]
        if not 0 < sum(math.prod(map(len, axes.values())) for axes in parts) <= MOST_RUNS:
            raise InputError(
                f"A sweep must have between 1 and {MOST_RUNS:,} runs. Check its ranges."
            )
        for axes in parts:
            yield from itertools.product(*axes.values())

    def _choice(self, words: tuple[str, ...], number: int) -> Choice:
        kept = list(words)
        if own := [word for word in words if self._is_own_key(self._parse(word))]:
            groups = tuple(w for w in words if w not in own and not self._is_plain(w, words))
            for word in own:
                if not _has(self._composed(groups), self._parse(word).key_or_group):
                    kept.remove(word)
        values = [word for word in kept if self._is_plain(word, words)]
        keys = tuple(self._parse(word).key_or_group for word in values)
        # A config is shared only by runs that set the same keys, so that no value is left over.
        config = self._composed(tuple(word for word in kept if word not in values), keys)
        for key, word in zip(keys, values, strict=True):
            try:
                OmegaConf.update(config, key, self._parse(word).value())
            except (ConfigAttributeError, ConfigKeyError):
                raise unknown_key(key, config) from None
        return Choice(*_resolved(config, kept, number))

    def _compose(self, words: tuple[str, ...], _: tuple[str, ...] = ()) -> DictConfig:
        config = self._loader.load_sweep_config(self._master, list(words))
        HydraConfig.instance().set_config(config)
        return config

    def _changes_a_key(self, override: Override) -> bool:
        plain = override.type == OverrideType.CHANGE and override.package is None
        return plain and not self._is_group(override.key_or_group)

    def _is_own_key(self, override: Override) -> bool:
        return override.key_or_group.startswith(OWN_KEYS) and self._changes_a_key(override)

    def _is_plain(self, word: str, words: tuple[str, ...]) -> bool:
        """Tell whether it sets a number or a word, in a key that no other override touches."""
        override = self._parse(word)
        if not self._changes_a_key(override) or isinstance(override.value(), dict | list):
            return False
        key = f"{override.key_or_group}."
        others = [self._parse(other).key_or_group for other in words if other != word]
        touching = [o for o in others if key.startswith(f"{o}.") or f"{o}.".startswith(key)]
        return all(map(self._is_group, touching))


def _resolved(config: DictConfig, words: list[str], number: int) -> tuple[RunConfig, list[str]]:
    """Check a run's config as that of Hydra's job with this number.

    A real job holds many runs. So it is handed the values that depend on the job or on the clock.
    """
    written = {str(key): node for key, node in config.items_ex(resolve=False) if key != "hydra"}
    texts = flatten({k: _as_written(node) for k, node in written.items()})
    texts = {
        f"{k}.name" if isinstance(written.get(k), DictConfig) else k: v for k, v in texts.items()
    }
    keys = [key for key, text in texts.items() if re.search(r"\$\{(hydra|now):", str(text))]
    if keys:
        with read_write(config.hydra):
            config.hydra.job.num, config.hydra.job.id = number, str(number)
        HydraConfig.instance().set_config(config)
    values = {key: OmegaConf.select(config, key) for key in keys}
    for key in (key for key, value in values.items() if value is None):
        raise InputError(f"{key}={texts[key]} has no value yet when a sweep is planned. Remove it.")
    fixed = [f"++{key}={quoted(v) if isinstance(v, str) else v}" for key, v in values.items()]
    return checked(config, config.hydra), [*words, *fixed]


def _as_written(node: Any) -> Any:
    return OmegaConf.to_container(node, resolve=False) if OmegaConf.is_config(node) else node


def _has(config: DictConfig, key: str) -> bool:
    parent, _, name = key.rpartition(".")
    node = OmegaConf.select(config, parent)
    return isinstance(node, DictConfig) and name in list(node)


def _values(override: Override) -> list[str]:
    key = override.get_key_element()
    if not override.is_sweep_override():
        return [override.input_line or ""]
    if not override.is_discrete_sweep():
        raise InputError(f"{key} needs a list of values, such as 0.1,0.01 or range(5).")
    return [
        f"{key}={value}"
        for value in itertools.islice(override.sweep_string_iterator(), MOST_RUNS + 1)
    ]
