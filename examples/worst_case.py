"""The descent that one epoch guarantees, against the step size: python examples/worst_case.py

The problem is P = (f_1 + ... + f_n) / n, for any 1-smooth f_i, either convex or not.
For each method and step eta = c/n, this computes the largest D for which

    P(w_end) <= P(w_0) - D |grad P(w_0)|^2

holds on all of them. The paper's lemma gives D = eta (n + 1) (1 - c^2) / 2 for c <= 1/2.
"""

import numpy as np
from matplotlib.figure import Figure

from shufflevr import theory

METHODS = {
    "adj_sarah": ("Adjusted SARAH (the paper's)", "#D55E00", "o-"),
    "rr_sarah": ("Plain SARAH", "#0072B2", "s--"),
    "rr_svrg": ("SVRG", "#009E73", "^-."),
    "adj_sarah_capped": ("Capped SARAH (ours)", "#CC79A7", "D:"),
}


def draw(n=8, steps=(0.05, 0.25, 0.5, 0.625, 0.75, 0.875, 1, 1.25, 1.5, 1.75, 2)):
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    for axes, convex in zip(figure.subplots(1, 2, sharey=True), (True, False), strict=True):
        for name, (label, colour, line) in METHODS.items():
            descents = [theory.worst_case(name, n, c / n, convex=convex).descent for c in steps]
            axes.plot(steps, descents, line, color=colour, label=label, markersize=4, mfc="none")
            print(name, "convex" if convex else "non-convex", np.round(descents, 4))
        c = np.linspace(0, 0.5)
        axes.plot(c, c / n * (n + 1) * (1 - c**2) / 2, "k", linewidth=2, label="The paper's lemma")
        axes.axhline(0, color="0.6", linewidth=0.8)
        axes.set(xlabel=r"Step size $\eta$, times $nL$", ylim=(-0.25, 0.55))
        axes.set_title(f"{'Convex' if convex else 'Non-convex'} components, n = {n}", fontsize=10)
    figure.axes[0].set_ylabel("Guaranteed descent")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


if __name__ == "__main__":
    draw().savefig("worst_case.png", dpi=200)
