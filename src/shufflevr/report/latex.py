"""summary.tex and cost.tex, as booktabs tables."""

import math
import re
import textwrap
from functools import partial

from shufflevr.report import averaging, cost_tables, typeset
from shufflevr.report.latex_text import escape
from shufflevr.report.tables import cost_text, number_format
from shufflevr.study.costs import Costs, value_text
from shufflevr.study.grid_positions import grouped
from shufflevr.study.options import Options
from shufflevr.study.panels import Panel
from shufflevr.study.rows import Row, Table
from shufflevr.study.statistics import kind_of_mean, spans_decades

_HEADS = {
    "grad_norm_sq": r"$\|\nabla P(w)\|^2$",
    "loss_residual": r"$P(w) - P_*$",
    "distance_sq": r"$\|w - w_*\|^2$",
    "loss": r"$P(w)$",
    "test_loss": "Test loss",
    "test_accuracy": "Test accuracy",
}
_TIMES_OR_OVER = r"$\times\!/\!\div$"
_LONGEST_NOTE = 90
_ACCURACIES = (1e-16, 1e-12, 1e-8, 1e-6, 1e-4, 1e-2)


def _number(row: Row, metric: str) -> str:
    value, best = row.finals.get(metric), row.series.best
    if best is None or value is None or not math.isfinite(value.mean):
        return "--"
    if value.mean != 0 and best.is_on_the_floor and spans_decades(metric):
        return "at the floor"
    text = _typeset(value.mean, number_format(metric))
    if not math.isfinite(value.high):
        return f"${text}$"
    if best.kind_of_mean(metric) == "arithmetic":
        half = max(value.high - value.mean, value.mean - value.low)  # one end may be cut off
        mantissa, times, exponent = text.partition(" \\times 10^")
        if exponent:  # one power of ten serves both
            power = 10.0 ** int(exponent.strip("{}"))
            return f"$({mantissa} \\pm {half / power:.2g}){times}{exponent}$"
        return f"${text} \\pm {_typeset(half, number_format(metric))}$"
    factor = value.high / value.mean
    spread = f"{factor:.2f}" if factor < 10 else f"{factor:.2g}"
    return f"${text}$ ({_TIMES_OR_OVER} {typeset.expression(spread)})"


def _typeset(number: float, form: str) -> str:
    mantissa, _, exponent = f"{number:{form}}".partition("e")
    if number == 0 and exponent:
        return "0"
    return f"{mantissa} \\times 10^{{{int(exponent)}}}" if exponent else mantissa


def _how_averaged(table: Table, metrics: list[str], options: Options) -> list[str]:
    """Return a line for each kind of mean in the table's cells."""
    if all(row.seeds <= 1 for row in table.rows):
        return []
    kinds = {kind_of_mean(metric, options.mean) for metric in metrics}
    signs = {"geometric": _TIMES_OR_OVER, "arithmetic": r"$\pm$"}
    return [
        f"{sign}: the {kind} mean over seeds, and its 95\\% interval"
        for kind, sign in signs.items()
        if kind in kinds
    ]


def _passes(passes: float | None, budget: float | None) -> str:
    return (
        "--"
        if passes is None
        else re.sub(r"\d\S*", lambda m: typeset.expression(m[0]) or m[0], cost_text(passes, budget))
    )


def _target_head(metric: str, value: float | None) -> str:
    bound = "its target" if value is None else typeset.expression(f"{value:g}")
    return f"Passes to {_HEADS.get(metric) or escape(metric)} $\\le$ {bound}"


def _leading_column(table: Table) -> tuple[str, list[str]]:
    """Without a target, take the finest accuracy that half of the rows reach."""
    settings = [row.series.settings[0] for row in table.rows]
    if table.target:
        targets = {setting.target for setting in settings}
        head = _target_head(
            settings[0].options.target_metric, targets.pop() if len(targets) == 1 else None
        )
        return head, [_passes(row.passes, row.budget) for row in table.rows]
    best = [row.series.best for row in table.rows]
    for accuracy in _ACCURACIES:
        costs = [
            each.passes(accuracy, "grad_norm_sq") if each and each.has("passes") else None
            for each in best
        ]
        present = [cost for cost in costs if cost is not None]
        if 2 * sum(map(math.isfinite, present)) >= len(present):
            break
    cells = [_passes(cost, row.budget) for cost, row in zip(costs, table.rows, strict=True)]
    return _target_head("grad_norm_sq", accuracy), cells


class _Tabular:
    def __init__(self, comment: str, kinds: str, options: Options) -> None:
        self._width, self._options = len(kinds), options
        self._notes: dict[str, str] = {}
        edge = "A dagger marks a step at the edge of its grid."
        text = f"Needs \\usepackage{{booktabs}}. {comment} {edge}"
        self._lines = [f"% {line}" for line in textwrap.wrap(text, 90)]
        self._lines += [f"\\begin{{tabular}}{{{kinds}}}", r"\toprule"]

    def _across(self, text: str) -> str:
        return f"\\multicolumn{{{self._width}}}{{l}}{{{text}}} \\\\"

    def add(self, *cells: str) -> None:
        self._lines.append(" & ".join(cells) + r" \\")

    def begin(self, panel: Panel) -> None:
        own_text = partial(escape, math=self._options.math and panel.retitled)
        self._lines.append(r"\midrule")
        if panel.title:
            self._lines.append(self._across(f"\\emph{{{typeset.title(panel.title, own_text)}}}"))

    def marks(self, row: Row) -> str:
        edge = r"${}^\dagger$" if row.series.best_at_edge else ""
        mark = f"${{}}^{{\\ddagger {len(self._notes) + 1}}}$"
        return edge + (self._notes.setdefault(row.note, mark) if row.note else "")

    def text(self, legend: list[str]) -> str:
        lines = []
        for note, mark in self._notes.items():  # one long line would widen the table
            first, *rest = map(escape, textwrap.wrap(note, _LONGEST_NOTE))
            lines += [f"{mark} {first}", *rest]
        notes = [self._across(f"\\footnotesize {line}") for line in (*lines, *legend)]
        return "\n".join([*self._lines, r"\bottomrule", *notes, r"\end{tabular}", ""])


def summary_tex(table: Table, options: Options) -> str:
    metrics, (head, costs) = table.columns(options.metrics), _leading_column(table)
    comment = (
        "At each method's best setting: the mean passes to an accuracy, or the budget in which it "
        "was missed, and the final values. Intervals are Student's t. At the floor, "
        "rounding has stopped a run, and its value says nothing of its method."
    )
    tabular = _Tabular(comment, "ll" + "r" * (1 + len(metrics)), options)
    tabular.add("Method", "Step", head, *(_HEADS.get(m) or escape(m) for m in metrics))
    for panel, pairs in grouped(zip(table.rows, costs, strict=True), lambda p: p[0].panel).items():
        tabular.begin(panel)
        for row, cost in pairs:
            step = typeset.step(row.setting, escape) if row.setting else row.series.fate
            label = escape(row.series.label, math=options.math)
            tabular.add(label, step + tabular.marks(row), cost, *(_number(row, m) for m in metrics))
    legend = _how_averaged(table, metrics, options)
    return tabular.text([*legend, averaging.COSTS] if legend else [])


def cost_tex(costs: Costs, options: Options) -> str:
    """Return the table of costs: a block per problem, a row per method, a column per value."""
    what = (
        "Mean passes to the target, or the budget in which it was missed"
        if costs.target
        else f"The final {costs.metric}"
    )
    most_values = max(len(block.values) for block in costs.blocks)
    width = most_values + 1 if options.fit else most_values
    tabular = _Tabular(f"{what}, with each method tuned at each value.", "l" + "r" * width, options)
    head = (
        _leading_column(costs.table)[0]
        if costs.target
        else _HEADS.get(costs.metric) or escape(costs.metric)
    )
    tabular.add(f"\\multicolumn{{{width + 1}}}{{c}}{{{head}}}")

    def cell(row: Row | None) -> str:
        if row is None:
            return ""
        if row.series.best is None:
            return row.series.fate + tabular.marks(row)
        value = _passes(row.passes, row.budget) if costs.target else _number(row, costs.metric)
        return value + tabular.marks(row)

    for block in costs.blocks:
        tabular.begin(block.panel)
        heads = [typeset.step(value_text(value), escape) for value in block.values]
        padding = [""] * (most_values - len(heads))
        heads += [*padding, "Slope"] if options.fit else []
        tabular.add(r"$\kappa$" if costs.key == "kappa" else escape(costs.key), *heads)
        for line in block.lines:
            cells = [cell(line.rows.get(value)) for value in block.values]
            if options.fit:
                cells += [*padding, escape(cost_tables.slope_text(line)).replace("-", "$-$")]
            tabular.add(escape(line.label, math=options.math), *cells)
    legend = _how_averaged(costs.table, [costs.metric], options)
    if legend and costs.target:
        legend = [averaging.COSTS]
    return tabular.text([*legend, escape(cost_tables.SLOPES)] if options.fit else legend)
