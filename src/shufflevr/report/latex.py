"""summary.tex and cost.tex, as booktabs tables."""

import math
import re
import textwrap
import unicodedata
from functools import partial

from shufflevr.report import typeset
from shufflevr.report.tables import cost_text
from shufflevr.study.costs import Costs, value_text
from shufflevr.study.options import Options
from shufflevr.study.panels import Panel
from shufflevr.study.places import grouped
from shufflevr.study.rows import Row, Table

_HEADS = {
    "grad_norm_sq": r"$\|\nabla P(w)\|^2$",
    "loss_residual": r"$P(w) - P_*$",
    "distance_sq": r"$\|w - w_*\|^2$",
    "loss": r"$P(w)$",
    "test_loss": "Test loss",
    "test_accuracy": "Test accuracy",
}
_ACCURACIES = (1e-16, 1e-12, 1e-8, 1e-6, 1e-4, 1e-2)
_ESCAPES = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After \\ or a rule, these would be read as its options.
    "[": "{[}",
    "*": "{*}",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")
_CAPITALS = ("gamma", "delta", "theta", "lambda", "xi", "pi", "sigma", "phi", "psi", "omega")


def _character(sign: str) -> str:
    """pdflatex stops at a character that its fonts lack, so none but ASCII is written."""
    if sign.isascii():
        return _ESCAPES.get(sign, sign if sign.isprintable() else " ")
    letter, *marks = list(unicodedata.normalize("NFD", sign))
    if letter.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    if greek := _GREEK.fullmatch(unicodedata.name(sign, "")):
        name = greek[2].lower().replace("lamda", "lambda")
        if greek[1] == "CAPITAL" and name in _CAPITALS:
            return f"$\\{name.title()}$"
        if greek[1] == "SMALL" and "\u03b1" <= sign <= "\u03c9" and name != "omicron":
            return f"$\\{name}$"
    return f"{{[}}U+{ord(sign):04X}]"


def escape(text: str, *, math: bool = False) -> str:
    parts = re.split(r"(\$[^$]+\$)", text) if math else [text]
    return "".join(
        part if k % 2 else "".join(map(_character, part)) for k, part in enumerate(parts)
    )


def _number(row: Row, metric: str) -> str:
    value = row.finals.get(metric)
    if value is None or not math.isfinite(value.mean):
        return "--"
    if metric in row.panel.linear:
        half = (value.high - value.low) / 2
        return f"${value.mean:.4f}$" if math.isnan(half) else f"${value.mean:.4f} \\pm {half:.4f}$"
    if row.series.best and row.series.best.is_on_the_floor and metric in _HEADS:
        return "at the floor"
    mantissa, exponent = f"{value.mean:.1e}".split("e")
    text, factor = f"${mantissa} \\times 10^{{{int(exponent)}}}$", value.high / value.mean
    if not math.isfinite(factor):
        return text
    spread = f"{factor:.2f}" if factor < 10 else f"{factor:.2g}"
    return f"{text} ($\\times\\!/\\!\\div$ {typeset.expression(spread)})"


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
        known = [cost for cost in costs if cost is not None]
        if 2 * sum(map(math.isfinite, known)) >= len(known):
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

    def text(self) -> str:
        notes = [
            self._across(f"\\footnotesize {m} {escape(note)}") for note, m in self._notes.items()
        ]
        return "\n".join([*self._lines, r"\bottomrule", *notes, r"\end{tabular}", ""])


def summary_tex(table: Table, options: Options) -> str:
    metrics, (head, costs) = table.columns(options.metrics), _leading_column(table)
    comment = (
        "At each method's best setting: the mean passes to an accuracy, or the budget in which it "
        "was missed, and the final values. Those are geometric means over seeds with the factor "
        "that gives their 95% interval, or plain means with half that interval. At the floor, "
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
    return tabular.text()


def cost_tex(costs: Costs, options: Options) -> str:
    """A block for each problem, a row for each method, and a column for each value of the key."""
    what = (
        "Mean passes to the target, or the budget in which it was missed"
        if costs.target
        else f"The final {costs.metric}"
    )
    width = max(len(block.values) for block in costs.blocks)
    tabular = _Tabular(f"{what}, with each method tuned at each value.", "l" + "r" * width, options)
    head = (
        _leading_column(costs.table)[0]
        if costs.target
        else _HEADS.get(costs.metric) or escape(costs.metric)
    )
    tabular.add(f"\\multicolumn{{{width + 1}}}{{c}}{{{head}}}")
    for block in costs.blocks:
        tabular.begin(block.panel)
        heads = [typeset.step(value_text(value), escape) for value in block.values]
        tabular.add(r"$\kappa$" if costs.key == "kappa" else escape(costs.key), *heads)
        for line in block.lines:
            cells = []
            for row in map(line.rows.get, block.values):
                if row is None:
                    cells.append("")
                elif row.series.best is None:
                    cells.append(row.series.fate + tabular.marks(row))
                else:
                    value = (
                        _passes(row.passes, row.budget)
                        if costs.target
                        else _number(row, costs.metric)
                    )
                    cells.append(value + tabular.marks(row))
            tabular.add(escape(line.label, math=options.math), *cells)
    return tabular.text()
