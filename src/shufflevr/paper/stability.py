"""The final error over the step size and lambda, for each method."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from shufflevr.report.figures import layout, style
from shufflevr.report.figures.curves import how_averaged
from shufflevr.report.tables import escape, markdown_table
from shufflevr.study.grid_positions import grouped
from shufflevr.study.options import Options
from shufflevr.study.panels import Panel, Setting
from shufflevr.study.statistics import decades


@style.styled()
def sections(panels: Sequence[Panel], folder: Path, options: Options) -> list[str]:
    parts = ["## Stability"]
    by_data = grouped(panels, lambda panel: panel.record.data_hash)
    for page, same_data in enumerate(by_data.values(), start=1):
        name = "stability" if page == 1 else f"stability_page{page}"
        parts += _one_data_set(same_data, folder, name, options)
    return parts


def _one_data_set(panels: Sequence[Panel], folder: Path, name: str, options: Options) -> list[str]:
    cells: dict[str, dict[tuple[float, float], Setting]] = {}
    for panel in panels:
        for series in sorted(panel.series, key=lambda series: series.config["compiled"]):
            lam = panel.record.lam or 0.0
            cells.setdefault(series.label, {}).update({(lam, s.lr): s for s in series.settings})
    lams, steps = (
        sorted({key[axis] for found in cells.values() for key in found}) for axis in (0, 1)
    )
    ends = [s for found in cells.values() for s in found.values() if not s.lost]
    lowest = min((decades(s.final("grad_norm_sq").mean, s.floor) for s in ends), default=-26)
    columns = 2 if len(cells) == 4 else min(3, len(cells))
    figure, axes = layout.grid(math.ceil(len(cells) / columns), columns, sharey=True)
    for unused in axes.flat[len(cells) :]:
        unused.set_axis_off()
    for cell, (label, found) in zip(axes.flat, cells.items(), strict=False):
        errors = np.full((len(lams), len(steps)), np.nan)
        for (lam, lr), setting in found.items():
            row, column = lams.index(lam), steps.index(lr)
            if setting.lost:
                cell.plot(column, row, "x", color="black", markersize=5)
            else:
                errors[row, column] = decades(setting.final("grad_norm_sq").mean, setting.floor)
                style.mark_rounding(cell, column, row, setting.rounding)
        image = cell.imshow(
            errors, origin="lower", aspect="auto", cmap="cividis", vmin=lowest, vmax=0
        )
        cell.set_xticks(range(len(steps)), [f"{lr:g}" for lr in steps], rotation=90)
        cell.set_yticks(range(len(lams)), [f"{lam:g}" for lam in lams])
        cell.set(title=style.literal(label), xlabel=f"{style.STEP}  (a cross: diverged)")
        cell.grid(False)
    for cell in axes[:, 0]:
        cell.set_ylabel(r"$\lambda$")
    caption = style.caption("grad_norm_sq", options, [panel.record for panel in panels])
    figure.colorbar(image, ax=axes, label=rf"$\log_{{10}}$ final {caption}")
    layout.shared_legend(figure, how_averaged(ends, ["grad_norm_sq"], options.changed(band="none")))

    def failures(found: dict[tuple[float, float], Setting], lam: float) -> str:
        failed = [lr for lr in steps if (lam, lr) in found and found[lam, lr].lost]
        return " ".join(f"{lr:g}" for lr in failed) or "none"

    rows = [[f"{lam:g}", *(failures(found, lam) for found in cells.values())] for lam in lams]
    return [
        style.publish(figure, folder, name),
        f"The step sizes at which some seed diverged on {escape(panels[0].record.dataset)}:",
        markdown_table(["lambda", *map(escape, cells)], rows),
    ]
