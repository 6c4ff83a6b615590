"""summary.tex: the final values as a booktabs table."""

import math
import re
import unicodedata
from functools import partial

from shufflevr.report import typeset
from shufflevr.report.options import Options
from shufflevr.report.places import grouped
from shufflevr.report.rows import Row, Table

_HEADS = {
    "grad_norm_sq": r"$\|\nabla P(w)\|^2$",
    "loss_residual": r"$P(w) - P_*$",
    "distance_sq": r"$\|w - w_*\|^2$",
    "loss": r"$P(w)$",
    "test_loss": "Test loss",
    "test_accuracy": "Test accuracy",
}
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
    mantissa, exponent = f"{value.mean:.1e}".split("e")
    text, factor = f"${mantissa} \\times 10^{{{int(exponent)}}}$", value.high / value.mean
    if not math.isfinite(factor):
        return text
    spread = f"{factor:.2f}" if factor < 10 else f"{factor:.2g}"
    return f"{text} ($\\times\\!/\\!\\div$ {typeset.expression(spread)})"


def summary_tex(table: Table, options: Options) -> str:
    metrics = table.columns(options.metrics)
    notes: list[str] = []
    lines = [
        "% Needs \\usepackage{booktabs}. Final values at each method's best setting: geometric",
        "% means over seeds with the factor that gives their 95% interval, or plain means with",
        "% half that interval. A dagger marks a step at the edge of its grid.",
        f"\\begin{{tabular}}{{ll{'r' * len(metrics)}}}",
        r"\toprule",
        " & ".join(["Method", "Step", *(_HEADS.get(m) or escape(m) for m in metrics)]) + r" \\",
    ]

    def across(text: str) -> str:
        return f"\\multicolumn{{{2 + len(metrics)}}}{{l}}{{{text}}} \\\\"

    for panel, rows in grouped(table.rows, lambda row: row.panel).items():
        own_text = partial(escape, math=options.math and panel.retitled)
        lines += [r"\midrule", across(f"\\emph{{{typeset.title(panel.title, own_text)}}}")]
        for row in rows:
            step = typeset.step(row.setting, escape) if row.setting else row.series.fate
            step += r"${}^\dagger$" if row.series.best_at_edge else ""
            if row.note:
                mark = f"${{}}^{{\\ddagger {len(notes) + 1}}}$"
                notes.append(across(f"\\footnotesize {mark} {escape(row.note)}"))
                step += mark
            cells = [escape(row.series.label, math=options.math), step]
            lines.append(" & ".join(cells + [_number(row, m) for m in metrics]) + r" \\")
    return "\n".join([*lines, r"\bottomrule", *notes, r"\end{tabular}", ""])
