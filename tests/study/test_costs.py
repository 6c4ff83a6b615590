"""The cost of a target, against a key, and in seconds."""

import csv
import re
import shutil
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
from helpers import SERIAL, UNTRACKED, small_data

import shufflevr
from shufflevr import InputError, Logistic, Study, compare, solve
from shufflevr.cli.commands import rebuild

pytestmark = pytest.mark.usefixtures("no_figures")
X, y = small_data(n=60, density=1)
P = Logistic(X, y)
LAMS, STEPS = (0.1, 0.01, 0.001), [2, 1, 0.5, 0.25]


def passes(problem, method, lr, target, epochs, seeds=(0, 1)):
    """The mean cost, from plain runs."""
    costs = []
    for seed in seeds:
        result = solve(problem, method, lr=lr, epochs=epochs, seed=seed)
        hits = result.history["grad_evals"][result.history["loss_residual"] <= target]
        costs.append(hits[0] / problem.n if len(hits) and result.status == "finished" else np.inf)
    return np.mean(costs)


@pytest.fixture(scope="module")
def by_kappa():
    problems = {f"lam {lam}": Logistic(X, y, lam) for lam in LAMS}
    return compare(problems, ["rr_svrg", "gd"], STEPS, 2, epochs=40)


def test_each_method_is_tuned_afresh_at_each_value(by_kappa):
    table = by_kappa.cost(against="kappa", target=1e-9)
    assert list(table.method) == ["RR_SVRG"] * 3 + ["GD"] * 3 and table.passes.isna().any()
    for row, (name, lam) in zip(
        table.itertuples(), [(name, lam) for name in ("rr_svrg", "gd") for lam in LAMS], strict=True
    ):
        problem = Logistic(X, y, lam)
        costs = {lr: passes(problem, name, lr, 1e-9, 40) for lr in STEPS}
        assert row.kappa == problem.L / lam and costs[row.lr] == min(costs.values())
        assert row.passes == costs[row.lr] or (np.isnan(row.passes) and costs[row.lr] == np.inf)
        assert (row.note == "missed in 40 passes") == np.isnan(row.passes)
        assert row.at_edge == (row.lr in (2, 0.25))


def test_a_miss_is_drawn_and_printed_as_one(by_kappa, tmp_path):
    keys = {"against": "kappa", "target": 1e-9}
    table, figure = by_kappa.cost(**keys), by_kappa.plot(**keys)
    (line,) = (line for line in figure.axes[0].lines if line.get_label() == "GD")
    np.testing.assert_array_equal(line.get_ydata(), table.query("method == 'GD'").passes)
    legend = " ".join(text.get_text() for text in figure.legends[0].texts)
    assert "missed in 40 passes" in legend and "edge" in legend
    text = by_kappa.latex(**keys)
    assert text.count("missed in $40$") == table.passes.isna().sum()
    assert text.count("dagger$") == table.at_edge.sum()
    if shutil.which("pdflatex"):
        body = text + by_kappa.latex() + by_kappa.latex(against="kappa")
        (tmp_path / "a.tex").write_text(
            rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
        )
        subprocess.run(["pdflatex", "-halt-on-error", "a"], cwd=tmp_path, check=True, input=b"")


def test_without_a_target_it_shows_the_final_value(by_kappa):
    table = by_kappa.cost(against="lam")
    assert "passes" not in table
    assert sorted(table.loss_residual) == sorted(by_kappa.best.loss_residual)


@pytest.mark.slow
def test_a_sweep_widens_at_each_value_of_a_methods_key(shell):
    keys = "algo=rr_svrg batch=1,16 lr=0.02,0.01 epochs=8 widen=4 report.against=batch"
    shell.ok("-m", *keys.split(), "report.target=1e-6", "hydra.sweep.dir=s", SERIAL, UNTRACKED)
    report = shell.folder / "s/report"
    one, many = csv.DictReader((report / "cost.csv").read_text().splitlines())
    assert [(row["method"], row["batch"]) for row in (one, many)] == [
        ("RR_SVRG", "1"),
        ("RR_SVRG", "16"),
    ]
    assert float(many["lr"]) > float(one["lr"]) and (report / "cost.pdf").exists()
    words = ["--against", "n", "--target", "1e-3", "--xlim", "1,5", "--xscale", "log"]
    with mock.patch.object(sys, "argv", ["shufflevr-report", str(report.parent), *words]):
        rebuild.main()
    assert "0.001" in (report / "cost.tex").read_text()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"against": "bach"}, "Did you mean 'batch'"),
        ({"against": "lr"}, "tuned or averaged"),
        ({"against": "sampler", "tune": "sampler"}, "tuned or averaged"),
        ({"target": -1}, "above 0"),
        ({"criterion": "cost"}, "needs a target"),
        ({"target": 1e-9, "stop_residual": 1e-3}, "below stop_residual"),
        ({"target": 0.9, "target_metric": "test_accuracy"}, "one that falls"),
        ({"target": 0.9, "target_metric": "los"}, "Did you mean 'loss'"),
        ({"xlim": [0, 5], "xscale": "log"}, "above 0"),
    ],
)
def test_a_mistake_is_refused_before_any_run(keys, words):
    problem = shufflevr.from_gradients(lambda w, i: pytest.fail("it ran"), n=2, d=1)
    with pytest.raises(InputError, match=words):
        compare(problem, ["gd"], 1, **keys)


def test_two_results_at_one_value_are_refused():
    problems = {"a": P, "b": Logistic(X, y), "c": Logistic(X, y, 0.1)}
    with pytest.raises(InputError, match="two results at one value"):
        compare(problems, ["gd"], 1, against="kappa")


def test_the_latex_table_leads_with_passes_and_hides_the_rounding_floors():
    study = compare(Logistic(X, y, 0.1), ["rr_svrg", "sgd"], 0.2, 2, epochs=60)
    head, svrg, sgd = (
        line.split(" & ")[2:] for line in study.latex().splitlines() if " & " in line
    )
    assert head[0].startswith("Passes to") and "10^{-16}" in head[0]
    runs = study.runs.query("algo == 'rr_svrg' and grad_norm_sq <= 1e-16").groupby("seed")
    assert float(svrg[0].strip("$")) == runs.grad_evals.min().mean() / 60
    assert svrg[1] == "at the floor" and sgd[0] == "missed in $60$"


def test_the_axis_the_band_and_the_legend():
    study = compare(P, ["rr_svrg"], 0.2, 3, max_passes=9)
    axes = study.plot().axes[0]
    assert axes.get_xlabel() == "Passes" and list(axes.lines[0].get_xdata()) == [0, 3, 6, 9]
    ends = study.runs.query("epoch == 3").grad_norm_sq
    assert axes.collections[0].get_paths()[0].vertices[:, 1].min() == pytest.approx(ends.min())
    figure = study.plot(xlim=[1, 8], xscale="log", legend="names", x="seconds")
    assert (figure.axes[0].get_xscale(), figure.axes[0].get_xlim()) == ("log", (1, 8))
    (legend,) = figure.legends
    assert legend.texts[0].get_text() == "RR_SVRG" and "Timed" not in legend.get_title().get_text()
    alone = shufflevr.plot(solve(P, "rr_svrg", lr=0.2, epochs=2), x="passes")
    assert list(alone.axes[0].lines[0].get_xdata()) == [0, 3, 6]


def test_small_numbers_are_printed_legibly():
    best = compare(P, ["gd"], 2, 1, epochs=80).best
    assert 1e-6 < best.loss_residual[0] < 1e-4
    for text in (repr(best[["loss_residual"]]), best._repr_html_(), repr(best.iloc[0])):
        assert re.search(rf"{best.loss_residual[0]:.3g}", text)


@pytest.mark.slow
def test_against_seconds_each_best_setting_is_timed_alone(shell, warned):
    shared = compare(P, ["rr_svrg"], STEPS, 2, epochs=3)
    shared.plot(x="seconds")
    assert "share of a bundle" in warned()
    timed = compare(P, ["rr_svrg"], STEPS, 2, epochs=3, x="seconds")
    assert "share of a bundle" not in warned()
    assert timed.best.equals(shared.best)
    keys = (
        "-m",
        "algo=rr_svrg",
        "lr=0.1,0.03",
        "seed=0,1",
        "epochs=2",
        "hydra.sweep.dir=s",
        SERIAL,
    )
    shell.ok(*keys)
    for said in ("2 reused, 2 run now", "4 reused, 0 run now"):
        assert said in shell.ok(*keys, "report.x=seconds")
    for runs in (timed.runs, Study.load(shell.folder / "s").runs):
        assert ((runs.bundle == 1) == runs.best).all()
    is_superseded = ["superseded" in run.data.tags for run in shell.mlflow()[1]]
    assert (is_superseded.count(False), is_superseded.count(True)) == (5, 2)


def test_each_data_set_of_compare_has_a_panel():
    rows = {"A": X, "B": X[::-1] / 2}
    problems = {f"{k} {lam}": Logistic(rows[k], y, lam) for k in rows for lam in (0.1, 0.01)}
    figure = compare(problems, ["gd"], 1, 1, epochs=2).plot(against="kappa")
    assert [axes.get_title() for axes in figure.axes] == ["A 0.1; A 0.01", "B 0.1; B 0.01"]


def test_a_target_that_one_seed_misses_is_missed():
    study = compare(P, ["sgd"], 0.5, 2, epochs=3)
    low, high = sorted(study.runs.groupby("seed").loss_residual.min())
    assert np.isnan(study.cost(target=low).passes[0]) and study.cost(target=high).passes[0] <= 3


def test_a_row_says_why_its_cost_is_not_like_the_others():
    entries = {k: {"method": "rr_svrg", "stop_residual": v} for k, v in (("a", 1e-2), ("b", 1e-9))}
    assert list(compare(P, entries, 1, 1).best.note) == [
        "its target is 0.01",
        "its target is 1e-09",
    ]
    keys = {"stop_residual": 1e-2, "target": 1e-12, "target_metric": "grad_norm_sq"}
    assert compare(P, ["rr_svrg"], 1, 1, **keys).best.note[0] == "stop_residual ended it first"
    longer = compare(P, ["rr_svrg"], "1/epochs", 1, epochs=2, rerun_epochs=4)
    assert longer.best.note[0] == "tuned at step size 0.5, and rerun at 0.25"
    assert compare(P, ["rr_svrg"], 1e4, 1).cost("kappa", 1e-3).note[0] == "diverged"
