"""Figures at a journal's size, and restyling them."""

import io
import itertools

import numpy as np
import pytest
from helpers import small_data
from made_runs import arranged, made_up
from matplotlib.text import Text

import shufflevr
from shufflevr import InputError, Logistic, solve
from shufflevr.report.figures import style
from shufflevr.report.figures.curves import best_steps_figure
from shufflevr.report.figures.steps import steps_figure
from shufflevr.report.latex import summary_tex
from shufflevr.study.options import Options
from shufflevr.study.restyle import restyled
from shufflevr.study.rows import Table

NAMES = ["Adj_RR_SARAH", "RR_SARAH", "RR_SVRG", "Heavy-ball SVRG", "Capped_RR_SARAH (our variant)"]
NAMES += ["RR_SGD", "L_Katyusha", "Prox_DFinito", "Shuffled_SARAH", "SARAH (iid, last iterate)"]


def study(panels, methods):
    """The second method diverges on every other panel."""
    rng, runs = np.random.default_rng(0), []
    steps = {"1/L": 4.0, "0.25/L": 1.0, "0.06/L": 0.24}
    for p, k, typed, seed in itertools.product(range(panels), range(methods), steps, range(2)):
        curve = np.logspace(-2, -4 - (k + 1) * (2 - abs(np.log(steps[typed]))), 41)
        keys = {"algo": {"name": f"algo{k}"}, "problem": {"lam": 10.0 ** -(5 + p % 2)}}
        status = "diverged" if k == 1 and p % 2 else "finished"
        keys |= {"step": steps[typed], "dataset": ["fashion_mnist", "w8a", "ijcnn1"][p // 2]}
        run = made_up(curve * rng.uniform(1, 3), NAMES[k], typed, seed, status, str(p // 2), **keys)
        run.history.update(grad_evals=149_247 * np.arange(41), seconds=0.00123 * np.arange(41))
        runs.append(run)
    return arranged(runs, Options())


def visible_texts(figure):
    figure.savefig(io.BytesIO(), format="raw", dpi=figure.dpi)
    texts = [text for legend in figure.legends for text in legend.findobj(Text)]
    for axes in figure.axes:
        texts += [axes.title, axes.xaxis.label, axes.yaxis.label]
        for axis in (axes.xaxis, axes.yaxis):
            low, high = axis.get_view_interval()
            ticks = [*axis.get_major_ticks(), *axis.get_minor_ticks()]
            texts += [t.label1 for t in ticks if low <= t.get_loc() <= high] + [axis.offsetText]
    return [text for text in texts if text.get_visible() and text.get_text()]


def assert_nothing_overlaps(figure):
    boxes = [(text.get_text(), text.get_window_extent()) for text in visible_texts(figure)]
    for (a, first), (b, second) in itertools.combinations(boxes, 2):
        assert not first.padded(-0.5).overlaps(second.padded(-0.5)), (a, b)
    for text, box in boxes:
        assert figure.bbox.padded(1).count_contains(box.corners()) == 4, text


@pytest.mark.slow
@pytest.mark.parametrize("width", ["column", "page"])
@pytest.mark.parametrize("panels", [1, 4, 6])
@pytest.mark.parametrize("methods", [3, 10])
def test_no_text_overlaps(width, panels, methods):
    found = study(panels, methods)
    for x in ("epochs", "grad_evals", "seconds"):
        figure = best_steps_figure(found, Options(width=width, x=x), 0)
        assert len(figure.axes) == 2 * panels and figure.get_figheight() < 10
        assert_nothing_overlaps(figure)
    with style.styled(Options(width=width)):
        assert_nothing_overlaps(steps_figure(found, Options(width=width)))


def test_each_thing_is_said_once_and_set_as_mathematics():
    panels = study(4, 3)
    figure = best_steps_figure(panels, Options(width="column", x="seconds"), 0)
    (legend,) = figure.legends
    assert [text.get_text() for text in legend.texts] == NAMES[:3] and len(figure.axes) == 8
    assert legend.get_title().get_text().endswith("\nTimed on: compiled kernel")
    titles = [" ".join(axes.get_title().split()) for axes in figure.axes if axes.get_title()]
    assert titles[2:] == [r"w8a, $\lambda=10^{-5}$", r"w8a, $\lambda=10^{-6}$ (RR_SARAH diverged)"]
    table = summary_tex(Table.of(panels), Options())
    assert r"$\lambda=10^{-5}$" in table and "$0.25/L$" in table and r"\div$" in table


def test_ten_methods_can_be_told_apart_in_grey():
    assert len({style.look(number)["marker"] for number in range(10)}) == 10


def test_another_method_takes_a_usual_methods_colour_only_if_colours_run_short():
    def colours(labels):
        return [look["color"] for look in style.looks(labels).values()]

    with style.styled():
        usual = colours(["Adj_RR_SARAH", "RR_SARAH", "RR_SVRG", "GD", "RR_SAGA", "RR_SGD"])
        exact, *others = colours(["Adj_RR_SARAH, exact", "Adj_RR_SARAH, inexact", "Mine"])
        assert exact == usual[0] and not set(others) & set(usual)
        assert len(set(colours(map(str, range(23))))) == 23
    with style.styled(Options(mplstyle="ggplot")):
        assert len(set(colours(["Adj_RR_SARAH", "RR_SARAH", "RR_SVRG", "Mine"]))) == 4


def test_restyling(tmp_path):
    (tmp_path / "mine.mplstyle").write_text("font.size: 13")
    options = Options().changed(
        methods=["algo3", "RR_SVRG"],
        labels={"algo3": "Ours"},
        styles={"Ours": {"c": "red", "lw": 3}},
        titles={"w8a": "Web", "fashion_mnist, lam=1e-05": "$5"},
        ylim={"loss_residual": [1e-9, None]},
        mplstyle=tmp_path / "mine.mplstyle",
    )
    panels = study(4, 4)
    figure = best_steps_figure(restyled(panels, options), options, 0)
    ours, theirs = figure.axes[0].lines
    assert (ours.get_label(), ours.get_color(), ours.get_linewidth()) == ("Ours", "red", 3)
    before = best_steps_figure(panels, Options(), 0).axes[0].lines[2]
    assert (theirs.get_color(), theirs.get_marker()) == (before.get_color(), before.get_marker())
    assert [figure.axes[k].get_title() for k in (0, 2)] == [r"\$5", r"Web, $\lambda=10^{-5}$"]
    assert figure.axes[4].get_ylim()[0] == 1e-9 and figure.axes[0].xaxis.label.get_size() == 13


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"methods": ["algo9"]}, "in methods 'algo9'.* Choose from: .*RR_SVRG, algo0"),
        ({"labels": {"algo0": "RR_SVRG"}}, "one name"),
        ({"titles": {"a9a": "x"}}, "Choose from: fashion_mnist"),
        ({"styles": {"algo0": {"colour": "red"}}}, "colour"),
        ({"styles": {"algo0": {"color": "redd"}}}, "redd"),
        ({"ylim": {"grad_norm_sq": [0, 1]}}, "above 0"),
        ({"ylim": {"grad_norm_sq": [2, 1]}}, "low below high"),
        ({"mplstyle": "ggplt"}, "Did you mean 'ggplot'"),
        ({"lables": {}}, "Did you mean 'labels'"),
    ],
)
def test_a_name_that_matches_nothing_is_refused_with_the_choices(keys, words):
    with pytest.raises(InputError, match=words):
        style.check(options := Options().changed(**keys))
        best_steps_figure(restyled(study(1, 3), options), options, 0)


def test_plot_draws_the_mean_of_a_list_with_its_band():
    runs = [solve(Logistic(*small_data()), "sgd", lr=1, epochs=3, seed=seed) for seed in (0, 1)]
    axes = shufflevr.plot({"sgd": runs, "first": runs[0]}).axes[0]
    expected = np.sqrt(runs[0].history["grad_norm_sq"] * runs[1].history["grad_norm_sq"])
    assert axes.lines[0].get_ydata() == pytest.approx(expected) and len(axes.collections) == 1
