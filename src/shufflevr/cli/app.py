"""The Hydra app behind `python train.py` and `shufflevr`."""

import atexit
import gc
import os
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.errors import ConfigCompositionException, HydraException
from hydra.types import HydraContext, RunMode, TaskFunction
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from shufflevr.cli import summary
from shufflevr.cli.single import run_single
from shufflevr.config import arguments, grid, mistakes, resolvers
from shufflevr.config.workbench import Workbench
from shufflevr.errors import InputError
from shufflevr.machine.threads import one_thread
from shufflevr.redact import Redacting, redact
from shufflevr.storage.files import CONF, EXAMPLES
from shufflevr.sweeps.bundles import Assignment
from shufflevr.sweeps.foreign import run_for_another_sweeper
from shufflevr.sweeps.sweep import Sweep
from shufflevr.sweeps.worker import work

_COPY_EXAMPLES = "--copy-examples"


def _places(settings: Any) -> tuple[Path, tuple[Path, ...]]:
    base = Path(settings.runtime.cwd)
    sources = [base / s.path for s in settings.runtime.config_sources if s.schema == "file"]
    return base, (*(source for source in sources if source != CONF), base)


@lru_cache(maxsize=1)
def _shared_workbench(command: str, base: Path, imports: tuple[Path, ...]) -> Workbench:
    """A worker keeps its data and problems from one job of a command to the next."""
    return Workbench(base, imports)


def task(config: DictConfig) -> float | None:
    """Run one Hydra job: a single run, a bundle of ours, or a run for another sweeper."""
    _collect_rarely()
    settings: Any = HydraConfig.get()
    run = grid.checked(config)
    with one_thread():
        if "bundle" in config:
            assignment = Assignment.parse(config.bundle)
            work(run, assignment, _shared_workbench(assignment.lease, *_places(settings)))
            return None
        bench = Workbench(*_places(settings))
        if settings.mode == RunMode.MULTIRUN:
            return run_for_another_sweeper(run, bench, bench.base / settings.sweep.dir)
        typed = [word.lstrip("+").partition("=")[0] for word in settings.overrides.task]
        run_single(run, bench, Path(settings.runtime.output_dir), typed)
        return None


def sweep(
    params: Mapping[str, Any] | None,
    grids: Mapping[str, Any],
    typed: list[str],
    master: DictConfig,
    context: HydraContext,
    task: TaskFunction,
) -> None:
    choices = grid.Grid(master, context.config_loader).expand(
        grid.as_overrides(params), grids, typed
    )
    with one_thread():
        checked = Sweep(choices, Workbench(*_places(master.hydra)), master)
        launcher = Plugins.instance().instantiate_launcher(
            hydra_context=context, task_function=task, config=master
        )
        checked.run(launcher, arguments.recorded(_typed), summary.print_sweep)


@cache
def _collect_rarely() -> None:
    """Collecting the objects of MLflow's and Numba's modules takes a third of a short run."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


_typed: list[str] = []


@contextmanager
def _command_line_for_hydra(swept: list[str]) -> Iterator[None]:
    _typed[:] = sys.argv[1:]
    sys.argv[1:] = arguments.for_hydra(_typed, swept)
    stdout: Any = Redacting(sys.stdout)
    stderr: Any = Redacting(sys.stderr)
    try:
        with arguments.help_of_any_type(), redirect_stdout(stdout), redirect_stderr(stderr):
            yield
    finally:
        sys.argv[1:] = _typed


def _copy_examples() -> None:
    if Path("examples").exists():
        raise InputError("There is an examples folder here already. Move it, or go elsewhere.")
    shutil.copytree(EXAMPLES, "examples", ignore=shutil.ignore_patterns("__pycache__"))
    print("Copied to examples/. Try: shufflevr --config-dir=examples algo=heavy_ball")


def _run_hydra(swept: list[str]) -> None:
    """Hydra first applies each single value to the default method, which may lack the key.

    It leaves a swept key to the sweeper, which applies it to the methods that have it.
    """
    try:
        with _command_line_for_hydra(swept):
            hydra.main(str(CONF), "config", version_base="1.3")(task)()
    except ConfigCompositionException as error:
        key = mistakes.key_not_found(error)
        if not key or key in swept or not key.startswith(grid.OWN_KEYS):
            raise
        try:
            _run_hydra([*swept, key])
        except ConfigCompositionException as second:
            raise (error if "--multirun" in str(second) else second) from None


def main() -> None:
    _collect_rarely()
    # Hydra then lets errors through, to be told apart below.
    os.environ["HYDRA_FULL_ERROR"] = "1"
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
