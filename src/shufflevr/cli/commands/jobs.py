"""What runs once Hydra has composed the config. Importing this loads the numerical libraries."""

import re
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

from hydra.core.plugins import Plugins
from hydra.types import HydraContext, RunMode, TaskFunction
from omegaconf import DictConfig, OmegaConf

from shufflevr.cli.commands import summary
from shufflevr.cli.commands.single import run_single
from shufflevr.cli.config import grid, hydra_files
from shufflevr.cli.config.job_builder import JobBuilder
from shufflevr.cli.config.schema import Tracking
from shufflevr.cli.sweeps.bundles import Assignment
from shufflevr.cli.sweeps.foreign import run_for_another_sweeper
from shufflevr.cli.sweeps.worker import work
from shufflevr.cli.tracking.tracker import make_tracker
from shufflevr.cli.tracking.uploader import Uploader
from shufflevr.jit.kernels.jit import announcing_compilation
from shufflevr.study.run_set import RunSet
from shufflevr.support.errors import InputError
from shufflevr.support.inputs.sections import validated
from shufflevr.support.machine.threads import one_thread
from shufflevr.support.storage.files import CONF


def _places(settings: Any) -> tuple[Path, tuple[Path, ...]]:
    """Return the folder that the user stood in, and those that may hold their code."""
    base = Path(settings.runtime.cwd)
    sources = [base / s.path for s in settings.runtime.config_sources if s.schema == "file"]
    return base, (*(source for source in sources if source != CONF), base)


def _check_subdir(settings: Any) -> None:
    """A job holds many runs, so its folder is Hydra's alone."""
    sweep: Any = OmegaConf.to_container(settings.sweep, resolve=False)
    if not re.fullmatch(r"(\.\w+/)?\$\{hydra[.:]job\.num\}", str(sweep["subdir"])):
        raise InputError(
            "hydra.sweep.subdir cannot name a run's folder, which its keys name so that it can be "
            "reused. Remove it. hydra.sweep.dir sets the sweep's folder."
        )


@lru_cache(maxsize=1)
def _shared_builder(command: str, base: Path, imports: tuple[Path, ...]) -> JobBuilder:
    """A worker keeps its data and problems from one job of a command to the next."""
    return JobBuilder(base, imports)


def run_job(config: DictConfig, settings: Any, uploader: Uploader) -> float | None:
    """Run a single run, some bundles of our sweeper's, or a run for another sweeper."""
    run = grid.checked(config, settings)
    with one_thread():
        if "bundle" in config:
            assignment = Assignment.parse(config.bundle)
            work(run, assignment, _shared_builder(assignment.lease, *_places(settings)))
            return None
        builder = JobBuilder(*_places(settings))
        if settings.mode == RunMode.MULTIRUN:
            _check_subdir(settings)
            score = run_for_another_sweeper(run, builder, builder.base / settings.sweep.dir)
            return -score if "maximize" in str(settings.sweeper.get("direction")) else score
        folder, saved = Path(settings.runtime.output_dir), hydra_files.saved_files(config, settings)
        with announcing_compilation():
            run_single(run, builder, folder, saved, uploader)
        return None


def sum_up_another_sweep(master: DictConfig) -> None:
    """End the multirun of another sweeper as ours ends, with its result and its report."""
    from shufflevr.cli.tracking.catch_up import CatchUp
    from shufflevr.report.build import build_report

    base = Path(master.hydra.runtime.cwd)
    folder = base / master.hydra.sweep.dir
    study = RunSet.read(folder)
    if study.ended:
        report = build_report(folder)
        tracking = validated(Tracking, dict(master.tracking.items()), "tracking")
        if tracker := make_tracker(tracking, base):
            tracker.connect()
            CatchUp(tracker).upload(folder)
        link = tracker.how_to_browse(None) if tracker else None
        summary.print_sweep(folder, study.over, None, report, link)


def run_sweep(
    params: Mapping[str, Any] | None,
    grids: Mapping[str, Any],
    typed: list[str],
    master: DictConfig,
    context: HydraContext,
    task: TaskFunction,
    words: list[str],
) -> None:
    """Run a multirun. `words` are the command line, and `typed` the overrides that Hydra found."""
    from shufflevr.cli.sweeps.sweep import Sweep  # a single run needs no launcher and no report

    _check_subdir(master.hydra)
    expander = grid.Grid(master, context.config_loader)
    choices = expander.expand(grid.as_overrides(params), grids, typed)
    with one_thread(), announcing_compilation():
        checked = Sweep(choices, JobBuilder(*_places(master.hydra)), master)
        launcher = Plugins.instance().instantiate_launcher(
            hydra_context=context, task_function=task, config=master
        )
        checked.run(launcher, words, expander.yaml_files(choices, grids), summary.print_sweep)
