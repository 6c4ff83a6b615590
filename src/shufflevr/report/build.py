"""Build a sweep's report from its folder alone."""

import importlib
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from shufflevr.report import cost_tables, findings, tables
from shufflevr.report.latex import cost_tex, summary_tex
from shufflevr.report.page import standalone_html
from shufflevr.report.result import result, what_was_swept
from shufflevr.runs.on_disk import INNER
from shufflevr.runs.ownership import (
    REPORT,
    files_of_report,
    options_of_report,
    replacing_report,
    study_in,
)
from shufflevr.study import costs
from shufflevr.study.options import STUDIES, Options
from shufflevr.study.panels import Panel
from shufflevr.study.rows import Table
from shufflevr.study.run_set import RunSet
from shufflevr.study.study_checks import check_named_study
from shufflevr.support.errors import InputError
from shufflevr.support.storage.files import write_text
from shufflevr.support.terminal.redact import anonymous

_FOR_SOLVERS = ("table1", "nonconvex")  # the other studies are about steps and samplers
_OPENINGS = ("no ", "some ", "the ", "these ", "rounding ")


class Report(NamedTuple):
    folder: Path
    summary: str  # its sentences and first table, in Markdown
    best: dict[str, list[list[str]]]  # by panel, the ids of the runs of each best setting
    warnings: list[str]


def check_looks(options: Options) -> None:
    """Refuse, before anything runs, the options that only Matplotlib can judge."""
    if options.styles or options.mplstyle or options.ylim:
        from shufflevr.report.figures import style

        style.check(options)


def build_report(
    *folders: Path, rewrite: bool = True, out: Path | None = None, **choices: Any
) -> Report:
    """Write it in `out`, or else the folder's report/.

    `choices` replace the sweep's own options.
    """
    study, folder = RunSet.open(*folders), folders[0]
    if len(folders) > 1 and out is None:
        raise InputError("A report of several folders needs a place of its own. Add --out DIR.")
    is_in_a_sweep = out and out.name == REPORT and study_in(out.parent)
    if out and is_in_a_sweep and (len(folders) > 1 or not out.parent.samefile(folder)):
        raise InputError(f"{out} is the report of another sweep. Name another folder.")
    keep = not rewrite and "report.html" in files_of_report(folder / REPORT)
    if keep and (built_with := options_of_report(folder / REPORT)):
        study = replace(study, manifest=replace(study.manifest, report=built_with))
    return write_report(folder, study, study.options(**choices), keep=keep, out=out)


def write_report(
    folder: Path, study: RunSet, options: Options, *, keep: bool = False, out: Path | None = None
) -> Report:
    """Write a study's report, and return its result. With `keep`, write nothing."""
    panels = study.shown(options)
    table, warnings = Table.of(panels), findings.warnings(study, panels, options)
    best = {
        tables.escape(p.title): [[r.record.id for r in s.best.runs] for s in p.series if s.best]
        for p in panels
    }
    title = study.manifest.name or what_was_swept(study)
    report = Report(out or folder / REPORT, result(table), best, warnings)
    if keep:
        return report
    home, place = (out, ".") if out else (folder, REPORT)
    with replacing_report(home, place, anonymous(options.model_dump(mode="json"))) as stage:
        sections = [f"# {tables.escape(title)}", report.summary]
        sections += _sections(panels, table, stage, options)
        notes = findings.explanations(table, "\n".join(sections))
        sections += _list("Caveats", list(map(_as_a_sentence, warnings)))
        sections += _list("Methods", [_count_of_runs(study), *notes]) + _provenance(study)
        markdown = "\n\n".join(sections) + "\n"
        write_text(stage / "summary.csv", tables.summary_csv(table))
        write_text(stage / "summary.tex", summary_tex(table, options))
        write_text(stage / "report.md", markdown)
        write_text(stage / "report.html", standalone_html(title, markdown, stage))
    return report


def _as_a_sentence(warning: str) -> str:
    """Most warnings begin with a name, whose letters must stay as they are."""
    return warning.capitalize()[0] + warning[1:] if warning.startswith(_OPENINGS) else warning


def _list(title: str, items: list[str]) -> list[str]:
    return [f"## {title}", "\n".join(f"- {tables.escape(item)}" for item in items)] if items else []


def _count_of_runs(study: RunSet) -> str:
    ended = study.ended
    text = f"There are {len(ended)} runs."
    if diverged := sum(run.status == "diverged" for run in ended):
        text += f" {diverged} diverged, and a step size at which any seed did is never best."
    if missing := study.pending + len(study.over) - len(ended):
        text += f" {missing} more did not finish, and are left out."
    return text


def _provenance(study: RunSet) -> list[str]:
    manifest = study.manifest
    used = ({"shufflevr": run.record.code_version} | run.record.versions for run in study.ended)
    versions = dict.fromkeys(", ".join(map(" ".join, each.items())) for each in used)
    parts = ["## Running it again", tables.escape(f"The runs used {'; or '.join(versions)}.")]
    if manifest.command:
        parts += ["They were made by:", textwrap.indent(manifest.command, "    ")]
    if manifest.sources:
        parts.append(
            f"The files behind them are copied to {tables.escape(', '.join(manifest.sources))}. "
            "Opening this folder runs none of them, and running the study again does, so read "
            "them first. Data files are not copied: put them where the command or the code expects."
        )
        parts.append(
            "In those copies `~` stands for a home folder, and `***` for a URI's credentials or "
            "query values. Put yours in their place."
        )
    read = {name: state for run in study.ended for name, state in run.record.dependencies.items()}
    files = [
        f"{name.removeprefix('file:')} (checksum {state})"
        for name, state in read.items()
        if name.startswith("file:") and state != "absent"
    ]
    if files:
        parts.append(tables.escape(f"The runs also read {', '.join(files)}. Hand those over too."))
    if manifest.repeat:
        parts += ["In this sweep's folder, run:", f"    {' '.join(manifest.repeat.splitlines())}"]
    elif any((run.folder / ".hydra").is_dir() for run in study.ended):
        code = " --config-dir=SOURCES" if manifest.sources else ""
        parts += ["For each run's folder, run:", f"    shufflevr --config-path=RUN/.hydra{code}"]
    elif manifest.id and not manifest.command:
        parts.append("It was made in Python. Run the script or the notebook that called `compare`.")
    return parts


def _sections(panels: Sequence[Panel], table: Table, folder: Path, options: Options) -> list[str]:
    """The main figures come first, so that they show without scrolling."""
    from shufflevr.report.figures import style

    style.check(options)
    with style.styled(options):
        main, further = _figures(panels, folder, options)
    own = []
    if options.against:
        own = _cost_sections(panels, folder, options)
    if (
        options.study in STUDIES
        and options.study != "scaling"
        and not check_named_study(panels, options.study)
    ):
        study = importlib.import_module(f"shufflevr.paper.{options.study}")
        ran = [
            replace(
                p,
                series=[
                    s for s in p.series if s.metrics and (s.steps or options.study in _FOR_SOLVERS)
                ],
            )
            for p in panels
        ]
        own += study.sections([panel for panel in ran if panel.series], folder, options)
    first, second = (own, main) if any(part.startswith("![") for part in own) else (main, own)
    finals = ["## Final values", tables.final_table(table, options), *tables.timing_table(table)]
    return first + second + further + findings.rerun_table(panels) + finals


def _cost_sections(panels: Sequence[Panel], folder: Path, options: Options) -> list[str]:
    from shufflevr.report.figures import cost_figure, style

    found = costs.arrange_costs(panels, options)
    write_text(folder / "cost.csv", tables.csv_text(*cost_tables.records(found, options)))
    write_text(folder / "cost.tex", cost_tex(found, options))
    what = f"Passes to {found.target}" if found.target else f"The final {found.metric}"
    name = "scaling" if options.study == "scaling" else "cost"
    image = style.publish(cost_figure.cost_figure(found, options), folder, name)
    return [
        f"## {tables.escape(f'{what} against {found.key}')}",
        image,
        *cost_tables.markdown(found, options),
    ]


def _figures(
    panels: Sequence[Panel], folder: Path, options: Options
) -> tuple[list[str], list[str]]:
    from shufflevr.report.figures import curves, inside, steps, style

    def section(title: str, name: str, figure: Any) -> list[str]:
        return [f"## {title}", style.publish(figure, folder, name)]

    first, every = options.first_epoch, [series for panel in panels for series in panel.series]
    main = section("Convergence", "convergence", curves.best_steps_figure(panels, options, 0))
    if 0 < first < curves.longest_curve(panels, options):
        late = curves.best_steps_figure(panels, options, first)
        unit = "pass" if options.x in curves.CUT_IN_PASSES else "epoch"
        main += section(f"From {unit} {first}", f"convergence_from_{first}", late)
    watched = (run for s in every if s.best and s.best.config["inner_every"] for run in s.best.runs)
    if any((run.folder / INNER).exists() for run in watched):
        main += section("Inside the epochs", "inside", inside.best_steps_figure(panels, options))
    further = []
    if any(len(series.steps) > 1 for series in every):
        further += section("Step sizes", "step_sizes", steps.steps_figure(panels, options))
    if with_bounds := [panel for panel in panels if curves.bounded(panel)]:
        further += section("Bounds", "bounds", curves.bounds_figure(with_bounds, options))
    return main, further
