"""What a reader of a report must not miss."""

from collections.abc import Sequence

import numpy as np

from shufflevr.engine.columns import DIRECTION_METRICS, OF_EACH_EPOCH
from shufflevr.report.tables import markdown_table, shown
from shufflevr.study.costs import arrange_costs, value_text
from shufflevr.study.options import METRICS, X_AXES, Options
from shufflevr.study.panels import Panel, Series, Setting, failure_text
from shufflevr.study.rows import Table
from shufflevr.study.run_set import RunSet
from shufflevr.study.statistics import ROUNDING_FLOOR, decades
from shufflevr.study.study_checks import check_named_study
from shufflevr.support.errors import suggest
from shufflevr.support.terminal.messages import key_name, setting

_DECADES_APART = 3.0
_MOST_OF_A_KIND = 3
_EXPLANATIONS = {
    "Passes": "A pass is n gradients of single rows, so it is the same work for every method.",
    "(edge)": (
        "(edge): the best value is the smallest or largest tried. A wider grid may do better."
    ),
    "| missed": "missed: some seed did not reach the accuracy in the passes that it ran.",
    "| at the floor": "At the floor, rounding decides a value, which says nothing of the method.",
    "share of a bundle": "Step sizes in a bundle run together, and each is charged an equal share "
    "of the time. That is less than a run takes alone.",
    "idle steps": "Runs that skip idle steps show no seconds.",
}


def warnings(study: RunSet, panels: Sequence[Panel], options: Options) -> list[str]:
    found = about_what_is_drawn(panels, options) + unsolved(panels)
    found += _few(diverged(panels), "diverged at some step sizes")
    edges = at_an_edge(panels, may_widen=bool(study.manifest.places))  # other sweepers store none
    found += _few(edges, "are best at an edge of their grids") + failures(study)
    found += dict.fromkeys(filter(None, (run.record.caution for run in study.ended)))
    found += [
        f"{name} is left out of the study's sources, as {why}."
        for name, why in study.manifest.omitted_sources.items()
    ]
    last = [check_named_study(panels, options.study), study.manifest.upgrade_note]
    return [*found, *filter(None, last)]


def _few(messages: list[str], what_all_did: str) -> list[str]:
    if len(messages) <= _MOST_OF_A_KIND:
        return messages
    shown = _MOST_OF_A_KIND - 1
    return [*messages[:shown], f"{len(messages) - shown} more {what_all_did}: see the tables."]


def diverged(panels: Sequence[Panel]) -> list[str]:
    return [
        f"{row.series.label} on {row.panel.title} diverged at "
        f"lr={row.diverged_steps.replace(' ', ',')}."
        for row in Table.of(panels).rows
        if row.diverged_steps
    ]


def unconfirmed(table: Table) -> list[str]:
    """Return one line on the step sizes whose check of rounding was not made, if there are any."""
    found = [
        f"{row.series.label} on {row.panel.title} at {row.unconfirmed_steps}"
        for row in table.rows
        if row.unconfirmed_steps
    ]
    text = "The reference implementation may end otherwise at these unconfirmed step sizes"
    return [f"{text}: {'; '.join(found)}."] if found else []


def explanations(table: Table, page: str) -> list[str]:
    """Explain those of our marks and words that occur on a page."""
    return unconfirmed(table) + [text for mark, text in _EXPLANATIONS.items() if mark in page]


def about_what_is_drawn(panels: Sequence[Panel], options: Options) -> list[str]:
    found = about_rounding(panels) + about_reruns(panels) + about_metrics(panels, options)
    found += about_lines(panels, options)
    best = [series.best for panel in panels for series in panel.series if series.best]
    if options.x in ("passes", "grad_evals") or options.criterion == "cost":
        uncounted = dict.fromkeys(s.record.label for s in best if not s.has("passes"))
        found += [
            f"{label} states no count of gradients, so it has no passes." for label in uncounted
        ]
    if options.x not in X_AXES:
        lacking = dict.fromkeys(s.record.label for s in best if not s.has(str(options.x)))
        found += [f"{label} does not log {options.x}, so it has no curve." for label in lacking]
    if options.x == "seconds" and any(run.record.bundle > 1 for s in best for run in s.runs):
        found.append(
            "some seconds are a share of a bundle's, which is less than a run takes alone. Run the "
            f"study with {setting('report.x', 'seconds')}, which times each best setting by itself."
        )
    return found


def about_lines(panels: Sequence[Panel], options: Options) -> list[str]:
    if not options.against:
        return []
    costs, found = arrange_costs(panels, options), []
    values = {value for block in costs.blocks for value in block.values}
    if len(values) > 1 and all(len(block.values) == 1 for block in costs.blocks):
        found.append(
            f"no line joins two values of {costs.key}, as the problems differ in their data or "
            f"their loss too. {setting('report.against', 'dataset')} joins them by their titles."
        )
    elif len(values) > 1 and all(len(x.rows) == 1 for block in costs.blocks for x in block.lines):
        found.append(
            f"no line joins two values of {costs.key}, as their runs differ in other keys too."
        )
    for line in (line for block in costs.blocks for line in block.lines if line.unfitted):
        where = ", ".join(map(value_text, line.unfitted))
        found.append(
            f"the slope of {line.label} leaves out {costs.key} = {where}, where it has no point on "
            "log-log axes."
        )
    return found


def about_rounding(panels: Sequence[Panel]) -> list[str]:
    def named(rounding: str) -> str:
        best = ((p, s, s.best) for p in panels for s in p.series if s.best)
        found = (f"{s.label} on {p.title} ({b.text})" for p, s, b in best if b.rounding == rounding)
        return "; ".join(found)

    messages = []
    if rescued := named("rescued"):
        messages.append(
            f"these best step sizes converge only thanks to float64 rounding: {rescued}. Over the "
            "real numbers they do not, on some seed at least."
        )
    best = (run for p in panels for s in p.series if s.best for run in s.best.runs)
    if any(run.awaits_its_check for run in best):
        messages.append(
            "these best step sizes are unconfirmed, and the reference implementation may diverge "
            f"there: {named('unconfirmed')}. Run the study again with these options, which "
            "confirms them."
        )
    runs = (run for p in panels for s in p.series for each in s.settings for run in each.runs)
    return [*messages, *dict.fromkeys(filter(None, (run.record.upgrade_note for run in runs)))]


def failures(study: RunSet) -> list[str]:
    failed = [run for run in study.over if run.status == "failed"]
    if not failed:
        return []
    cause = str(failed[0].record.error).splitlines()[-1].rstrip(".")
    return [
        f"{len(failed)} run(s) failed, the first of {failed[0].record.label} with {cause}. "
        "A step size at which a seed failed is never best."
    ]


def at_an_edge(panels: Sequence[Panel], *, may_widen: bool) -> list[str]:
    def message(panel: Panel, series: Series, key: str) -> str:
        assert series.winner is not None
        start = f"{series.label} on {panel.title} is best at its {series.edges[key]}"
        if key == "lr":
            advice = "widen=3 tries" if may_widen else "Try values"
            return f"{start} step size, {series.winner.step}. {advice} beyond it."
        return f"{start} {key}, {series.winner.tuned_keys[key]}. Try values beyond it."

    return [message(p, s, key) for p in panels for s in p.series for key in s.edges]


def unsolved(panels: Sequence[Panel]) -> list[str]:
    """Name each panel that no setting solves, with the diagnosis of the run that came closest."""
    messages = []
    for panel in panels:
        tried = [
            (s.label, setting)
            for s in panel.series
            for setting in (*s.settings, s.rerun)
            if setting and "failed" not in failure_text([setting])
        ]
        if tried and all(any(run.record.diagnosis for run in setting.runs) for _, setting in tried):
            label, setting = min(tried, key=lambda entry: _gap(entry[1]))
            diagnosis = next(filter(None, (run.record.diagnosis for run in setting.runs)))
            messages.append(
                f"no method solves {panel.title}. For the closest, {label} at step size "
                f"{setting.text}, {diagnosis}"
            )
    return messages


def _gap(setting: Setting) -> tuple[bool, float]:
    shares = [run.record.gap_left for run in setting.runs]
    return bool(setting.lost), max(np.inf if share is None else share for share in shares)


def _length(setting: Setting) -> tuple[int | None, float | None]:
    return setting.config["epochs"], setting.config["max_passes"]


def _in_both_arithmetics(series: Series) -> bool:
    winner, rerun = series.winner, series.rerun
    return bool(winner and rerun and winner.config["arithmetic"] != rerun.config["arithmetic"])


def _disagreement(tuned: Setting, rerun: Setting) -> str | None:
    if rerun.lost:
        return f"{rerun.lost} of {len(rerun.runs)} seeds {failure_text([rerun])}"
    if _length(tuned) != _length(rerun):
        return None
    ends = [decades(s.usual_final("grad_norm_sq"), ROUNDING_FLOOR) for s in (tuned, rerun)]
    apart = ends[1] - ends[0]
    if abs(apart) > _DECADES_APART:
        return f"it ends {abs(apart):.0f} decades {'higher' if apart > 0 else 'lower'}"
    return None


def about_reruns(panels: Sequence[Panel]) -> list[str]:
    return _disagreements(panels) + _missing_reruns(panels)


def _disagreements(panels: Sequence[Panel]) -> list[str]:
    longer = [
        f"{s.label} on {panel.title} {s.fate} at its best step size, {s.rerun.text}, on "
        f"{s.rerun.lost} of {len(s.rerun.runs)} seeds when it was run again, so it has no mean. "
        "Tune it on more."
        for panel in panels
        for s in panel.series
        if s.rerun and s.rerun.lost and not _in_both_arithmetics(s)
    ]
    return longer + [
        f"the arithmetics disagree on {s.label} on {panel.title} at step size {s.winner.text}: it "
        f"converges in {s.winner.config['arithmetic']} arithmetic, "
        f"but in {s.rerun.config['arithmetic']} arithmetic {how}."
        for panel in panels
        for s in panel.series
        if s.winner
        and s.rerun
        and _in_both_arithmetics(s)
        and (how := _disagreement(s.winner, s.rerun))
    ]


def _missing_reruns(panels: Sequence[Panel]) -> list[str]:
    """Another criterion, or an interruption, can leave a best setting without its rerun."""
    missing = [f"{s.label} on {p.title}" for p in panels for s in p.series if s.lacks_rerun]
    if not missing:
        return []
    return [
        f"these have no rerun at their best setting, and are shown as they were tuned: "
        f"{'; '.join(missing)}. Run the study again, with this criterion and `tune`."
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
        + ["-" if s.lost else shown(s.final("grad_norm_sq"), ends=False) for s in (tuned, rerun)]
        + [_disagreement(tuned, rerun) or ("agree" if _length(tuned) == _length(rerun) else "-")]
        for panel, series, tuned, rerun in pairs
    ]
    first = " or ".join(dict.fromkeys(tuned.config["arithmetic"] for _, _, tuned, _ in pairs))
    second, kind = pairs[0][3].config["arithmetic"], pairs[0][3].kind_of_mean("grad_norm_sq")
    return [
        "## The best settings in both arithmetics",
        f"Step sizes were tuned in {first} arithmetic. The curves and the other tables show the "
        f"best settings run again in {second} arithmetic. Here is the {kind} mean of the final "
        f"grad_norm_sq in each. They agree if both end within {_DECADES_APART:g} decades, or "
        "below the rounding floor.",
        markdown_table(["Data", "Method", "Step size", first, second, "Convergence"], rows),
    ]


def about_metrics(panels: Sequence[Panel], options: Options) -> list[str]:
    table = Table.of(panels)
    present = [*table.metrics, *OF_EACH_EPOCH]
    if any(row.series.config["inner_every"] for row in table.rows):
        present += DIRECTION_METRICS

    def cause(metric: str) -> str:
        if metric not in METRICS:
            return f"which would be a measure or a method's diagnostic.{suggest(metric, present)}"
        if metric.startswith("test_"):
            return f"which needs held-out rows: see {key_name('dataset.test_fraction')}."
        return "which needs a known optimum."

    keyed = [*(options.ylim or ()), *(options.ylabels or ())]
    named = [*(options.metrics or ()), *(m for m in keyed if m not in METRICS)]
    named += [options.target_metric] if table.target else []
    named += [m for m in [options.ranked_metric] if m and m not in X_AXES]
    found = [
        f"no run has {m}, {cause(m)} It is left out."
        for m in dict.fromkeys(named)
        if m not in present
    ]
    for metric in table.columns(options.metrics):
        having = {row.panel for row in table.rows if metric in row.finals}
        lacking = [
            r for r in table.rows if r.panel in having and r.finals and metric not in r.finals
        ]
        if names := dict.fromkeys(row.series.label for row in lacking):
            found.append(f"{metric} is not logged by {'; '.join(names)}, so no curve is drawn.")
    return found
