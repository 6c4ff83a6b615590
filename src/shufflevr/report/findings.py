"""What a reader of a report must not miss."""

from collections.abc import Sequence

import numpy as np

from shufflevr.errors import suggest
from shufflevr.report.options import METRICS, Options
from shufflevr.report.panels import Panel, Series, Setting
from shufflevr.report.run_set import RunSet
from shufflevr.report.statistics import ROUNDING_FLOOR, decades
from shufflevr.report.tables import finals_of, markdown_table, shown
from shufflevr.runs.on_disk import unaudited

_DECADES_APART = 3.0


def warnings(study: RunSet, panels: Sequence[Panel], options: Options) -> list[str]:
    found = disagreements(panels) + unsolved(panels) + at_an_edge(panels)
    if study.sweep.get("reruns"):
        found += missing_reruns(panels)
    named = [
        *(options.metrics or ()),
        *(name for name in options.ylim or () if name not in METRICS),
    ]
    return found + unaudited(study.ended) + absent_metrics(panels, named)


def at_an_edge(panels: Sequence[Panel]) -> list[str]:
    edges = [
        f"{series.label} on {panel.title} ({series.winner.text})"
        for panel in panels
        for series in panel.series
        if series.winner and series.best_at_edge
    ]
    if not edges:
        return []
    return [
        f"{len(edges)} best step(s) lie at an edge of their grid: {'; '.join(edges)}. "
        "widen=3 tries up to three more steps beyond each."
    ]


def unsolved(panels: Sequence[Panel]) -> list[str]:
    """Name each panel that no setting solves, with the diagnosis of the run that came closest."""
    messages = []
    for panel in panels:
        tried = [(s.label, setting) for s in panel.series for setting in s.settings]
        if all(any(run.record.diagnosis for run in setting.runs) for _, setting in tried):
            label, setting = min(tried, key=lambda entry: _gap(entry[1]))
            diagnosis = next(filter(None, (run.record.diagnosis for run in setting.runs)))
            messages.append(
                f"no method solves {panel.title}. For the closest, {label} at step {setting.text}, "
                f"{diagnosis}"
            )
    return messages


def _gap(setting: Setting) -> tuple[bool, float]:
    shares = [run.record.gap_left for run in setting.runs]
    return bool(setting.diverged), max(np.inf if share is None else share for share in shares)


def _length(setting: Setting) -> tuple[int | None, float | None]:
    return setting.config["epochs"], setting.config["max_passes"]


def _in_both_arithmetics(series: Series) -> bool:
    winner, rerun = series.winner, series.rerun
    return bool(winner and rerun and winner.config["arithmetic"] != rerun.config["arithmetic"])


def _disagreement(tuned: Setting, rerun: Setting) -> str | None:
    if rerun.diverged:
        return f"{rerun.diverged} of {len(rerun.runs)} seeds diverge"
    if _length(tuned) != _length(rerun):
        return None
    ends = [decades(s.final("grad_norm_sq").mean, ROUNDING_FLOOR) for s in (tuned, rerun)]
    apart = ends[1] - ends[0]
    if abs(apart) > _DECADES_APART:
        return f"it ends {abs(apart):.0f} decades {'higher' if apart > 0 else 'lower'}"
    return None


def disagreements(panels: Sequence[Panel]) -> list[str]:
    longer = [
        f"{s.label} on {panel.title} diverges at its best step, {s.rerun.text}, on "
        f"{s.rerun.diverged} of {len(s.rerun.runs)} seeds when it is run again. Tune it on more."
        for panel in panels
        for s in panel.series
        if s.rerun and s.rerun.diverged and not _in_both_arithmetics(s)
    ]
    return longer + [
        f"the arithmetics disagree on {s.label} on {panel.title} at step {s.winner.text}: it "
        f"converges in {s.winner.config['arithmetic']} arithmetic, "
        f"but in {s.rerun.config['arithmetic']} arithmetic {how}."
        for panel in panels
        for s in panel.series
        if s.winner
        and s.rerun
        and _in_both_arithmetics(s)
        and (how := _disagreement(s.winner, s.rerun))
    ]


def missing_reruns(panels: Sequence[Panel]) -> list[str]:
    """Another criterion, or an interruption, can leave a best setting without its rerun."""
    missing = [
        f"{s.label} on {p.title}" for p in panels for s in p.series if s.winner and not s.rerun
    ]
    if not missing:
        return []
    return [
        f"these have no rerun at their best setting, and are shown as they were tuned: "
        f"{'; '.join(missing)}. Repeat the sweep's command, with this report's criterion."
    ]


def rerun_table(panels: Sequence[Panel]) -> list[str]:
    pairs = [
        (p, s, s.winner, s.rerun)
        for p in panels
        for s in p.series
        if s.winner and s.rerun and _in_both_arithmetics(s)
    ]
    if not pairs:
        return []
    rows = [
        [panel.title, series.label, tuned.text]
        + [shown(setting.final("grad_norm_sq"), ends=False) for setting in (tuned, rerun)]
        + [_disagreement(tuned, rerun) or ("agree" if _length(tuned) == _length(rerun) else "-")]
        for panel, series, tuned, rerun in pairs
    ]
    first, second = (setting.config["arithmetic"] for setting in pairs[0][2:])
    return [
        "## The best settings in both arithmetics",
        f"Steps were tuned in {first} arithmetic. The curves and the other tables show the best "
        f"settings run again in {second} arithmetic. Here is the final grad_norm_sq in each. They "
        f"agree if both end within {_DECADES_APART:g} decades, or below the rounding floor.",
        markdown_table(["Data", "Method", "Step", first, second, "Convergence"], rows),
    ]


def absent_metrics(panels: Sequence[Panel], chosen: Sequence[str] | None) -> list[str]:
    present = finals_of(panels)

    def cause(metric: str) -> str:
        if metric not in METRICS:
            return f"which would be one of a method's diagnostics.{suggest(metric, present)}"
        if metric.startswith("test_"):
            return "which needs dataset.test_fraction or dataset.test_path."
        return "which needs a known optimum."

    absent = [metric for metric in chosen or () if metric not in present]
    return [f"no run has {metric}, {cause(metric)} It is left out." for metric in absent]
