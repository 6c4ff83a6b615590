"""Expand a multirun's overrides into one checked config per run."""

import itertools
import math
from collections.abc import Iterator
from functools import cache
from typing import Any

from hydra.core.config_loader import ConfigLoader
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, OverrideType
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import ConfigAttributeError, ConfigKeyError

from shufflevr.config.mistakes import unknown_key
from shufflevr.config.schema import RunConfig, validate
from shufflevr.errors import InputError

MOST_RUNS = 100_000


def checked(config: DictConfig) -> RunConfig:
    def plain(node: Any) -> Any:
        is_container = OmegaConf.is_config(node)
        return (
            OmegaConf.to_container(node, resolve=True, throw_on_missing=True)
            if is_container
            else node
        )

    return validate({str(key): plain(config[key]) for key in config if key != "hydra"})


def expand(arguments: list[str], master: DictConfig, loader: ConfigLoader) -> Iterator[RunConfig]:
    """Compose once per choice of groups, and set plain values such as the seed directly.

    Hydra takes a tenth of a second to compose, which is longer than many runs.
    """
    parser = OverridesParser.create(config_loader=loader)
    parse = cache(parser.parse_override)
    # A later override of a key replaces an earlier one, which is how an experiment is narrowed.
    axes = {override.get_key_element(): override for override in parser.parse_overrides(arguments)}
    choices = {key: _choices(override) for key, override in axes.items()}
    if not 0 < math.prod(map(len, choices.values())) <= MOST_RUNS:
        raise InputError(f"A sweep must have between 1 and {MOST_RUNS:,} runs. Check its ranges.")
    values = [key for key, override in axes.items() if _sets_a_value(override, loader)]
    for groups in itertools.product(*(choices[key] for key in axes if key not in values)):
        config = loader.load_sweep_config(master, list(groups))
        HydraConfig.instance().set_config(config)
        for settings in itertools.product(*(choices[key] for key in values)):
            for key, setting in zip(values, settings, strict=True):
                try:
                    OmegaConf.update(config, key, parse(setting).value())
                except (ConfigAttributeError, ConfigKeyError):
                    raise unknown_key(key, config) from None
            yield checked(config)


def _choices(override: Override) -> list[str]:
    key = override.get_key_element()
    if not override.is_sweep_override():
        return [override.input_line or ""]
    if not override.is_discrete_sweep():
        raise InputError(f"{key} needs a list of values, such as 0.1,0.01 or range(5).")
    return [
        f"{key}={value}"
        for value in itertools.islice(override.sweep_string_iterator(), MOST_RUNS + 1)
    ]


def _sets_a_value(override: Override, loader: ConfigLoader) -> bool:
    plain = override.type == OverrideType.CHANGE and override.package is None
    return plain and not loader.get_group_options(override.key_or_group)
