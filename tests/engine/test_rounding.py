"""Runs and studies at steps where rounding decides whether the paper's method converges."""

import csv
import json
import warnings

import numpy as np
import pytest
from helpers import SERIAL, UNTRACKED, unit_rows

import shufflevr
from shufflevr import InputError, Logistic, Study, compare, load_data, methods, solve
from shufflevr.engine.rounding import check
from shufflevr.runs.record import ROUNDING_NOTES
from shufflevr.study.follow_ups import FollowUps

DIGITS = Logistic(*load_data("digits"))
# At 1/L, the kernel alone converges on the first, and any float64 program on the second.
FLATTERED = Logistic(*unit_rows("common", n=300), lam=0.5)
RESCUED = Logistic(*unit_rows("rare", n=600), lam=0.1)
SPOILED = Logistic(*unit_rows("common", n=300), lam=0.1)
THANKS = "only thanks to rounding"


class Subclass(methods.AdjustedSarah):
    def epoch(self, problem, w, order, lr):
        return super().epoch(problem, w, order, lr)


class OwnWeights(methods.AdjustedSarah):
    def correction_weight(self, t, m):
        return (m + 2) / (m + 2 - t)


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(check, "_CHEAP", 0)


def test_the_default_command_diverges_at_step_1_as_the_reference_does(shell, no_figures):
    assert "diverged after 30 epochs" in shell.ok("algo=adj_sarah", "lr=1", UNTRACKED)
    found = shell.last_run()
    shell.ok("algo=adj_sarah", "lr=1", "arithmetic=literal", UNTRACKED)
    assert list(found.history["loss"]) == list(shell.last_run().history["loss"])


@pytest.mark.parametrize(
    "method",
    ["adj_sarah", *(pytest.param(m(), marks=pytest.mark.slow) for m in (Subclass, OwnWeights))],
)
def test_a_run_that_only_the_kernel_would_solve_takes_the_references_path(method):
    reported = []
    found = solve(FLATTERED, method, lr="1/L", epochs=6, on_epoch=lambda k, w: reported.append(k))
    literal = solve(FLATTERED, method, lr="1/L", epochs=6, arithmetic="literal")
    assert (found.status, found.path) == ("diverged", "as_written")
    assert np.array_equal(found.weights, literal.weights, equal_nan=True)
    assert reported == list(range(1, found.epochs + 1))


@pytest.mark.parametrize("keys", [{}, {"arithmetic": "literal"}, {"compiled": False}])
@pytest.mark.parametrize("method", ["adj_sarah", pytest.param(Subclass(), marks=pytest.mark.slow)])
def test_a_run_that_rounding_rescues_says_so(method, keys):
    with pytest.warns(UserWarning, match=THANKS):
        found = solve(RESCUED, method, lr="1/L", epochs=12, **keys)
    assert (found.status, found.rounding_check) == ("finished", "rescued")
    assert solve(RESCUED, lr="1/L", epochs=12, arithmetic="ideal").status == "diverged"


@pytest.mark.parametrize("keys", [{}, {"arithmetic": "literal"}])
def test_a_run_that_only_rounding_ruins_is_spoiled(keys):
    with pytest.warns(UserWarning, match="fails only because of rounding"):
        found = solve(SPOILED, lr="0.35/L", epochs=10, **keys)
    real = solve(SPOILED, lr="0.35/L", epochs=10, arithmetic="ideal")
    ours, exact = (run.history["grad_norm_sq"] for run in (found, real))
    assert found.rounding_check == "spoiled" and ours[-1] > 1e-4 * ours[0] > 1e6 * exact[-1]


def test_a_run_that_rounding_stalls_below_its_start_is_spoiled():
    runs = [solve(SPOILED, lr="0.25/L", epochs=10, seed=seed) for seed in range(12)]
    assert ("finished", "spoiled") in {(run.status, run.rounding_check) for run in runs}


def test_a_run_that_diverges_over_the_real_numbers_too_has_passed():
    found = solve(DIGITS, lr=0.3)
    assert (found.status, found.rounding_check) == ("diverged", "passed")


def test_the_summary_on_mushrooms_names_rounding(shell, data_dir, no_figures):
    printed = shell.ok("dataset=mushrooms", "lr=0.1", "epochs=10", UNTRACKED)
    assert f"Rounding  {ROUNDING_NOTES['spoiled']}" in printed
    assert shell.last_run().record.rounding_check == "spoiled"


@pytest.mark.filterwarnings("error:.*rounding")
def test_a_users_transcription_of_the_papers_method_is_unchecked():
    class Transcribed(shufflevr.Method):
        def epoch(self, problem, w, order, lr):
            m, v = len(order), problem.gradient(w)
            previous, w = w, w - lr * v
            for t, i in enumerate(order, start=1):
                change = problem.gradient(w, i) - problem.gradient(previous, i)
                v = v + (m + 1) / (m + 1 - t) * change
                previous, w = w, w - lr * v
            return w

    keys = {"lr": "1/L", "epochs": 2, "compiled": False}
    assert solve(RESCUED, Transcribed(), **keys).rounding_check == "unchecked"
    assert solve(RESCUED, "rr_sarah", **keys).rounding_check == "passed"
    assert solve(RESCUED, "lbfgs", epochs=2).rounding_check == "passed"


def test_the_summary_of_a_run_gives_its_rounding_check(shell, no_figures):
    X, y = RESCUED.data()
    np.savez(shell.folder / "rare.npz", X=X.toarray(), y=y)
    keys = ("dataset=file", "dataset.path=rare.npz", "problem.lam=0.1", "lr=1/L", "epochs=12")
    printed = shell.ok(*keys, UNTRACKED)
    assert f"Rounding  {ROUNDING_NOTES['rescued']}" in printed and THANKS in printed
    assert shell.last_run().record.rounding_check == "rescued"


@pytest.mark.parametrize("lr", ["0.25/L", "0.003/L"])
def test_a_run_in_which_rounding_decides_nothing_keeps_the_kernels_numbers(lr, monkeypatch):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", f".*{THANKS}")
        found = solve(RESCUED, lr=lr, epochs=12)
    monkeypatch.setattr(check.RoundingChecks, "is_mismatched", lambda *_: False)
    unchecked = solve(RESCUED, lr=lr, epochs=12)
    assert (found.path, found.rounding_check) == ("kernel", "passed")
    assert np.array_equal(found.weights, unchecked.weights)
    assert list(found.history["grad_evals"]) == list(unchecked.history["grad_evals"])


def test_a_run_whose_problem_is_edited_leaves_the_kernel_and_is_unconfirmed():
    problem = Logistic(*RESCUED.data(), lam=0.1)

    def edit(epoch, w):
        problem.lam = 0.1 + epoch / 1000

    with pytest.warns(UserWarning, match="unconfirmed, as the problem was changed"):
        found = solve(problem, lr="1/L", epochs=4, on_epoch=edit)
    assert (found.path, found.rounding_check) == ("as_written", "unconfirmed")


def test_a_run_with_too_many_weights_for_the_reference_is_unconfirmed(monkeypatch):
    monkeypatch.setattr(check, "MOST_WORK", 10)
    with pytest.warns(
        UserWarning, match="unconfirmed, as the reference implementation would take too long"
    ):
        assert solve(FLATTERED, lr="1/L", epochs=3).rounding_check == "unconfirmed"


@pytest.mark.parametrize("is_large", [False, True])
def test_no_table_chooses_a_step_of_the_kernels_alone(is_large, request):
    if is_large:
        request.getfixturevalue("as_if_large")
    study = compare(DIGITS, ["adj_sarah"], [1, 0.5, 0.1, 0.05, 0.01], seeds=3, epochs=20)
    assert study.best.lr[0] == 0.05 and study.best.note[0] == ""
    ends = study.runs.groupby("lr").agg({"status": set, "rounding_check": set})
    assert "diverged" in ends.status[1] and ends.rounding_check[0.05] == {"passed"}


@pytest.mark.parametrize(("problem", "verdict"), [(RESCUED, "rescued"), (FLATTERED, "spoiled")])
def test_the_verdict_is_the_same_on_a_small_problem_and_a_large_one(problem, verdict, request):
    assert solve(problem, lr="1/L", epochs=12).rounding_check == verdict
    request.getfixturevalue("as_if_large")
    assert solve(problem, lr="1/L", epochs=12).rounding_check == verdict


@pytest.mark.parametrize(
    ("problem", "steps", "best", "redone"),
    [(RESCUED, ["1/L", "1e-4/L"], "1/L", 0), (FLATTERED, ["1/L", "1e-4/L"], "1e-4/L", 2)],
)
def test_a_literal_rerun_confirms_a_winner_or_unseats_it(
    problem, steps, best, redone, as_if_large, monkeypatch
):
    def study():
        return compare(problem, ["adj_sarah"], steps, seeds=2, epochs=12, rerun_best="literal")

    short = study()
    monkeypatch.setattr(FollowUps, "reruns_can_confirm", False)
    full = study()
    assert short.best.setting[0] == best and short.best.equals(full.best)
    assert repr(short) == repr(full)
    assert short.runs.query("arithmetic == 'fast' and bundle == 1").run.nunique() == redone
    assert full.runs.query("arithmetic == 'fast' and bundle == 1").run.nunique() == 2


def test_a_large_study_marks_the_steps_that_it_does_not_confirm(as_if_large, tmp_path, no_figures):
    study = compare(RESCUED, ["adj_sarah"], ["1/L", "0.25/L", "0.003/L"], seeds=2, epochs=12)
    study.save(tmp_path / "s")
    (row,) = csv.DictReader((tmp_path / "s/report/summary.csv").read_text().splitlines())
    assert (row["best_setting"], row["unconfirmed_lrs"], row["note"]) == ("0.25/L", "1/L", "")
    assert "these unconfirmed step sizes" in (tmp_path / "s/report/report.md").read_text()
    assert repr(study).count("these unconfirmed step sizes") == 1
    stored = shufflevr.load(tmp_path / "s").groupby("lr_setting").rounding_check.first()
    assert dict(stored) == {"1/L": "unconfirmed", "0.25/L": "passed", "0.003/L": "passed"}


@pytest.mark.slow
def test_a_rescued_best_step_has_a_note_in_every_table_and_a_mark_in_the_figures(tmp_path, warned):
    note, keys = ROUNDING_NOTES["rescued"], {"target": 1e-6, "against": "kappa"}
    compare(RESCUED, ["adj_sarah"], ["1/L", "1e-4/L"], seeds=1, epochs=12, **keys).save(tmp_path)
    assert "only thanks to float64 rounding" in warned()
    for name in ("summary.csv", "summary.tex", "cost.csv", "cost.tex", "report.md", "report.html"):
        assert note in (tmp_path / "report" / name).read_text("utf-8"), name
    study = Study.load(tmp_path)
    assert note in study.best.note[0] and note in repr(study)
    for figure in (study.plot(), study.plot(against="kappa")):
        assert note in [text.get_text().replace("\n", " ") for text in figure.legends[0].texts]


def test_a_folder_from_before_the_check_is_unconfirmed(tmp_path, no_figures, warned):
    compare(RESCUED, ["adj_sarah", "rr_svrg"], 0.01, seeds=1, epochs=2).save(tmp_path)
    for file in tmp_path.rglob("result.json"):
        content = json.loads(file.read_text())
        del content["rounding_check"]
        file.write_text(json.dumps(content))
    study = Study.load(tmp_path)
    assert list(study.best.note) == [ROUNDING_NOTES["unconfirmed"], ""]
    assert "unconfirmed" in study.latex() and "An earlier release" in warned()


@pytest.mark.slow
def test_a_sweep_confirms_its_winner_and_keeps_that_when_repeated(shell, as_if_large, no_figures):
    words = ("-m", "lr=1,0.5,0.05,0.01", "seed=0,1", "epochs=20", SERIAL, UNTRACKED)
    assert "| 0.05 |" in shell.ok(*words) + next(shell.folder.rglob("report.md")).read_text()
    assert "8 reused, 0 run now" in shell.ok(*words)


@pytest.mark.parametrize(
    "problem", [FLATTERED, shufflevr.NonconvexLogistic(*FLATTERED.data(), 0.5)]
)
def test_lr_auto_chooses_a_step_at_which_the_reference_converges(problem):
    lr = solve(problem, epochs=0).lr
    found = solve(problem, lr=lr, epochs=20, arithmetic="literal").history["grad_norm_sq"]
    assert found[-1] < 1e-10 * found[0]


def test_widen_goes_under_steps_that_all_diverge():
    study = compare(DIGITS, ["adj_sarah"], [1, 0.25], seeds=2, epochs=20, widen=1)
    assert sorted(set(study.runs.lr)) == [0.0625, 0.25, 1] and study.best.lr[0] == 0.0625


def test_lr_auto_finds_a_schedules_peak_under_max_passes():
    def late(epoch, done):
        return 0.01 if epoch < 10 else 1

    by_passes, by_epochs = (
        solve(DIGITS, "saga", schedule=late, **budget).lr
        for budget in ({"max_passes": 30}, {"epochs": 30})
    )
    assert by_passes == by_epochs == pytest.approx(0.24, abs=0.01)


def test_a_step_formula_with_m_is_refused_while_m_grows():
    with pytest.raises(InputError, match=r"would keep the first m.*schedule=.exponential"):
        solve(DIGITS, "adj_sarah", lr="0.25/(m*L)", m=64, growth=2)
    assert solve(DIGITS, lr="0.25/(m0*L)", m=64, growth=2, epochs=0).lr == 0.25 / (64 * DIGITS.L)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_no_cost_on_mushrooms_comes_from_the_kernel_alone(shell, data_dir, no_figures):
    words = "dataset=mushrooms problem.lam=1e-3,1e-4 lr=1/L,0.3/L,0.1/L seed=0,1 max_passes=60"
    words += " stop_residual=1e-8 report.against=kappa widen=2 hydra.sweep.dir=s"
    shell.ok("-m", *words.split(), SERIAL, UNTRACKED)
    best = Study.load(shell.folder / "s").best
    assert len(best) == 2 and (best.lr < 0.1 / 0.25).all()


def test_a_callback_sees_the_references_run_however_seldom_it_is_logged():
    def seen(**keys):
        iterates = []
        solve(DIGITS, lr=1, epochs=6, on_epoch=lambda k, w: iterates.append(w), **keys)
        return np.array(iterates)

    assert np.array_equal(seen(log_every=5), seen(arithmetic="literal"))


def test_a_step_that_widen_adds_is_confirmed_too(as_if_large):
    study = compare(DIGITS, ["adj_sarah"], [1e-3, 1e-6], seeds=1, epochs=20, widen=1)
    assert study.runs.query("lr == 1").status.iloc[-1] == "diverged" and study.best.lr[0] == 1e-3


def test_a_step_that_rises_between_two_probes_is_checked():
    keys = {"lr": 1, "epochs": 12, "schedule": lambda epoch, done: 1e-4 if epoch < 5 else 1}
    found, literal = solve(DIGITS, **keys), solve(DIGITS, arithmetic="literal", **keys)
    assert found.status == literal.status == "diverged"
