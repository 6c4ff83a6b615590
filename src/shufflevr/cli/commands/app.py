"""The Hydra app behind `python train.py` and `shufflevr`."""

import atexit
import gc
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import ConfigCompositionException, HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from shufflevr.cli.config import hydra_files, mistakes, resolvers
from shufflevr.cli.config.arguments import (
    OWN_KEYS,
    checked_words,
    config_folders,
    for_hydra,
    help_of_any_type,
)
from shufflevr.cli.tracking.uploader import uploader
from shufflevr.support.errors import InputError
from shufflevr.support.machine.signals import quit_at_once_on_ctrl_c
from shufflevr.support.storage.files import CONF, EXAMPLES
from shufflevr.support.terminal.messages import as_a_command
from shufflevr.support.terminal.redact import redact, redacting_output

_COPY_EXAMPLES = "--copy-examples"


def task(config: DictConfig) -> float | None:
    """Run one Hydra job. MLflow starts to load in a helper while this process loads Numba."""
    _collect_rarely()
    settings: Any = HydraConfig.get()
    is_tracked = OmegaConf.select(config, "tracking.enabled") is True
    with uploader(wanted=is_tracked and settings.mode != RunMode.MULTIRUN) as helper:
        with quit_at_once_on_ctrl_c():
            from shufflevr.cli.commands.jobs import run_job
        with redacting_output(), as_a_command():  # a job may have a process of its own
            return run_job(config, settings, helper)


def sweep(**arguments: Any) -> None:
    """Our Hydra sweeper hands its work over here."""
    with quit_at_once_on_ctrl_c():
        from shufflevr.cli.commands.jobs import run_sweep
    run_sweep(**arguments, words=list(_typed))


@cache
def _collect_rarely() -> None:
    """Collecting the objects of MLflow's and Numba's modules takes a third of a short run."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


_typed: list[str] = []


@contextmanager
def _command_line_for_hydra(swept: list[str]) -> Iterator[None]:
    given, _typed[:] = sys.argv[1:], checked_words(sys.argv[1:])
    sys.argv[1:] = for_hydra(_typed, swept)
    # Hydra builds a user's callbacks before any job has said where their code is.
    folders = map(str, [*config_folders(given), Path.cwd()])
    sys.path += [folder for folder in folders if folder not in sys.path]
    try:
        with help_of_any_type(), redacting_output(), as_a_command():
            yield
    finally:
        sys.argv[1:] = given


def _copy_examples() -> None:
    if Path("examples").exists():
        raise InputError("There is an examples folder here already. Move it, or go elsewhere.")
    shutil.copytree(EXAMPLES, "examples", ignore=shutil.ignore_patterns("__pycache__"))
    print("Copied to examples/. Try: shufflevr --config-dir=examples algo=heavy_ball")


def _run_hydra(swept: list[str]) -> None:
    """Hydra first applies each single value to a group's default choice, which may lack the key.

    It leaves a swept key to the sweeper, which applies it to the choices that have it.
    """
    try:
        with _command_line_for_hydra(swept):
            hydra.main(str(CONF), "config", version_base="1.3")(task)()
            while hydra_files.ended_under_another_sweeper:
                from shufflevr.cli.commands.jobs import sum_up_another_sweep

                sum_up_another_sweep(hydra_files.ended_under_another_sweeper.pop())
    except ConfigCompositionException as error:
        key = mistakes.key_not_found(error)
        if not key or key in swept or not key.startswith(OWN_KEYS):
            raise
        try:
            _run_hydra([*swept, key])
        except ConfigCompositionException as second:
            raise (error if "--multirun" in str(second) else second) from None


def main() -> None:
    _collect_rarely()
    # Hydra then lets errors through, to be told apart below.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    # Hydra copies its one store of configs for every group that it lists: most of --help's time.
    ConfigStore.__deepcopy__ = lambda store, _: store  # type: ignore[attr-defined]
    resolvers.register()
    try:
        if _COPY_EXAMPLES in sys.argv:
            _copy_examples()
            return
        _run_hydra([])
    except InputError as error:
        sys.exit(f"Error: {redact(error)}")
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        sys.exit(f"Error: {redact(mistakes.reword(error))}")
    except OSError as error:
        if not error.errno:
            raise
        place = f" at {error.filename}" if error.filename else ""
        sys.exit(f"Error: {error.strerror}{place}. Check the folder's free space and permissions.")
    except MemoryError:
        sys.exit("Error: out of memory. Use less data or fewer workers (hydra.launcher.n_jobs).")
