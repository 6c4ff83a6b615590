"""The command's functions for Python. Hydra is imported only when `run` is called."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from shufflevr.engine.result import Result
from shufflevr.support.storage.files import CONF

if TYPE_CHECKING:
    from omegaconf import DictConfig


def config_dir() -> str:
    """Return the folder of shufflevr's YAML files, for Hydra's `initialize_config_dir`.

    Examples:
        >>> from hydra import compose, initialize_config_dir
        >>> with initialize_config_dir(shufflevr.config_dir(), version_base=None):
        ...     compose("config", ["algo=saga"]).epochs
        30
    """
    return str(CONF)


def run(config: DictConfig | Iterable[str]) -> Result:
    """Run one `config` as the command would, with its folder under outputs/ and its MLflow run.

    It is a config from Hydra's `compose`, or a list of overrides, which may hold
    "--config-dir=FOLDER". For a sweep, use `compare` or the command.

    Examples:
        >>> shufflevr.run(["algo=saga", "epochs=3", "tracking.enabled=false"]).epochs
        ... # doctest: +ELLIPSIS
        Data ...
        3
    """
    from shufflevr.cli.commands.composed import run_config

    return run_config(config)
