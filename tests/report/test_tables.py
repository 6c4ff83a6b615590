"""What a study says where two keys meet. test_generated_studies.py looks for more such cases."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from helpers import SERIAL, UNTRACKED, small_data, write_method
from made_runs import made_up

import shufflevr
from shufflevr import InputError, Logistic, Study, compare, load_data, methods, solve
from shufflevr.study.panels import Setting

pytestmark = pytest.mark.usefixtures("no_figures")
DIGITS = load_data("digits")
P, SMALL = Logistic(*DIGITS), Logistic(*small_data(n=60, density=1))


def swept(shell, words, folder="s"):
    shell.ok("-m", *words.split(), f"hydra.sweep.dir={folder}", SERIAL, UNTRACKED)
    return Study.load(shell.folder / folder)


def without_places(folder):
    manifest = json.loads((folder / "sweep.json").read_text())
    del manifest["places"]
    (folder / "sweep.json").write_text(json.dumps(manifest))
    return Study.load(folder)


@pytest.mark.slow
def test_a_rerun_stays_in_its_own_arithmetic(shell):
    keys = "algo=rr_svrg arithmetic=fast,ideal lr=0.3,0.1 epochs=40"
    best = swept(shell, f"{keys} rerun_seeds=2").best
    assert list(best.method) == ["RR_SVRG, fast", "RR_SVRG, ideal"] and set(best.seeds) == {2}
    assert 1e-36 < best.grad_norm_sq[0] < 1e-32 and best.grad_norm_sq[1] < 1e-70
    assert without_places(shell.folder / "s").best.equals(best)


@pytest.mark.parametrize("criterion", ["area", "final"])
def test_with_a_target_the_step_that_gets_there_first_is_best(criterion):
    keys = {"epochs": 300, "stop_residual": 1e-8, "criterion": criterion}
    study = compare(Logistic(*DIGITS, lam=1e-4), ["rr_svrg"], [4, 2, 1, 0.5], **keys)
    epochs = study.runs.groupby(["lr", "seed"]).epoch.max().groupby("lr").mean()
    assert epochs[study.best.lr[0]] == epochs.min() < epochs[1] / 1.5


@pytest.mark.slow
def test_the_winner_among_samplers_gives_its_name_and_keys(shell):
    keys = "algo=sgd lr=0.1,0.03,0.01 epochs=10 report.tune=[sampler]"
    for samplers in ("rr,cyclic", "cyclic,rr"):
        study = swept(shell, f"{keys} sampler={samplers} report.labels.Cyclic_SGD=Loser")
        assert set(study.runs.query("best").sampler) == {"rr"} and "RR\\_SGD &" in study.latex()
        assert ",RR_SGD,logistic,sgd,rr," in (shell.folder / "s/report/summary.csv").read_text()


@pytest.mark.parametrize("tune", [None, ["lr"]])
def test_widen_goes_either_way(tune):
    def tried(steps):
        study = compare(P, ["sgd"], steps, 1, epochs=3, widen=2, tune=tune)
        assert study.best.at_edge[0]
        return sorted(set(study.runs.lr))

    assert tried([1e-5, 1e-6]) == [1e-6, 1e-5, 1e-4, 1e-3]
    assert tried([1, 0.5]) == [0.125, 0.25, 0.5, 1]


def test_a_rerun_that_loses_a_seed_has_no_mean(warned):
    study = compare(P, ["adj_sarah"], 0.09, seeds=1, epochs=19, rerun_seeds=6, rerun_epochs=20)
    lost = study.runs.query("epochs == 20 and status == 'diverged'").seed.nunique()
    note = f"{lost} of 6 seeds diverged in the rerun"
    assert 0 < lost < 6 and study.best.note[0] == note and np.isnan(study.best.grad_norm_sq[0])
    assert note in repr(study) and note in study.latex() and "& -- & --" in study.latex()
    assert not study.runs.best.any() and "so it has no mean" in warned()


def test_another_criterion_marks_the_rows_that_have_no_rerun(warned):
    study = compare(P, ["sgd", "gd"], [1, 0.1, 0.01, 0.003], 1, epochs=10, rerun_epochs=60)
    assert "ddagger" not in study.latex() and "no rerun" not in warned()
    table = study.latex(criterion="final")
    assert re.findall(r"^(\S+) &.*ddagger", table, re.M) == ["RR\\_SGD"] and "epochs=10" in table
    assert "no rerun at their best setting" in warned()


def test_a_name_that_the_rerun_outdates_gets_a_note():
    entries = [{"method": "sgd", "epochs": epochs} for epochs in (2, 4)]
    best = compare(SMALL, entries, 0.1, 1, rerun_epochs=4).best
    assert list(best.method) == ["RR_SGD, epochs=2", "RR_SGD, epochs=4"]
    assert list(best.note) == ["rerun with epochs=4", ""] and best.loss[0] == best.loss[1]


def test_rerun_epochs_replaces_max_passes_which_counts_in_n():
    study = compare(SMALL, ["sgd"], 0.1, 1, m=10, max_passes=2, rerun_epochs=30)
    assert sorted(study.runs.groupby("run").epoch.max()) == [2 * 60 // 10, 30]


def test_each_method_has_a_step_search_of_its_own():
    study = compare(SMALL, ["gd", "sgd"], seeds=2, epochs=2)
    alone = [solve(SMALL, name, epochs=2).lr for name in ("gd", "sgd")]
    assert list(study.best.lr) == alone and alone[0] != alone[1]


@pytest.mark.slow
def test_two_sweeps_that_share_a_run_have_one_best_step_each(shell):
    for folder, steps in (("all/a", "0.1,0.01"), ("all/b", "0.1,1")):
        swept(shell, f"algo=gd epochs=2 lr={steps}", folder)
    best = shufflevr.load(shell.folder / "all").query("best and epoch == 0")
    assert sorted(best.lr) == [0.1, 1]


@pytest.mark.parametrize(
    ("method", "keys"),
    [("l_svrg", {"max_passes": 30}), ("sgd", {"epochs": 99, "stop_residual": 2e-4})],
)
def test_seeds_of_uneven_length_give_a_curve_that_ends_on_the_tables_value(method, keys):
    study = compare(SMALL, [method], 0.2, seeds=5, compiled=False, **keys)
    runs = [rows for _, rows in study.runs.groupby("seed")]
    assert len(set(map(len, runs))) > 1
    x, y = study.plot(x="grad_evals").axes[0].lines[0].get_data()
    assert y[-1] == pytest.approx(study.best.grad_norm_sq[0], rel=1e-12)
    logs = [np.interp(x[2], rows.grad_evals, np.log(rows.grad_norm_sq)) for rows in runs]
    assert y[2] == pytest.approx(np.exp(np.mean(logs)), rel=1e-12)


def test_the_best_rows_of_a_table_are_drawn_as_the_study_draws_them():
    study = compare(SMALL, ["sgd", "gd"], [1, 0.1], seeds=2, epochs=3, rerun_epochs=6)
    drawn = [f.axes[0].lines for f in (study.plot(), shufflevr.plot(study.runs.query("best")))]
    for whole, part in zip(*drawn, strict=True):
        assert whole.get_label() == part.get_label() and len(part.get_xydata()) == 7
        assert np.array_equal(whole.get_xydata(), part.get_xydata())


@pytest.mark.slow
def test_a_rerun_changes_no_key_that_refers_to_its_length(shell):
    keys = (
        "algo=sgd schedule=inverse schedule.offset=${epochs} lr=0.1,0.03 epochs=5 rerun_epochs=10"
    )
    best = swept(shell, keys).runs.query("best")
    assert set(best["schedule.offset"]) == {5} and best.epoch.max() == 10


class Fragile(methods.GradientDescent):
    def start(self, problem, w, lr):
        if lr > 0.5 and self.rng.bit_generator.seed_seq.entropy[0] == 1:
            raise ZeroDivisionError("no luck")


def test_a_run_that_raises_is_failed_and_its_step_is_never_best(warned):
    keys = {"seeds": 2, "epochs": 2, "compiled": False}
    study = compare(SMALL, [Fragile(), "gd"], [1, 0.1], **keys)
    assert list(study.best.lr) == [0.1, 1] and list(study.best.note) == ["failed at 1", ""]
    failed = study.runs.query("status == 'failed'")
    assert failed[["label", "lr", "seed"]].values.tolist() == [["Fragile", 1, 1]]
    assert "1 run(s) failed, the first of Fragile with ZeroDivisionError" in warned()
    alone = compare(SMALL, [Fragile(), "gd"], 1, labels={"Fragile": "Mine"}, **keys)
    assert "Mine & failed" in alone.latex()
    assert "(Fragile failed)" in shufflevr.plot(alone.runs).axes[0].get_title()
    with pytest.raises(ZeroDivisionError):
        compare(SMALL, [Fragile()], 1, **keys | {"seeds": [1]})


@pytest.mark.parametrize(
    "keys",
    [{"labels": {"sgdd": "x"}}, {"titles": {"w8a": "x"}}, {"metrics": ["los"]}, {"mplstyle": "x"}],
)
def test_compare_checks_a_reports_keys_before_any_run(keys):
    problem = shufflevr.from_gradients(lambda w, i: pytest.fail("it ran"), n=2, d=1)
    with pytest.raises(InputError, match=min(keys)):
        compare(problem, ["gd"], 1, **keys)


def test_a_named_study_refuses_a_key_that_it_cannot_show(shell, capsys):
    keys = "algo=sgd batch=1,4 lr=0.1 epochs=2"
    message = shell.refused("-m", *keys.split(), "report.study=batch_size")
    assert "mode.m" in message and "report.against=batch" in message
    assert not list(shell.folder.iterdir())
    swept(shell, keys)
    report = shufflevr.report.build.build_report(shell.folder / "s", study="batch_size")
    assert any("cannot show batch" in warning for warning in report.warnings)
    assert "noise floor" not in (report.folder / "report.md").read_text()


def test_a_method_that_lacks_a_metric_is_left_out_with_a_word(warned):
    class Watched(methods.GradientDescent):
        def diagnostics(self, problem, w):
            return {"size": w @ w}

    study = compare(SMALL, [Watched(), "gd"], 1, 1, epochs=2, compiled=False)
    (legend,) = study.plot(metrics=["size"]).legends
    assert [text.get_text().split()[0] for text in legend.texts] == ["Watched"]
    assert "size is not logged by GD" in warned()


def test_a_run_of_older_code_takes_no_place_in_a_sweep(shell):
    write_method(shell.folder, "aging", "class Mine(shufflevr.methods.GradientDescent): pass")
    swept(shell, "--config-dir=. algo=aging lr=1 epochs=1 seed=0,1 compiled=false")
    file = min(shell.results()) / "result.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"key": "older"}))
    study = Study.load(shell.folder / "s")
    assert list(study.best.seeds) == [1] and "1 run(s) are missing" in study.latex()


def test_a_style_file_that_has_gone_is_left_out(shell, warned):
    style = shell.folder / "gone.mplstyle"
    style.write_text("font.size: 13")
    study = swept(shell, "algo=gd lr=1 epochs=1 report.mplstyle=gone.mplstyle")
    style.unlink()
    assert study.plot().axes and "gone.mplstyle is not here" in warned()


def test_a_rows_seconds_come_from_one_code_path():
    runs = [made_up([1, 1e-3, 1e-9], seed=seed) for seed in range(3)]
    slow = runs[0].history | {"seconds": 60 * runs[0].history["seconds"]}
    runs[0] = replace(runs[0], record=replace(runs[0].record, path="as_written"), history=slow)
    setting = Setting(runs)
    assert setting.cost("seconds", 1e-8).mean == setting.final("seconds").mean == 2
    assert list(setting.values("seconds").mean(axis=0)) == [0, 1, 2]
    assert setting.timing == "compiled kernel, on 2 of 3 seeds"
    assert len(setting.values("grad_norm_sq")) == 3
