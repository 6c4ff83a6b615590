"""Tables and figures say what they average, and a row owes nothing to the others."""

import math
import warnings

import numpy as np
import pytest
from helpers import small_data
from scipy import stats

from shufflevr import InputError, LeastSquares, Logistic, Study, compare, from_gradients, plot
from shufflevr.report.figures import steps
from shufflevr.report.latex_text import escape
from shufflevr.study.statistics import interval

X, y = small_data(n=40, density=1)
P = Logistic(X, y)
KEYS = {"progress": False, "compiled": False}
SIGNS = from_gradients(lambda w, i: w - (-1) ** i, 10, 1, loss=lambda w: w @ w / 2, L=1, mu=1)


def finals(study, metric):
    return study.runs.groupby("run").last()[metric].to_numpy()


def legend_of(figure):
    (legend,) = figure.legends
    return legend.get_title().get_text(), [text.get_text() for text in legend.get_texts()]


def scripted(*ends):
    """A measure that starts at 498, and ends at these values in successive runs."""
    values = iter([value for end in ends for value in (498, end)])
    return lambda problem, w, test: next(values)


@pytest.mark.parametrize("mean", ["default", "arithmetic", "geometric"])
def test_the_mean_is_the_one_that_is_named(mean):
    own = {"length": lambda problem, w, test: w @ w}
    study = compare(
        SIGNS, ["sgd"], 0.1, 6, sampler="iid", epochs=3, measure=own, mean=mean, init=2.0, **KEYS
    )
    for metric, usual in (("grad_norm_sq", "geometric"), ("length", "arithmetic")):
        kind = usual if mean == "default" else mean
        expected = (stats.gmean if kind == "geometric" else np.mean)(finals(study, metric))
        figure = study.plot(metrics=[metric])
        assert study.best[metric][0] == pytest.approx(expected)
        assert figure.axes[0].lines[0].get_ydata()[-1] == pytest.approx(expected)
        assert f"{kind.title()} means over 6 seeds; bands: 95%" in legend_of(figure)[0]
        assert f"the {kind} mean over seeds" in study.latex(metrics=[metric])
        for text in (repr(study), study.best["mean/interval"][0]):
            assert kind in text.lower() and "95% intervals" in text
    assert "| length |" in repr(study) and "(95%: " in repr(study)


@pytest.mark.parametrize(
    ("ends", "mean", "expected", "note"),
    [
        ((0, 0), "default", 0, ""),
        ((0, 4), "default", 2, ""),
        ((-1, 4), "default", 1.5, ""),
        ((0, 4), "geometric", 0, "wrong is 0 on 1 of 2 seeds"),
        ((-1, 4), "geometric", math.nan, "wrong is negative"),
        ((math.nan, 4), "default", math.nan, "wrong is missing on 1 of 2"),
    ],
)
def test_a_metric_that_is_zero_negative_or_missing(ends, mean, expected, note):
    keys = {"epochs": 1, "measure": {"wrong": scripted(*ends)}, "mean": mean}
    (row,) = compare(P, ["sgd"], 0.1, 2, **keys, **KEYS).best.itertuples()
    assert row.wrong == pytest.approx(expected, nan_ok=True)
    assert note in row.note and bool(note) == bool(row.note)


def test_another_row_changes_no_value():
    keys = {"epochs": 40, "measure": {"slope": lambda p, w, test: np.abs(p.gradient(w)).sum()}}
    alone, both = (compare(P, m, 0.3, 2, **keys, **KEYS).best for m in (["sgd"], ["sgd", "saga"]))
    assert alone.iloc[0].equals(both.iloc[0])


def test_a_residual_of_zero_is_zero():
    study = compare(LeastSquares(X, 0 * y), ["gd"], 0.1, 2, epochs=2, **KEYS)
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", DeprecationWarning)  # an old Matplotlib's, from pyparsing
        figure = study.plot()
    assert study.best.loss_residual[0] == 0 and "e-40" not in repr(study) + study.latex()
    assert figure.axes[1].get_yscale() == "linear" and not figure.axes[1].lines[0].get_ydata().any()


@pytest.mark.parametrize("name", ["passes", "method", "note", "seeds", "loss_low", "a_high"])
def test_a_measure_cannot_take_a_columns_name(name):
    with pytest.raises(InputError, match=f"'{name}', which is the name"):
        compare(P, ["sgd"], 0.1, measure=dict.fromkeys(["a", name], lambda *_: 0))


def test_rank_by_takes_the_lowest_or_the_highest_and_no_mean_changes_it(tmp_path, no_figures):
    keys = {"epochs": 2, "measure": {"length": lambda p, w, test: w @ w}} | KEYS
    for rank_by, best in (("length", 0.01), ("-length", 0.3)):
        study = compare(P, ["sgd"], [0.01, 0.1, 0.3], 2, rank_by=rank_by, mean="geometric", **keys)
        assert study.best.lr[0] == best
    study.save(tmp_path)
    assert "the highest final length" in (tmp_path / "report/report.md").read_text()
    assert "$0.01$" in Study.load(tmp_path).latex(rank_by="length")
    for wrong, words in (({"rank_by": "-lenght"}, "length"), ({"criterion": "area"}, "only one")):
        with pytest.raises(InputError, match=words):
            compare(P, ["sgd"], 0.1, **{"rank_by": "loss"} | wrong, **keys)


class Bits:
    sent = -64

    def __call__(self, problem, w, test):
        self.sent += 64
        return self.sent


def test_a_metric_that_never_falls_is_an_axis_and_a_cost(warned):
    measure = {"bits": Bits(), "falls": lambda p, w, test: -w @ w}
    study = compare(
        P, ["rr_svrg"], 0.3, 2, epochs=9, measure=measure, x="bits", target=1e-3, **KEYS
    )
    for figure in (study.plot(), plot(list(study.results.values()), x="bits")):
        assert list(figure.axes[0].lines[0].get_xdata()) == list(range(0, 640, 64))
    cost = study.cost("lam")
    assert cost.bits[0] == 64 * cost.passes[0] / 3
    with pytest.raises(InputError, match="never falls"):
        study.plot(x="falls")
    compare(P, ["rr_svrg"], 0.3, 1, epochs=1, measure=measure, x="falls", **KEYS).plot()
    assert "usual axis" in warned()


def test_a_slope_is_fitted_with_an_interval_from_the_seeds():
    entries = [{"method": "sgd", "epochs": k} for k in (2, 8, 32)]
    keys = {"sampler": "iid", "against": "epochs", "mean": "arithmetic", "init": 1.0} | KEYS
    study = compare(SIGNS, entries, "log(n*epochs)/(n*epochs)", 30, target_metric="loss", **keys)
    cost = study.cost(fit=True)
    ends = study.runs.groupby("run").last().pivot(index="seed", columns="epochs", values="loss")

    def slope(rows):
        return np.polyfit(np.log([2, 8, 32]), np.log(rows.mean(axis=0)), 1)[0]

    assert cost.slope[0] == pytest.approx(slope(ends))
    assert cost.slope_low[0] < cost.slope[0] < cost.slope_high[0] < cost.slope[0] + 0.3
    text = f"{-cost.slope[0]:.2f} (95"
    assert text in study.latex(fit=True)
    assert text in study.plot(fit=True).legends[0].get_texts()[0].get_text()
    with pytest.raises(InputError, match="needs a key"):
        compare(P, ["sgd"], 0.1, fit=True)


def test_a_target_that_is_met_past_max_passes_is_missed():
    def passes(**budget):
        return compare(P, ["rr_svrg"], 0.3, 1, target=1e-4, **budget, **KEYS).best.iloc[0]

    needed = passes(max_passes=60).passes
    short = passes(max_passes=needed - 2)
    assert passes(max_passes=needed).passes == needed and math.isnan(short.passes)
    assert short.loss_residual <= 1e-4 and short.budget == needed - 2


@pytest.mark.parametrize(
    ("keys", "note"),
    [
        ({"log_every": 25}, "met 0.0001 somewhere in epochs 1 to 25"),
        ({"rerun_seeds": 2}, "rerun on 2 of the 3 seeds"),
        ({"rerun_epochs": 1}, "rerun for 1 of the 30 epochs"),
    ],
)
def test_a_row_says_what_makes_its_cost_misleading(keys, note):
    usual, study = (compare(P, ["rr_svrg"], 0.3, target=1e-4, **k, **KEYS) for k in ({}, keys))
    assert note in study.best.note[0] and not usual.best.note[0]


def test_only_one_loss_on_one_data_set_makes_a_line(warned):
    def lines(*problems):
        named = {str(k): problem for k, problem in enumerate(problems)}
        study = compare(named, ["gd"], 0.1, 1, epochs=1, against="kappa", **KEYS)
        return len(study.plot(against="kappa").axes), study

    own = [from_gradients(lambda w, i, c=c: w - c, 4, 1, L=1, mu=1 / c) for c in (1, 2)]
    assert lines(*own)[0] == lines(P, LeastSquares(X, y, lam=0.1))[0] == 2
    assert "no line joins" in warned()
    count, study = lines(P, Logistic(X, y, lam=0.1), Logistic(X, y, lam=0))
    assert count == 1 and list(study.cost().kappa)[-1] == math.inf
    assert "kappa = inf is not drawn" in legend_of(study.plot(against="kappa"))[1]
    assert "inf" in study.latex(against="kappa")


def test_the_figure_of_steps_shows_the_cost_that_chose_the_step():
    study = compare(P, ["rr_svrg"], [1e-4, 0.3], 2, stop_residual=1e-4, **KEYS)
    options = study._run_set.options()
    figure = steps.steps_figure(study._run_set.shown(options), options)
    heights = figure.axes[0].lines[0].get_ydata()
    assert math.isnan(heights[0]) and heights[1] == study.best.passes[0]
    assert "filled, above the frame: missed" in legend_of(figure)[1]


def test_a_late_figure_is_cut_in_its_axis_and_lists_only_its_curves():
    entries = ["rr_svrg", "sgd", {"method": "gd", "epochs": 5}]
    figure = compare(P, entries, 0.1, 1, max_passes=15, legend="names", **KEYS).plot(first_epoch=10)
    assert [line.get_xdata()[0] for line in figure.axes[0].lines] == [12, 10]
    assert legend_of(figure)[1] == ["RR_SVRG", "RR_SGD"]


def test_letters_reach_latex_or_are_warned_of(warned):
    assert escape("Größe Nguyễn Łoś") == r"Gr\"{o}{\ss}e Nguy\~{\^{e}}n {\L}o" + r"\'{s}"
    assert not warned()
    assert escape("Ж") == "{[}U+0416]" and "cyrillic" in warned()


def test_a_huge_label_leaves_the_legend_in_the_figure():
    figure = compare(P, {"W" * 300: "sgd", "B": "gd"}, 0.1, 1, epochs=1, **KEYS).plot()
    figure.draw_without_rendering()
    box = figure.legends[0].get_window_extent()
    assert box.x0 >= 0 and box.x1 <= figure.bbox.x1


@pytest.mark.parametrize("size", [1e-200, 5e307])
def test_an_interval_holds_at_the_ends_of_the_floats(size):
    usual = interval([2.0, 2.1, 2.2])
    assert np.divide(interval([2 * size, 2.1 * size, 2.2 * size]), size) == pytest.approx(usual)
