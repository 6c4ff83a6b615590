"""A run that has not solved its problem says so, and its advice works."""

import re

import numpy as np
import pytest
from helpers import SERIAL, UNTRACKED

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.fixture
def tables(shell):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 5))
    y = X @ [0.1, 2, -2, 1, 1] + rng.logistic(size=300) > 0
    norm_ratio = X * np.where(np.arange(300) == 7, 1e4, 1)[:, None]
    basis = np.linalg.qr(rng.normal(size=(5, 5)))[0]
    narrow = X * [1, 0.003, 0.003, 0.003, 0.003] @ basis
    tables = {
        "uneven": X * [1e5, 1, 1, 1, 1],
        "long": norm_ratio,
        "offset": X + 1e3,
        "narrow": narrow,
    }
    for name, table in tables.items():
        np.savez(shell.folder / f"{name}.npz", X=table, y=y)
    return shell


def with_file(text):
    return re.sub(r"(\w+\.npz)", r"dataset=file dataset.path=\1", text).split()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("uneven.npz", "columns differ in scale"),
        ("uneven.npz lr=0.01 algo=rr_svrg", "diverged.*columns differ in scale"),
        ("offset.npz", "far from unit scale"),
        ("long.npz lr=1/L algo=rr_svrg", "One row"),
        ("narrow.npz problem.lam=1e-9 algo=rr_svrg", "ill-conditioned"),
        ("lr=0.3", "diverged.*unstable band"),
        ("problem.lam=1e-5", "unstable band.*rr_sarah"),
        ("lr=1e6 problem=least_squares", "diverged.*too large"),
        ("lr=theory", "step size is small"),
        ("lr=0.004 epochs=5", "step size is small"),
        ("lr=1 algo=gd", "still converging"),
        ("lr=1 algo=sgd", "noise floor"),
        ("mode=inexact mode.m=40 algo=rr_svrg lr=1", "Inexact mode stalls"),
    ],
)
@pytest.mark.slow
def test_the_advice_leads_to_a_solved_problem(keys, cause, tables):
    output = tables.ok(*with_file(keys), UNTRACKED)
    run = tables.last_run()
    assert re.search(f"Warning: .*{cause}", output), output
    if run.status == "finished":
        residuals = run.history["loss_residual"]
        assert run.record.gap_left == residuals[-1] / residuals[0] > 0.01
        assert f"Gap       {run.record.gap_left:.0%} of the initial suboptimality" in output
    advice = re.search(r"Try ((?:\S+=\S+ )*\S+=\S+?)[.,]?(?: |$)", run.record.diagnosis)[1].split()
    kept = [word for word in with_file(keys) if "mode=exact" not in advice or "mode" not in word]
    assert "Warning" not in tables.ok(*kept, *advice, UNTRACKED)
    assert tables.last_run().record.gap_left < 0.01


@pytest.mark.parametrize(
    "keys",
    ["algo=saga", "epochs=0", "stop_residual=0.01", "problem=nonconvex_logistic", "algo=sgd"],
)
@pytest.mark.slow
def test_a_run_that_did_what_was_asked_gets_no_warning(keys, shell):
    assert "Warning" not in shell.ok(keys, UNTRACKED)


def test_lr_auto_goes_on_upward_while_it_gains(shell):
    shell.ok("algo=gd", "dataset=synthetic", UNTRACKED)
    (result,) = shell.results().values()
    assert result["lr"] > 4 / result["L"] and max(t["lr"] for t in result["pilot"]) > result["lr"]


@pytest.mark.slow
def test_a_sweep_names_the_panel_that_no_method_solves(tables):
    keys = "dataset=file dataset.path=uneven.npz dataset.normalize=none,standardize lr=0.03/L"
    output = tables.ok("-m", *keys.split(), "report.first_epoch=0", SERIAL, UNTRACKED)
    report = next(tables.folder.glob("multirun_sweeps/*/report/report.md")).read_text()
    for text in (output, report):
        (warning,) = re.findall("[nN]o method solves.*", text)
        assert "normalize=none" in warning and "Try dataset.normalize=standardize" in warning
