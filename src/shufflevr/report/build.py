"""Build a sweep's report from its folder alone."""

import importlib
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from shufflevr import runs
from shufflevr.arrays import blocks
from shufflevr.errors import InputError
from shufflevr.report import findings, tables
from shufflevr.report.grouping import Panel, arrange, check_tuned_keys
from shufflevr.report.latex import summary_tex
from shufflevr.report.options import BANDS, CRITERIA, STUDIES, Options, check_metrics
from shufflevr.report.page import standalone_html
from shufflevr.report.statistics import diagnostics_in
from shufflevr.storage import write_text


class Report(NamedTuple):
    folder: Path
    summary: str  # the table of final values, in Markdown
    best: dict[str, list[list[str]]]  # by panel, the ids of the runs of each best setting
    warnings: list[str]


def build_report(folder: Path, *, rewrite: bool = True, **choices: Any) -> Report:
    """Write `folder`/report. `choices` replace the options that the sweep was run with."""
    if not folder.is_dir():
        raise InputError(f"There is no folder '{folder}'. Name one under multirun_sweeps/.")
    places = runs.run_folders(folder)
    sweep: dict[str, Any] = {"runs": places}
    if (folder / runs.SWEEP).exists():
        sweep = runs.read_sweep(folder)
    stored = runs.read_runs(places)
    if not any(run.status in runs.ENDED for run in stored):
        raise InputError(f"'{folder}' holds no finished run. Run the sweep first.")
    options = Options(**sweep.get("report", {}) | choices)
    check_tuned_keys(options.tune, [run.config for run in stored])
    check_metrics(choices.get("metrics"), diagnostics_in([run.history for run in stored]))
    keep = not rewrite and (folder / "report/report.html").exists()
    return write_report(folder, sweep, stored, options, keep=keep)


def write_report(
    folder: Path,
    sweep: dict[str, Any],
    stored: list[runs.StoredRun],
    options: Options,
    *,
    keep: bool = False,
) -> Report:
    """With `keep`, the files that are there stay as they are."""
    ended, again = [run for run in stored if run.status in runs.ENDED], set(sweep.get("reruns", ()))
    reruns = [run for run in ended if run.folder.name in again]
    panels = arrange([run for run in ended if run.folder.name not in again], options, reruns)
    warnings = findings.disagreements(panels) + findings.unsolved(panels)
    warnings += findings.missing_reruns(panels) if reruns else []
    warnings += runs.unaudited(ended)
    warnings += findings.absent_metrics(panels, options.metrics)
    best = {
        tables.escape(p.title): [[r.result["id"] for r in s.best.runs] for s in p.series if s.best]
        for p in panels
    }
    report = Report(folder / "report", tables.final_table(panels, options.metrics), best, warnings)
    if keep:
        return report
    title, missing = folder.resolve().name, len(sweep["runs"]) + len(again) - len(ended)
    sections = [f"# {tables.escape(title)}"]
    if sweep.get("command"):
        sections.append(f"    {' '.join(sweep['command'].splitlines())}")
    sections.append(_introduction(ended, missing, options))
    sections += [f"**Warning:** {tables.escape(message)}" for message in warnings]

    # Built aside, so that a failure leaves the earlier report whole.
    scratch = folder / ".report.part"
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir()
    try:
        sections += _sections(panels, scratch, options)
        markdown = "\n\n".join(sections) + "\n"
        write_text(scratch / "summary.csv", tables.summary_csv(panels))
        write_text(scratch / "summary.tex", summary_tex(panels, options))
        write_text(scratch / "report.md", markdown)
        write_text(scratch / "report.html", standalone_html(title, markdown, scratch))
        _move_in(scratch, report.folder)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    return report


def _introduction(ended: list[runs.StoredRun], missing: int, options: Options) -> str:
    diverged = sum(run.status == "diverged" for run in ended)
    left_out = f"{missing} more did not finish and are left out. " if missing else ""
    return (
        f"{len(ended)} runs, of which {diverged} diverged. {left_out}A method's best step has "
        f"{CRITERIA[options.criterion]}, among the steps at which no seed diverged. Intervals are "
        "95%, by Student's t over seeds, on the logarithm for gradient norms, residuals and "
        f"distances. Bands are {BANDS[options.band]}."
    )


def _sections(panels: Sequence[Panel], folder: Path, options: Options) -> list[str]:
    """The main figures come first, so that they show without scrolling."""
    from shufflevr.report import style

    with style.styled(printed=bool(options.width)):
        main, further = _figures(panels, folder, options)
    own = []
    if options.study in STUDIES:
        study = importlib.import_module(f"shufflevr.report.studies.{options.study}")
        own = study.sections(panels, folder, options)
    first, second = (own, main) if any(part.startswith("![") for part in own) else (main, own)
    summaries = findings.rerun_table(panels) + tables.summary_tables(panels, options.metrics)
    return first + second + summaries + further


def _move_in(scratch: Path, report: Path) -> None:
    """Replace the figures that the earlier report showed, and keep any file of the user's."""
    report.mkdir(exist_ok=True)
    earlier = (
        (report / "report.md").read_text("utf-8", "replace")
        if (report / "report.md").exists()
        else ""
    )
    for file in report.iterdir():
        if file.suffix in (".png", ".pdf") and f"]({file.stem}.png)" in earlier:
            file.unlink()
    for file in scratch.iterdir():
        file.replace(report / file.name)


def _figures(
    panels: Sequence[Panel], folder: Path, options: Options
) -> tuple[list[str], list[str]]:
    from shufflevr.report import curves, steps, style

    def pages(
        title: str, name: str, shown: Sequence[Panel], draw: Callable[..., Any], *more: Any
    ) -> list[str]:
        images = [
            style.publish(
                draw(shown[part], options, *more),
                folder,
                f"{name}_page{page}" if page > 1 else name,
                printed=bool(options.width),
            )
            for page, part in enumerate(blocks(len(shown), entries=across), start=1)
        ]
        return [f"## {title}", *images] if images else []

    first, across = options.first_epoch, 2 if options.width == "column" else 4
    every = [series for panel in panels for series in panel.series]
    late = panels if 0 < first < max(series.result["epochs"] for series in every) else []
    swept = panels if any(len(series.steps) > 1 for series in every) else []
    main = pages("Convergence", "convergence", panels, curves.best_steps_figure, 0)
    main += pages(
        f"From epoch {first}", f"convergence_from_{first}", late, curves.best_steps_figure, first
    )
    further = pages("Step sizes", "step_sizes", swept, steps.steps_figure)
    further += pages("Bounds", "bounds", [*filter(curves.bounded, panels)], curves.bounds_figure)
    return main, further
