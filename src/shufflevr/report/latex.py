"""summary.tex and cost.tex, as booktabs tables."""

import math
import re
import textwrap
from functools import partial

from shufflevr.report import averaging, cost_tables, typeset
from shufflevr.report.latex_text import escape
from shufflevr.report.tables import AT_THE_FLOOR, cost_text, number_format
from shufflevr.study.costs import Costs, value_text
from shufflevr.study.grid_positions import grouped
from shufflevr.study.options import Options
from shufflevr.study.panels import Panel
from shufflevr.study.ranking import Ranking, rankings
from shufflevr.study.rows import Row, Table
from shufflevr.study.statistics import kind_of_mean

_TIMES_OR_OVER = r"$\times\!/\!\div$"
_LONGEST_NOTE = 90


def _number(row: Row, metric: str) -> str:
    value, best = row.finals.get(metric), row.series.best
    if best is None or value is None or not math.isfinite(value.mean):
        return "--"
    if best.is_at_the_floor(metric):
        return AT_THE_FLOOR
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


def _head(table: Table, metric: str) -> str:
    return typeset.CAPTIONS.get(table.name(metric)) or escape(table.name(metric))


def _cost_head(table: Table, metric: str, accuracy: float | None, unit: str = "passes") -> str:
    bound = "its target" if accuracy is None else typeset.expression(f"{accuracy:g}")
    return f"{escape(unit).capitalize()} to {_head(table, metric)} $\\le$ {bound}"


def _target_head(table: Table) -> str:
    settings = [row.series.settings[0] for row in table.rows]
    targets = {setting.target for setting in settings}
    target = targets.pop() if len(targets) == 1 else None
    return _cost_head(table, settings[0].options.target_metric, target)


def _cost_cells(table: Table) -> dict[Row, tuple[str, str]]:
    """Return each row's heading and cell of passes: to its target, or else as it is ranked."""
    if table.target:
        return {row: (_target_head(table), _passes(row.passes, row.budget)) for row in table.rows}

    def cell(ranking: Ranking, row: Row) -> tuple[str, str]:
        best, accuracy = row.series.best, ranking.accuracy
        passes = best.passes(accuracy, ranking.metric) if best and best.has("passes") else None
        return _cost_head(table, ranking.metric, accuracy), _passes(passes, row.budget)

    ranked = (each for each in rankings(table) if each.accuracy is not None)
    return {row: cell(each, row) for each in ranked for row, _ in each.entries}


class _Tabular:
    def __init__(self, comment: str, kinds: str, options: Options) -> None:
        self._width, self._options = len(kinds), options
        self._notes: dict[str, str] = {}
        edge = "A dagger marks a tuned value at the edge of its grid."
        text = f"Needs \\usepackage{{booktabs}}. {comment} {edge}"
        self._lines = [f"% {line}" for line in textwrap.wrap(text, 90)]
        self._lines += [f"\\begin{{tabular}}{{{kinds}}}", r"\toprule"]

    def _across(self, text: str) -> str:
        return f"\\multicolumn{{{self._width}}}{{l}}{{{text}}} \\\\"

    def add(self, *cells: str) -> None:
        self._lines.append(" & ".join(cells) + r" \\")

    def begin(self, panel: Panel, remark: str = "") -> None:
        own_text = partial(escape, math=self._options.math and panel.retitled)
        self._lines.append(r"\midrule")
        if panel.title:
            title = f"\\emph{{{typeset.title(panel.title, own_text)}}}"
            self._lines.append(self._across(f"{title} ({remark})" if remark else title))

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
    metrics, costs = table.columns(options.metrics), _cost_cells(table)
    heads = list(dict.fromkeys(head for head, _ in costs.values()))
    comment = (
        "Passes are means, or the budget in which an accuracy was missed. Intervals are Student's "
        "t. At the floor, rounding has stopped a run, and its value says nothing of its method."
    )
    tabular = _Tabular(comment, "ll" + "r" * (bool(costs) + len(metrics)), options)
    first = heads if len(heads) <= 1 else ["Passes"]
    tabular.add("Method", "Step size", *first, *(_head(table, metric) for metric in metrics))
    blocks = grouped(table.rows, lambda row: (row.panel, costs.get(row, ("", ""))[0]))
    for (panel, head), rows in blocks.items():
        tabular.begin(panel, head if len(heads) > 1 else "")
        for row in rows:
            step = typeset.step(row.setting, escape) if row.setting else row.series.fate
            cells = [escape(row.series.label, math=options.math), step + tabular.marks(row)]
            cells += [costs.get(row, ("", "--"))[1]] if costs else []
            tabular.add(*cells, *(_number(row, metric) for metric in metrics))
    legend = _how_averaged(table, metrics, options)
    return tabular.text([escape(table.tuning), *legend, *([averaging.COSTS] if legend else [])])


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
    head = _target_head(costs.table) if costs.target else _head(costs.table, costs.metric)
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
    legend += [escape(cost_tables.SLOPES)] if options.fit else []
    return tabular.text([escape(costs.table.tuning), *legend])
