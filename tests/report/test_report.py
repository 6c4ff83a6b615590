"""Reports, and the statistics and verdicts in them."""

import csv
import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import SERIAL, UNTRACKED, program
from made_runs import arranged, made_up
from scipy import stats

from shufflevr import InputError
from shufflevr.paper import figure1
from shufflevr.report.build import build_report
from shufflevr.report.figures.curves import best_steps_figure
from shufflevr.report.latex import summary_tex
from shufflevr.report.page import standalone_html
from shufflevr.report.tables import markdown_table
from shufflevr.runs.on_disk import read_run
from shufflevr.study.options import Options
from shufflevr.study.rows import Table


def summary(report):
    with (report / "summary.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_band_is_students_t_on_the_logarithm():
    ends = [1e-3, 1e-5, 1e-10]
    (panel,) = arranged(
        [made_up([1, end], seed=k) for k, end in enumerate(ends)], Options(criterion="area")
    )
    expected = stats.t.interval(0.95, 2, loc=-6, scale=stats.sem(np.log10(ends)))
    assert np.log10(panel.series[0].best.final("grad_norm_sq")) == pytest.approx([-6, *expected])


def test_the_criterion_decides_the_best_step():
    runs = [
        made_up([1, 1e-26, 1e-27], lr=0.1),
        made_up([1, 1e-10, 1e-33], lr=0.2),
        made_up([1, 1e-40, 1e-40], lr=0.3),
        made_up([1, 1e-40, 1e-40], lr=0.3, seed=1, status="diverged"),
    ]
    by_area, by_final = (
        arranged(runs, Options(criterion=criterion))[0].series[0] for criterion in ("area", "final")
    )
    assert (by_area.best.lr, by_area.best_at_edge) == (0.1, True)
    assert (by_final.best.lr, by_final.best_at_edge) == (0.2, False)
    assert by_area.best.cost("epoch", 1e-16).mean == 1 and by_area.best.cost("epoch", 1e-30) is None


def test_the_loss_criterion_passes_over_a_plateau():
    stuck, moving = made_up([1, 1e-3], lr=0.1), made_up([1, 1e-2], lr=0.2)
    stuck.history["loss"], moving.history["loss"] = np.array([1, 0.9]), np.array([1, 0.5])
    assert arranged([stuck, moving], Options(criterion="loss"))[0].series[0].best.lr == 0.2


def test_every_seed_counts_for_the_area_and_the_cost():
    ends = {(0.1, 0): 1e-9, (0.1, 1): 1e-1, (0.2, 0): 1e-7, (0.2, 1): 1e-7}
    runs = [made_up([1, end], lr=lr, seed=seed) for (lr, seed), end in ends.items()]
    (series,) = arranged(runs, Options())[0].series
    assert series.best.lr == 0.2 and series.best.cost("epoch", 1e-6).mean == 1
    assert series.settings[0].cost("epoch", 1e-6) is None


def test_only_seeds_are_averaged():
    runs = [
        made_up([1, 0.1], seed=seed, init=init, data=data)
        for seed in (0, 1)
        for init in (0, 1)
        for data in "de"
    ]
    panels = arranged(runs, Options(criterion="area"))
    assert [panel.title for panel in panels] == ["w8a, data=d", "w8a, data=e"]
    assert [(s.label, len(s.best.runs)) for s in panels[0].series] == [
        ("A, init=0", 2),
        ("A, init=1", 2),
    ]


@pytest.mark.parametrize(
    ("adjusted", "others", "verdict"),
    [
        (-15, -10, "holds"),
        (-10, -15, "does not hold"),
        (-10, -10, "from noise"),
        (-31, -28, "from rounding"),
    ],
)
def test_a_verdict_follows_the_runs(adjusted, others, verdict):
    levels = {"Adj_RR_SARAH": adjusted, "RR_SARAH": others, "RR_SVRG": others}
    rng = np.random.default_rng(0)
    runs = [
        made_up(10 ** (level + 0.1 * rng.normal(size=41)), label, seed=seed, algo={"name": label})
        for label, level in levels.items()
        for seed in range(5)
    ]
    table = figure1.sections(arranged(runs, Options(criterion="area")), Path(), Options())[
        1
    ].splitlines()
    assert verdict in next(row for row in table if "smallest gradient norm" in row)
    assert ("does not hold" in table[2]) == (verdict in ("holds", "does not hold"))


@pytest.mark.slow
def test_a_moved_sweep_builds_its_report_and_keeps_odd_names_as_text(shell, tmp_path_factory):
    for name in ("=1+1.csv", "a$b_$.svm"):
        (shell.folder / name).write_text("1 1:1 2:1\n-1 1:2\n")
    paths = "dataset.path='=1+1.csv','a$b_$.svm'"
    shell.ok(
        "-m",
        "dataset=file",
        paths,
        "lr=0.1,0.2",
        "epochs=12",
        "hydra.sweep.dir=s",
        SERIAL,
        UNTRACKED,
    )
    expected = summary(shell.folder / "s/report")
    assert [row["dataset"] for row in expected] == ["'=1+1.csv", "a$b_$.svm"]
    assert r"| a\$b\_\$.svm |" in (shell.folder / "s/report/report.md").read_text()

    moved = Path(shutil.move(shell.folder / "s", tmp_path_factory.mktemp("elsewhere")))
    for file in shell.folder.iterdir():
        file.unlink()
    (moved / "report/notes.png").touch()
    command = [program("shufflevr-report"), moved]
    subprocess.run([*command, "--x", "seconds", "--first-epoch", "5"], check=True)
    assert summary(moved / "report") == expected
    figures = {"bounds", "convergence", "convergence_from_5", "step_sizes"}
    assert {file.stem for file in (moved / "report").glob("*.png")} == {*figures, "notes"}
    assert {file.stem for file in (moved / "report").glob("*.pdf")} >= figures


def test_damaged_and_newer_folders_are_named(shell, warned):
    with pytest.raises(InputError, match="no finished run"):
        build_report(shell.folder)
    for seed in range(2):
        shell.ok("lr=0.01", "epochs=2", f"seed={seed}", UNTRACKED)
    damaged, whole = shell.results()
    (damaged / "metrics.csv").write_text("epoch,loss\n0,1\n")
    assert summary(build_report(shell.folder / "outputs").folder)[0]["seeds"] == "1"
    assert "left out" in warned()
    (whole / "result.json").write_text(json.dumps({"format_version": 2}))
    with pytest.raises(InputError, match="newer shufflevr"):
        read_run(whole)


def scored(label, accuracies, losses):
    runs = [made_up([1, 0.5, 0.1], label, seed=seed, algo={"name": label}) for seed in range(3)]
    for run, accuracy, loss in zip(runs, accuracies, losses, strict=True):
        run.history["test_accuracy"] = np.array([0.1, accuracy, accuracy])
        run.history["test_loss"] = np.array([9.0, loss, loss])
    return runs


def test_bands_stay_in_range_and_the_axes_follow_the_later_means():
    runs = scored("$\\beta$", [0.7, 0.99, 1], [0.01, 0.02, 0.9]) + scored("B", [0.8] * 3, [0.5] * 3)
    options = Options(metrics=["test_accuracy", "test_loss"], width="column", math=True)
    panels = arranged(runs, options)
    best = panels[0].series[0].best
    assert best.band("test_accuracy").high.max() == 1 and best.final("test_loss").low == 0
    assert list(best.band("test_accuracy", "minmax").low) == [0.1, 0.7, 0.7]
    figure = best_steps_figure(panels, options, 1)
    accuracy, loss = (axes.get_ylim() for axes in figure.axes)
    assert 0.75 < accuracy[0] < accuracy[1] < 0.95 and 0.25 < loss[0] < loss[1] < 0.55
    assert figure.get_figwidth() == 3.4 and len(figure.legends) == 1
    assert figure.legends[0].texts[0].get_text().startswith("$\\beta$")
    plain = best_steps_figure(panels, Options(), 0)
    assert plain.legends[0].texts[0].get_text().startswith("\\$\\beta\\$")


def test_ideal_runs_are_ranked_without_a_floor():
    for arithmetic, expected in (("fast", 0.1), ("ideal", 0.2)):
        runs = [
            made_up([1, 1e-27, 1e-54], lr=0.1, arithmetic=arithmetic),
            made_up([1, 1e-25, 0.0], lr=0.2, arithmetic=arithmetic),
        ]
        assert arranged(runs, Options())[0].series[0].best.lr == expected


@pytest.mark.parametrize("math", [False, True])
def test_the_latex_table_compiles_whatever_the_names(math, tmp_path):
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex")
    names = ["[a_b] & 100% #1 {x}~^\\", "*caf\xe9 \u03b2 \u65e5", "$\\beta_1$ <|>"]
    runs = [run for name in names for run in scored(name, [0.7, 0.8, 0.9], [1, 2, 3])]
    text = summary_tex(Table.of(arranged(runs, Options())), Options(math=math))
    assert ("$\\beta_1$" in text) == math and r"a\_b] \& 100\%" in text
    (tmp_path / "paper.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{text}\end{{document}}"
    )
    subprocess.run(["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, check=True, input=b"")


def test_the_page_stands_alone_and_keeps_text_as_text(tmp_path):
    (tmp_path / "a.png").write_bytes(b"png")
    table = markdown_table(["Method"], [["<script>alert(1)</script> ![x](http://127.0.0.1/x)"]])
    page = standalone_html("<t>", f"![a](a.png)\n\n{table}", tmp_path)
    assert page.count("<img") == 1 and 'src="data:image/png;base64,cG5n"' in page
    assert "<td>&lt;script&gt;" in page and "<script" not in page and "<t>" not in page
