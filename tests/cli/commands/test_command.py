"""Single runs of the command."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig

import numpy as np
import pytest
from helpers import ROOT, SERIAL, UNTRACKED, arrays, can_link, finish, load, relative_error

from shufflevr import Logistic, solve

SVM = "1 1:0.5 3:-1.25\n-1 2:2.5\n1 1:0.1\n"

pytestmark = pytest.mark.usefixtures("no_figures")


def test_the_default_command(shell):
    output = shell.run("algo=adj_sarah", "mode=exact")
    run = shell.last_run()
    header = (run.folder / "metrics.csv").read_text().splitlines()[0]
    assert header == "epoch,grad_evals,seconds,loss,loss_residual,grad_norm_sq,distance_sq"
    assert list(run.history["grad_evals"]) == [3 * 1797 * epoch for epoch in range(31)]
    assert run.history["grad_norm_sq"][-1] < 1e-15 and run.history["loss_residual"][-1] < 1e-15
    facts = {"format_version": 1, "status": "finished", "n": 1797, "d": 64, "m": 1797, "mu": 0.01}
    assert (
        facts.items() <= shell.results()[run.folder].items() and pytest.approx(0.26) == run.record.L
    )
    assert (run.folder / "convergence.png").read_bytes().startswith(b"\x89PNG")
    for said in (
        "1,797 rows",
        "unit length",
        "kappa = 26",
        f"{run.record.lr:.6g}",
        str(run.folder),
    ):
        assert said in output
    assert "shufflevr-ui\n" in output and "Warning" not in output
    assert "compiled kernel" in output and run.record.path == "kernel"
    link = ["mlflow.db"] if can_link(shell.folder) else []
    assert {path.name for path in shell.folder.iterdir()} == {"outputs", *link}

    data = load(name="digits", normalize="rows", positive=[5, 6, 7, 8, 9]).train
    through_api = solve(Logistic(data.rows, data.y))
    assert np.array_equal(np.load(run.folder / "weights.npy"), through_api.weights)
    assert np.array_equal(run.history["loss_residual"], through_api.history["loss_residual"])

    client, (tracked,) = shell.mlflow()
    assert re.fullmatch(r"\S+ adj_sarah seed=0 digits", tracked.info.run_name)
    assert tracked.info.status == "FINISHED" and tracked.data.metrics["lr"] == run.record.lr
    assert tracked.inputs.dataset_inputs[0].dataset.digest == run.record.data_hash
    points = sorted(
        client.get_metric_history(tracked.info.run_id, "grad_norm_sq"), key=lambda p: p.step
    )
    assert [point.value for point in points] == list(run.history["grad_norm_sq"])
    stored = {file.path for file in client.list_artifacts(tracked.info.run_id)}
    assert stored == {"metrics.csv", "weights.npy", "result.json", "convergence.png"}


@pytest.mark.parametrize(("set_by_user", "expected"), [(None, "true"), ("false", "false")])
def test_telemetry_is_off_unless_the_user_turns_it_on(set_by_user, expected):
    from shufflevr.cli.tracking.store import mlflow_environment

    environment = {"MLFLOW_DISABLE_TELEMETRY": set_by_user} if set_by_user else {}
    assert mlflow_environment(environment)["MLFLOW_DISABLE_TELEMETRY"] == expected


def test_auto_stays_below_the_unstable_band_where_both_paths_agree():
    data = load(name="digits", normalize="rows", positive=[5, 6, 7, 8, 9]).train
    fast = solve(Logistic(data.rows, data.y))
    plain = solve(Logistic(data.rows, data.y), lr=fast.lr, compiled=False)
    assert fast.lr < 0.1 and relative_error(fast.weights, plain.weights) < 1e-10


def test_help_lists_the_choices_with_examples(shell):
    output = shell.ok("--help")
    for file in (ROOT / "conf").glob("*/*.yaml"):
        assert file.stem in output
    assert "shufflevr -m experiment=quick" in output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("epoch=3", "Unknown key 'epoch'. Did you mean 'epochs'?"),
        ("lam=1", "Did you mean 'problem.lam'?"),
        ("+epoch=3", "Did you mean 'epochs'?"),
        ("algo=adj_sara", "Did you mean 'adj_sarah'?"),
        ("algo=svrg", "Did you mean 'rr_svrg'?"),
        ("algo=mine", "add --config-dir=FOLDER"),
        ("lr=0.5/K", "arithmetic on numbers, n, m, m0, L, L_mean, mu"),
        ("problem.lam=1/mu", "arithmetic on numbers, n, m, L, sqrt"),
        ("problem=mlp lr=1/L", "no known L"),
        ("batch=2000", "only 1,797 rows. Lower batch"),
        ("algo=gd batch=2", "Use batch=1"),
        ("schedule=exponential schedule.rate=2", "at most 1"),
        ("schedule.rate=0.5", "a key of schedule=exponential only"),
        ("algo=saga arithmetic=ideal", "use arithmetic=literal"),
        ("rerun_best=literal", "Add -m"),
        ("dataset.test_fraction=1e-9", "one part"),
        ("algorithm=saga", "Unknown key 'algorithm'"),
        ("dataset.path=x", "a key of dataset=file only"),
        ("+algo.theta=1", "unexpected keyword argument 'theta'"),
        ("epochs=many", "epochs: 'many' should be a valid integer"),
        ("epochs=-1", "epochs must be a whole number of 0 or more"),
        ("epochs=true", "epochs must be a whole number"),
        ("lr=fast", "not 'fast'"),
        ("lr=nan", "lr: nan should be a finite number"),
        ("lr=0.1,0.2", "Add -m"),
        ("lr=${nowhere}", "nowhere"),
        ("problem.lam=big", "lam must be a finite number"),
        ("dataset.normalize=row", "Did you mean 'rows'?"),
        ("dataset=file", "needs a path"),
        ("dataset=file dataset.path=mine.smv", "Did you mean 'mine.svm'?"),
        ("dataset=file dataset.path=.", "not a regular file"),
        ("dataset=file dataset.path=caf\xe9", "quote a value"),
        ("dataset=w8a data_dir=empty", f"empty{os.sep}w8a"),
        ("mode=inexact sampler=cyclic", "same m rows for ever"),
        ("mode=inexact mode.m=5000", "only 1,797 rows"),
        ("mode=inexact mode.m=theory", "mode.eps"),
        ("mode.m=100", "Add mode=inexact"),
        ("algo=saga mode=inexact", "Use mode=exact"),
        ("algo=diag sampler=rr", "Use cyclic or shuffle_once"),
        ("problem.l1=0.1", "no proximal step"),
        ("problem=mlp lr=theory", "no known L"),
        ("tracking.uri=mlruns", "mlruns/mlflow.db"),
        ("tracking.uri=file:./mlruns", "Use tracking.uri=sqlite:///"),
    ],
)
def test_a_mistake_gets_one_line(arguments, message, shell):
    (shell.folder / "mine.svm").write_text(SVM)
    assert message in shell.refused(*arguments.split())
    assert not shell.results() and not list(shell.folder.rglob("mlflow.db"))


def test_a_mistake_exits_non_zero_without_a_traceback(shell):
    assert shell.run("epoch=3", status=1).startswith("Error: Unknown key")


@pytest.mark.parametrize("arguments", ["lr=0.3", "lr=1e6 problem=least_squares", "lr=1e300"])
def test_a_diverged_run_gets_advice(arguments, shell):
    assert "Try lr=auto" in shell.ok(*arguments.split(), UNTRACKED)
    assert shell.last_run().status == "diverged"


@pytest.mark.slow
def test_a_missing_optimum_leaves_the_residual_empty_with_the_reason(shell):
    (shell.folder / "mine.svm").write_text(SVM)
    output = shell.ok("dataset=file", "dataset.path=mine.svm", "problem.lam=0", UNTRACKED)
    assert "left empty: the data is separable" in output
    run = shell.last_run()
    assert run.record.optimal_loss is None
    assert (run.folder / "metrics.csv").read_text().splitlines()[-1].split(",")[4] == ""
    assert "switched off" in shell.ok("optimum=false", "lr=0.01", "epochs=0", UNTRACKED)


@pytest.mark.slow
def test_theory_chooses_m_and_the_step_and_logs_the_bound(shell):
    keys = "dataset=synthetic mode=inexact mode.m=theory mode.eps=5 lr=theory"
    shell.ok(*keys.split(), UNTRACKED)
    run = shell.last_run()
    assert run.record.m in (1920, 1921)  # 96 sigma^2 / (mu eps), with sigma^2 = 1 up to rounding
    assert run.record.lr == pytest.approx(1 / (4 * run.record.m * 0.26))
    assert (run.history["loss_residual"] <= run.history["residual_bound"]).all()


@pytest.mark.slow
def test_awkward_paths_with_chdir_and_a_held_out_file(shell):
    name = "my d\xe4ta, v2.svm"
    (shell.folder / name).write_text(SVM)
    keys = ["dataset=file", f"dataset.path='{name}'", f"dataset.test_path='{name}'"]
    for _ in range(2):
        output = shell.ok(*keys, "dataset.intercept=true", "hydra.job.chdir=true", "lr=0.1")
    assert "test_accuracy 1.0000" in output and "4 features (with the intercept)" in output
    assert len({file.resolve() for file in shell.folder.rglob("mlflow.db")}) == 1
    _, tracked = shell.mlflow()
    X, y = arrays(load(shell.folder / name, intercept=True).train)
    expected = np.logaddexp(0, -y * (X @ np.load(shell.last_run().folder / "weights.npy"))).mean()
    assert [run.data.metrics["test_loss"] for run in tracked] == pytest.approx([expected] * 2)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_in_an_empty_folder(source, shell, tmp_path_factory):
    work = tmp_path_factory.mktemp("install")
    for folder in ("src", "conf", "examples"):
        shutil.copytree(ROOT / folder, work / "copy" / folder)
    for file in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / file, work / "copy")

    def pip(*arguments):
        offline = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation"]
        subprocess.run([sys.executable, "-m", "pip", *arguments, *offline], check=True)

    if source == "wheel":
        pip("wheel", work / "copy", "--wheel-dir", work)
        (package,) = work.glob("*.whl")
    else:
        git = ["git", "-C", work / "copy", "-c", "user.name=test", "-c", "user.email=t@example.org"]
        for step in (["init", "-q"], ["add", "."], ["commit", "-qm", "copy"]):
            subprocess.run([*git, *step], check=True)
        package = f"git+{(work / 'copy').as_uri()}"
    pip("install", package, "--target", work / "site")
    shutil.rmtree(work / "copy")
    # -S skips the .pth file through which the checkout itself is installed.
    env = {"PYTHONPATH": os.pathsep.join([str(work / "site"), sysconfig.get_path("purelib")])}
    command = (sys.executable, "-S", work / "site/bin/shufflevr")
    if source == "wheel":
        assert "Copied" in finish(shell.start("--copy-examples", env=env, command=command))
        shutil.move(shell.folder / "examples", work / "mine")
        keys = [
            "-m",
            f"--config-dir={work / 'mine'}",
            "algo=heavy_ball",
            "lr=0.05",
            "epochs=12",
            "report.first_epoch=0",
            UNTRACKED,
        ]
        assert "finished" in finish(shell.start(*keys, SERIAL, env=env, command=command))
        (folder,) = shell.results()
        assert float((folder / "metrics.csv").read_text().split(",")[-2]) < 1e-15
    else:
        assert "adj_sarah_capped" in finish(shell.start("--help", env=env, command=command))
