"""One run of a config that a Python program has composed, or of its list of overrides."""

from __future__ import annotations

from collections.abc import Iterable
from datetime import datetime
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from shufflevr.api.results import Results
from shufflevr.cli.commands.single import run_single
from shufflevr.cli.config import arguments, grid, hydra_files, mistakes, resolvers
from shufflevr.cli.config.job_builder import JobBuilder
from shufflevr.cli.tracking.uploader import uploader
from shufflevr.engine.result import Result
from shufflevr.support.errors import InputError
from shufflevr.support.machine.threads import loaded_libraries_on_one_thread
from shufflevr.support.storage.files import CONF


def run_config(config: DictConfig | Iterable[str]) -> Result:
    if isinstance(config, str | dict) or not isinstance(config, Iterable):
        raise InputError('run takes a config from compose, or a list such as ["algo=saga"].')
    resolvers.register()
    try:
        return _run(config if isinstance(config, DictConfig) else _composed([*map(str, config)]))
    except (HydraException, OmegaConfBaseException) as error:
        raise mistakes.reword(error) from None


def _composed(words: list[str]) -> DictConfig:
    folders = [grid.quoted(f"file://{each}") for each in arguments.config_folders(words)]
    flags, overrides = arguments.apart(arguments.for_hydra(arguments.checked_words(words)))
    if len(flags) > len(folders):
        raise InputError("run takes one run's overrides, and --config-dir. Remove the other flags.")
    overrides.append(f"hydra.searchpath=[{','.join(folders)}]")
    callers, GlobalHydra.instance().hydra = GlobalHydra.instance().hydra, None
    try:
        with initialize_config_dir(str(CONF), version_base="1.3"):
            return compose("config", overrides, return_hydra_config=True)
    finally:
        GlobalHydra.instance().hydra = callers


def _run(config: DictConfig) -> Result:
    folder, base, imports = f"outputs/{datetime.now():%Y-%m-%d/%H-%M-%S-%f}", Path.cwd(), []
    settings: Any = config.get("hydra")
    if settings:
        if settings.mode == RunMode.MULTIRUN:
            raise InputError("This config is a sweep, and run takes one run. Use the command.")
        HydraConfig.instance().set_config(config)
        folder, sources = settings.run.dir, settings.runtime.config_sources
        imports = [base / source.path for source in sources if source.schema == "file"]
    checked = grid.checked(config, settings)
    without_hydra = OmegaConf.masked_copy(config, [str(k) for k in config if k != "hydra"])
    saved = hydra_files.saved_files(without_hydra, settings)
    with loaded_libraries_on_one_thread(), uploader(wanted=checked.tracking.enabled) as helper:
        done = run_single(checked, JobBuilder(base, [*imports, base]), base / folder, saved, helper)
    return Results([done])[done.name]
