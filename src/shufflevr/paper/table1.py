"""Every method's measured cost beside its theoretical complexity."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from shufflevr.report import averaging
from shufflevr.report.figures import layout, style
from shufflevr.report.figures.curves import draw_panel, how_averaged, title_with_divergence
from shufflevr.report.tables import best_text, escape, markdown_table, shown
from shufflevr.study.grid_positions import grouped
from shufflevr.study.options import Options
from shufflevr.study.panels import Panel, Series
from shufflevr.study.rows import Row, Table

_TARGET = 1e-10
_LEGEND_INCHES = 2.3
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


_FAMILIES = {
    "without variance reduction": ("gd", "sgd", "sgd_momentum", "smg", "nasg", "adam", "grab"),
    "with a table": ("iag", "diag", "piag", "saga", "prox_dfinito"),
    "SVRG and its variants": ("rr_svrg", "avrg", "nfg_svrg", "l_svrg", "l_katyusha", "svrg_bb"),
    "SARAH and its variants": (
        *("adj_sarah", "adj_sarah_capped", "rr_sarah", "shuffled_sarah", "nfg_sarah", "isarah"),
        *("sarah_plus", "page"),
    ),
}


def _family(series: Series) -> str:
    algo = series.config["algo"]
    return next((name for name, members in _FAMILIES.items() if algo in members), "other methods")


def _figure(panels: Sequence[Panel], options: Options) -> Figure:
    """Draw a row for each family, with its own legend, and a column for each problem."""
    every = [series for panel in panels for series in panel.series]
    families = grouped(every, _family)
    figure, axes = layout.grid(len(families), len(panels))
    figure.set_figwidth(figure.get_figwidth() + _LEGEND_INCHES)
    options = options.changed(x="grad_evals")
    for row, (family, members) in zip(axes, families.items(), strict=True):
        for cell, panel in zip(row, panels, strict=True):
            own = [series for series in panel.series if series in members]
            if not own:
                cell.set_axis_off()
                continue
            part = Panel(f"{panel.title}: {family}", own)
            draw_panel(cell, part, "grad_norm_sq", panels, options)
            title_with_divergence(cell, part, options)
            # An epoch costs some methods three times what it costs others: show the common budget.
            if ends := [
                s.best.finals("grad_evals").mean()
                for s in panel.series
                if s.best and s.best.has("grad_evals")
            ]:
                cell.set_xlim(0, min(ends))
        row[-1].legend(loc="center left", bbox_to_anchor=(1, 0.5))
    averaged = how_averaged([s.best for s in every if s.best], ["grad_norm_sq"], options)
    figure.supxlabel(averaged, fontsize="small")
    return figure


def _cells(row: Row) -> list[str]:
    series = row.series
    best, config = series.best, series.config
    theory = ("-", "-") if config["sampler"] == "iid" else _THEORY.get(config["algo"], ("-", "-"))
    if best is None:
        return [series.label, best_text(row), *["-"] * 5, *theory]
    peak = best.record.peak_bytes
    return [
        series.label,
        best_text(row),
        shown(best.cost("grad_evals", _TARGET), ".2e", ends=False),
        shown(best.cost("seconds", _TARGET), ".3f", ends=False),
        best.timing,
        shown(best.final("grad_norm_sq"), ".0e", ends=False),
        "-" if peak is None else f"{peak / 1e6:.1f}",
        *theory,
    ]


@style.styled()
def sections(panels: Sequence[Panel], folder: Path, options: Options) -> list[str]:
    header = ["Method", "Step", f"Evaluations to {_TARGET:g}", f"Seconds to {_TARGET:g}"]
    header += [
        "Timed on",
        "Final grad_norm_sq",
        "Memory, MB",
        "Theory: evaluations",
        "Theory: memory",
    ]
    tables = []
    for panel in panels:
        lines = map(_cells, Table.of([panel]).rows)
        tables += [f"### {escape(panel.title)}", markdown_table(header, lines)]
    return [
        "## All methods",
        style.publish(_figure(panels, options), folder, "table1"),
        *tables,
        f"{averaging.COSTS}. Final values: {averaging.means(['grad_norm_sq'], options.mean)}.",
        "A dash under evaluations means that some seed did not get there. Memory is the peak that "
        "the method allocates in its first epoch, without the data. Theory is per factor "
        "log(1/eps), for a strongly convex problem.",
    ]
