"""Every method's measured cost beside its theoretical complexity."""

from collections.abc import Sequence
from pathlib import Path

from shufflevr.report import layout, style
from shufflevr.report.curves import draw_panel, title_with_divergence
from shufflevr.report.options import Options
from shufflevr.report.panels import Panel, Series
from shufflevr.report.tables import best_text, escape, markdown_table, shown

_TARGET = 1e-10
# Gradient evaluations for a strongly convex P, per factor log(1/eps), and memory. All but GD's
# are from the paper's Table 1, which has no row for the methods that are missing here.
_THEORY = {
    "gd": ("nκ", "d"),
    "iag": ("nκ²", "nd"),
    "diag": ("nκ", "nd"),
    "piag": ("nκ", "nd"),
    "saga": ("nκ²", "nd"),
    "avrg": ("nκ²", "d"),
    "prox_dfinito": ("nκ", "nd"),
    "rr_svrg": ("nκ^1.5; nκ for large n", "d"),
    "nfg_svrg": ("nκ", "d"),
    "shuffled_sarah": ("nκ + n²δ/μ", "d"),
    "nfg_sarah": ("nκ", "d"),
    "adj_sarah": ("nκ", "d"),
}


def _row(series: Series) -> list[str]:
    best, config = series.best, series.config
    theory = ("-", "-") if config["sampler"] == "iid" else _THEORY.get(config["algo"], ("-", "-"))
    if best is None:
        return [series.label, "none", *["-"] * 5, *theory]
    peak = best.result.get("peak_bytes")
    return [
        series.label,
        best_text(series),
        shown(best.cost("grad_evals", _TARGET), ".2e", ends=False),
        shown(best.cost("seconds", _TARGET), ".3f", ends=False),
        best.timing,
        shown(best.final("grad_norm_sq"), ".0e", ends=False),
        "-" if peak is None else f"{peak / 1e6:.1f}",
        *theory,
    ]


@style.styled()
def sections(panels: Sequence[Panel], folder: Path, options: Options) -> list[str]:
    figure, axes = layout.grid(1, len(panels))
    figure.set_size_inches(5 * len(panels), 5)
    header = ["Method", "Step", f"Evaluations to {_TARGET:g}", f"Seconds to {_TARGET:g}"]
    header += [
        "Timed on",
        "Final grad_norm_sq",
        "Memory, MB",
        "Theory: evaluations",
        "Theory: memory",
    ]
    tables = []
    for cell, panel in zip(axes[0], panels, strict=True):
        draw_panel(cell, panel, "grad_norm_sq", panels, options.changed(x="grad_evals"))
        # An epoch costs some methods three times what it costs others: show the common budget.
        if ends := [s.best.final("grad_evals").mean for s in panel.series if s.best]:
            cell.set_xlim(0, min(ends))
        title_with_divergence(cell, panel, options)
        tables += [f"### {escape(panel.title)}", markdown_table(header, map(_row, panel.series))]
    layout.shared_legend(figure)
    return [
        "## All methods",
        style.publish(figure, folder, "table1"),
        *tables,
        "A dash under evaluations means that some seed did not get there. Memory is the peak that "
        "the method allocates in its first epoch, without the data. Theory is per factor "
        "log(1/eps), for a strongly convex problem.",
    ]
