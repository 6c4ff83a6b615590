"""Keeps credentials and the home folder's path out of the files that Hydra and its plug-ins write.

Hydra would save a run's config before we could check it, so we switch that off and save it later.
Sweepers and launchers save or pickle the whole config. They get one in which each such piece of
text is an interpolation of an environment variable, which their jobs inherit.
"""

import os
import sys
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

from hydra.core.utils import JobReturn
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf, flag_override

from shufflevr.support.storage.staged import InTheWay, keep_copies, staged
from shufflevr.support.terminal.redact import anonymous, redact, without_home

OVERRIDES = (
    "hydra.output_subdir=null",
    f"++hydra.callbacks.shufflevr._target_={__name__}.OnEveryCommand",
)
_MULTIRUN, _BEST_TRIAL = "multirun.yaml", "optimization_results.yaml"
_USUAL_SUBMITIT_FOLDER = "${hydra.sweep.dir}/.submitit/%j"
# The command reports on these itself, as Hydra would swallow an error in a callback.
ended_under_another_sweeper: list[DictConfig] = []


class OnEveryCommand(Callback):
    """A Hydra callback that every command has."""

    def on_run_start(self, config: DictConfig, **_: Any) -> None:
        folder = Path(config.hydra.run.dir).absolute()
        self._new_folders = [each for each in (folder, *folder.parents) if not each.exists()]

    def on_run_end(self, config: DictConfig, **_: Any) -> None:
        """Remove the folder that Hydra made for a run, if a refusal has left it empty."""
        with suppress(OSError):
            for folder in self._new_folders:
                folder.rmdir()

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        folder = Path(config.hydra.sweep.dir).expanduser().absolute()  # named after the real text
        launcher, sweeper = _as_written(config.hydra.launcher), config.hydra.sweeper
        if not sweeper._target_.endswith("ResumableSweeper"):
            _keep_the_sweepers_files(folder)
        elif "submitit_folder" not in launcher:
            return  # nothing is saved
        with flag_override(config, "readonly", False):
            if launcher.get("submitit_folder") == _USUAL_SUBMITIT_FOLDER:
                # Its scripts and pickles must hold real paths, so they go beside the sweep.
                beside = folder.parent / ".submitit" / folder.name / "%j"
                config.hydra.launcher.submitit_folder = str(beside)
            _hide_in(config, _as_written(config))

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        if not config.hydra.sweeper._target_.endswith("ResumableSweeper"):
            ended_under_another_sweeper.append(config)

    def on_job_end(self, config: DictConfig, job_return: JobReturn, **_: Any) -> None:
        """Hide credentials in the configs that a job returns, which submitit pickles."""
        if job_return.cfg is not None:
            _hide_in(job_return.cfg, _as_written(job_return.cfg))
        if job_return.hydra_cfg is not None:
            _hide_in(job_return.hydra_cfg, _as_written(job_return.hydra_cfg))


def _keep_the_sweepers_files(folder: Path) -> None:
    """Another sweeper is about to replace them, and may not be asked first."""
    names = [name for name in (_MULTIRUN, _BEST_TRIAL) if (folder / name).exists()]
    if not names:
        return
    if _MULTIRUN not in names or b"measure_memory:" not in (folder / _MULTIRUN).read_bytes():
        sys.exit(f"Error: {InTheWay(folder / names[0])}")  # Hydra would swallow an exception
    with staged(folder, ()) as stage:
        keep_copies(folder, names, stage)


def saved_files(config: DictConfig, settings: DictConfig | None) -> dict[str, Any]:
    """Return what Hydra would have saved in a run's `.hydra` folder, by file name."""
    if settings is None:
        return {"config": _as_written(config), "overrides": []}
    hydra = _as_written(settings)
    files = {"config": _as_written(config), "hydra": {"hydra": hydra}}
    return files | {"overrides": hydra["overrides"]["task"]}


def _as_written(node: Any) -> Any:
    return OmegaConf.to_container(node, resolve=False, enum_to_str=True)


def _hide_in(node: Any, written: Any) -> None:
    for key, value in written.items() if isinstance(written, dict) else enumerate(written):
        if isinstance(value, dict | list):
            _hide_in(node[key], value)
        elif isinstance(value, str) and anonymous(value) != value:
            with flag_override(node, "readonly", False):
                node[key] = without_home(redact(value, _from_environment), _from_environment)


_variables: dict[str, str] = {}


def _from_environment(text: str) -> str:
    if "${" in text:  # it is an interpolation already
        return text
    name = _variables.setdefault(text, f"SHUFFLEVR_HIDDEN_{uuid.uuid4().hex[:8]}")
    os.environ[name] = text
    return f"${{oc.env:{name}}}"
