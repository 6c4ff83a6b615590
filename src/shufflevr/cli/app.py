"""The Hydra app behind `python train.py` and `shufflevr`."""

import atexit
import gc
import os
import sys
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.errors import HydraException
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from threadpoolctl import threadpool_limits
from yaml import YAMLError

from shufflevr.cli.single import run_single
from shufflevr.config import grid, mistakes
from shufflevr.config.workbench import Workbench
from shufflevr.errors import InputError
from shufflevr.redact import redact
from shufflevr.sweeps.sweep import Sweep, folder_name
from shufflevr.sweeps.worker import Queue, work


def _workbench(settings: Any) -> Workbench:
    base = Path(settings.runtime.cwd)
    sources = settings.runtime.config_sources
    own = [
        base / source.path
        for source in sources
        if source.schema == "file" and source.provider != "main"
    ]
    return Workbench(base, [*own, base])


def task(config: DictConfig) -> None:
    """Run one Hydra job: a single run, or a worker of a sweep."""
    # One thread, so that sums round alike in every process and workers do not crowd the cores.
    with threadpool_limits(1):
        if "worker" in config:
            work(Queue(Path(config.worker)))
        else:
            settings = HydraConfig.get()
            run_single(
                grid.checked(config), _workbench(settings), Path(settings.runtime.output_dir)
            )


def sweep(
    arguments: list[str], master: DictConfig, context: HydraContext, task: TaskFunction
) -> None:
    configs = list(grid.expand(arguments, master, context.config_loader))
    with threadpool_limits(1):
        checked = Sweep(configs, _workbench(master.hydra), master)
        launcher = Plugins.instance().instantiate_launcher(
            hydra_context=context, task_function=task, config=master
        )
        checked.run(launcher)


def _collect_rarely() -> None:
    """Collecting the objects of MLflow's and Numba's modules takes a third of a short run."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def main() -> None:
    _collect_rarely()
    # Hydra then lets errors through, to be told apart below.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    OmegaConf.register_new_resolver(
        "sweep_folder", lambda typed: folder_name([*typed]), replace=True
    )
    try:
        hydra.main(str(mistakes.CONF), "config", version_base="1.3")(task)()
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
