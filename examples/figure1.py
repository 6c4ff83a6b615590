"""The README's picture: the paper's three methods, in plain float64 and with arithmetic=ideal.

It runs both sweeps, or reuses their finished runs. Any arguments are passed on to them.
"""

import subprocess
import sys

import numpy as np
from matplotlib.figure import Figure

import shufflevr

# By title: each sweep's folder, and its arithmetic.
SWEEPS = {
    "plain float64": ("multirun_sweeps/figure1", "fast"),
    "no rounding floor": ("multirun_sweeps/figure1_ideal", "ideal"),
}
LOOKS = {
    "Adj_RR_SARAH": {"color": "#D55E00", "linestyle": "-"},
    "RR_SARAH": {"color": "#0072B2", "linestyle": "--"},
    "RR_SVRG": {"color": "#009E73", "linestyle": "-."},
}
STAR = {
    "marker": "*",
    "markersize": 12,
    "color": "black",
    "markerfacecolor": "gold",
    "linestyle": "",
}


def run_sweeps(overrides):
    command = [sys.executable, "-c", "from shufflevr.cli.commands import train; train()"]
    for folder, arithmetic in SWEEPS.values():
        keys = ["experiment=figure1", f"arithmetic={arithmetic}", f"hydra.sweep.dir={folder}"]
        subprocess.run([*command, "-m", *keys, *overrides], check=True)


def draw_panel(axes, runs):
    """Draw each method's geometric mean over seeds, with the range of its seeds around it."""
    for label, own in runs.groupby("label"):
        decades = np.log10(own.grad_norm_sq).groupby(own.epoch)
        mean = decades.mean()
        axes.plot(mean.index, mean, label=label, **LOOKS[label])
        shade = {"color": LOOKS[label]["color"], "alpha": 0.2, "linewidth": 0}
        axes.fill_between(mean.index, decades.min(), decades.max(), **shade)
        if (own.rounding_check == "rescued").any():
            middle, why = len(mean) // 2, "converges only\nthanks to rounding"
            axes.plot(mean.index[middle], mean.iloc[middle], label=why, **STAR)
            axes.legend(handles=axes.lines[-1:], frameon=False)
    axes.yaxis.set_major_formatter(lambda power, _: f"$10^{{{power:.0f}}}$")
    axes.margins(x=0.01)
    axes.grid(color="0.9")


def draw():
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    tables = {title: shufflevr.load(folder).query("best") for title, (folder, _) in SWEEPS.items()}
    datasets = tables["plain float64"].dataset.unique()
    grid = figure.subplots(len(tables), len(datasets), sharex=True, squeeze=False)
    for row, (title, best) in zip(grid, tables.items(), strict=True):
        for axes, dataset in zip(row, datasets, strict=True):
            draw_panel(axes, best[best.dataset == dataset])
            axes.set_title(f"{dataset}, {title}", fontsize=10)
        row[0].set_ylabel(r"$\|\nabla P(w)\|^2$")
    for axes in grid[-1]:
        axes.set_xlabel("Epochs")
    grid[0, 0].legend(frameon=False)
    figure.supxlabel("Geometric means over seeds; bands: their range", fontsize=9)
    return figure


if __name__ == "__main__":
    run_sweeps(sys.argv[1:])
    draw().savefig("figure1.png", dpi=150)
    print("figure1.png")
