"""Revising a sweep runs only what is new."""

import shutil
import sys
from unittest import mock

import pytest
from helpers import ROOT, SERIAL, UNTRACKED, write_method

import shufflevr
from shufflevr.cli.commands import rebuild
from shufflevr.study.follow_ups import _scaled

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.mark.slow
def test_the_worked_example_is_revised_as_a_user_would(shell):
    shutil.copytree(ROOT / "examples", shell.folder / "examples")
    keys = ("-m", "--config-dir=examples", "experiment=study", SERIAL, UNTRACKED)
    keys += ("dataset=digits", "lr=2/L,1/L", "epochs=2", "seed=0,1")
    assert "0 reused, 20 run now" in shell.ok(*keys)
    (folder,) = shell.folder.glob("multirun_sweeps/*")

    def table():
        return (folder / "report/summary.tex").read_text()

    config = shell.folder / "examples/algo/heavy_ball.yaml"
    config.write_text(config.read_text().replace("Heavy-ball SVRG", "Ours"))
    assert "20 reused, 0 run now" in shell.ok(*keys) and "Ours &" in table()
    style = ("report.styles.heavy_ball.color=red", "report.methods=[sgd,heavy_ball]")
    assert "20 reused, 0 run now" in shell.ok(*keys, *style, "report.labels={sgd:Plain}")
    assert table().index("Plain &") < table().index("Ours &") and "SVRG" not in table()
    command = [
        "shufflevr-report",
        str(folder),
        "--labels",
        "heavy_ball=Mine",
        "--titles",
        "digits=D",
    ]
    command += ["--styles", "sgd.color=#ff0000", "sgd.lw=2", "--ylim", "distance_sq=1e-3,10"]
    with mock.patch.object(sys, "argv", command):
        rebuild.main()
    assert all(text in table() for text in ("Plain &", "Mine &", "emph{D}"))
    assert "16 reused, 0 run now" in shell.ok(*keys, "algo.momentum=0.9")
    assert "20 reused, 12 run now" in shell.ok(*keys, "rerun_epochs=4", "rerun_seeds=3")
    assert "32 reused, 4 run now" in shell.ok(*keys, "rerun_epochs=4", "rerun_seeds=4")
    best = shufflevr.load(folder).query("best")
    assert set(best.epochs) == {4} and best.groupby("label").seed.nunique().tolist() == [4] * 4
    assert "Choose from: " in shell.refused(*keys, "epochs=3", "report.methods=[heavyball]")
    assert len(list(shell.folder.glob("multirun_sweeps/*"))) == 2


def test_the_report_command_takes_an_open_limit_and_points_to_its_own_options():
    assert rebuild._mapping("ylim", ["loss=0.5,"]) == {"loss": [0.5, None]}
    with (
        mock.patch.object(sys, "argv", ["shufflevr-report", ".", "report.first_epoch=3"]),
        pytest.raises(SystemExit, match="use --first-epoch"),
    ):
        rebuild.main()


def test_more_seeds_alone_keep_those_that_were_run(shell):
    keys = ("-m", "algo=rr_svrg", "lr=0.1,0.01", "epochs=2", "seed=5", SERIAL, UNTRACKED)
    assert "0 reused, 4 run now" in shell.ok(*keys, "rerun_seeds=3")
    assert set(shufflevr.load(shell.folder).query("best").seed) == {0, 1, 5}


@pytest.mark.slow
def test_widen_goes_on_until_the_best_step_is_inside(shell):
    keys = ("-m", "algo=gd", "problem=least_squares", "lr=0.25/L,0.125/L", SERIAL, UNTRACKED)
    output = shell.ok(*keys)
    assert "GD on digits is best at its largest step size, 0.25/L. widen=3" in output
    output = shell.ok(*keys, "widen=1")
    assert "2 reused, 1 run now" in output and "GD at step size 0.5/L" in output
    output = shell.ok(*keys, "widen=20")
    assert "3 reused, 3 run now; 5 finished, 1 diverged" in output and "edge" not in output
    assert set(shufflevr.load(shell.folder).query("best").lr_setting) == {"2/L"}
    assert "6 reused, 0 run now" in shell.ok(*keys, "widen=20")


@pytest.mark.parametrize(
    ("step", "expected"),
    [(0.3, 0.9), ("1e-2/(n*L)", "0.03/(n*L)"), ("1/L+1", "3*(1/L+1)"), ("2^3/L", "3*(2^3/L)")],
)
def test_a_wider_step_keeps_its_form(step, expected):
    assert _scaled(step, 3) == expected


@pytest.mark.slow
def test_one_value_of_a_methods_key_works_as_two_do(shell):
    keys = ("algo.beta=0.3", "lr=0.01", "epochs=1", "compiled=false", SERIAL, UNTRACKED)
    assert "2 run now" in shell.ok("-m", "algo=smg,gd", *keys)
    assert "No algo in this sweep has" in shell.refused("-m", "algo=gd,sgd", *keys)
    assert "a key of algo=sgd_momentum and algo=smg only" in shell.refused(*keys)


def test_equal_budgets_are_tuned_on_evaluations(shell):
    keys = ("-m", "algo=gd,rr_svrg", "lr=0.1,0.01", "max_passes=6", SERIAL, UNTRACKED)
    shell.ok(*keys)
    assert set(shufflevr.load(shell.folder).groupby("run").grad_evals.max()) == {6 * 1797}
    assert "4 reused" in shell.ok(*keys, "epochs=7")


def test_the_best_tag_moves_to_a_better_step(shell):
    keys = ("-m", "algo=gd", "epochs=1", "hydra.sweep.dir=s", SERIAL)
    for steps, best in (("lr=0.1", "0.1"), ("lr=0.1,1", "1")):
        shell.ok(*keys, steps)
        tagged = [run for run in shell.mlflow()[1] if "best" in run.data.tags]
        assert [run.data.params["lr"] for run in tagged] == [best]


def test_a_tracked_sweep_is_uploaded_again_after_an_edit(shell):
    keys = ("-m", "--config-dir=.", "algo=edited", "lr=1", "epochs=1", "compiled=false", SERIAL)
    write_method(shell.folder, "edited", "class Mine(shufflevr.methods.GradientDescent): pass")
    shell.ok(*keys)
    with mock.patch("shufflevr.cli.config.targets.source_digest", return_value="edited"):
        output = shell.ok(*keys)
    assert "1 run now" in output and "not uploaded" not in output
    tags = [(run.data.tags["kind"], run.data.tags.get("superseded")) for run in shell.mlflow()[1]]
    assert sorted(tags, key=str) == [*[("child", None)] * 2, ("sweep", "true"), ("sweep", None)]
