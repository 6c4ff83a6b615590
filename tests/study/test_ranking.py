"""Who wins: the sentence and the table with which every output leads."""

import json
import sys
import time

import numpy as np
import pytest
from helpers import SERIAL, UNTRACKED, small_data
from made_runs import made_up

import shufflevr
from shufflevr import Logistic, Study, compare, terms
from shufflevr.api.study import new_study
from shufflevr.cli.commands import rebuild
from shufflevr.study.run_set import RunSet

P = Logistic(*shufflevr.load_data("digits"))
SMALL = Logistic(*small_data(n=60, density=1))
QUIET = {"progress": False}


def runs(label, rates, epochs=40, seeds=(0, 1, 2), **keys):
    """Return runs that lose so many decades in each pass, by step size."""
    return [
        made_up(10.0 ** (-rate * np.arange(epochs + 1)), label, lr, seed, algo=label, **keys)
        for lr, rate in rates.items()
        for seed in seeds
    ]


def sentence(*methods):
    return repr(new_study(RunSet([run for each in methods for run in each]))).splitlines()[0]


FAST, SLOW = {1: 0.5, 2: 2, 3: 0.5}, {1: 0.1, 2: 0.5, 3: 0.1}


def test_the_method_with_the_fewest_passes_wins():
    assert sentence(runs("B", SLOW), runs("A", FAST)) == (
        "A wins on w8a: it needs 8 passes to reach grad_norm_sq ≤ 1e-16, against 32 for B."
    )


def test_methods_whose_intervals_meet_tie():
    assert sentence(runs("A", FAST), runs("B", FAST | {2: 1.9})).startswith("A and B tie on w8a")


@pytest.mark.parametrize(
    ("loser", "why"),
    [
        (runs("B", SLOW | {3: 0.6}), "B is best at its largest step size"),
        (runs("B", SLOW | {1: 0.6}), "B is best at its smallest step size"),
        (runs("B", {2: 0.5}), "B was tried at one step size only"),
        (runs("B", SLOW, status="diverged"), "B diverged"),
    ],
)
def test_there_is_no_winner_while_a_losers_grid_is_open(loser, why):
    text = sentence(runs("A", FAST), loser)
    assert text.startswith("No winner on w8a: A leads") and why in text


def test_a_winner_at_the_edge_of_its_own_grid_still_wins():
    assert sentence(runs("A", FAST | {3: 4}), runs("B", SLOW)).startswith("A wins")


def test_the_accuracy_is_coarsened_for_a_method_that_was_stopped_before_the_leader_got_there():
    short = runs("C", {1: 1, 2: 3, 3: 1}, epochs=3)
    text = sentence(runs("A", FAST), runs("B", SLOW), short)
    assert "C" in text.partition(" on ")[0] and "≤ 1e-09" in text
    assert "C ran for only 3 passes, which limits this accuracy" in text


def test_rounding_and_a_head_start_name_no_winner():
    study = compare(P, ["saga", "rr_svrg"], 0.3, 2, max_passes=90, rank_by="grad_norm_sq", **QUIET)
    assert " tie on " in repr(study) and "grad_norm_sq at the floor." in repr(study)
    assert "B has another start" in sentence(runs("A", FAST, init=1.0), runs("B", SLOW, init=0.0))
    warm = compare(P, ["saga", "gd"], 0.3, 1, epochs=2, init=P.optimum().weights, **QUIET)
    assert repr(warm).startswith("No method gets below its start")
    assert "holds at the start" in repr(compare(P, ["gd"], 1, 1, epochs=1, target=10, **QUIET))
    with pytest.raises(shufflevr.InputError, match="needs a target"):
        compare(P, ["gd"], rank_by="seconds")


def test_saga_beats_svrg_by_passes_although_it_ends_higher():
    study = compare(Logistic(*P.data(), lam=1e-4), ["rr_svrg", "saga"], epochs=12, **QUIET)
    ends = study.best.set_index("algo").grad_norm_sq
    assert ends["saga"] > ends["rr_svrg"] and repr(study).startswith("RR_SAGA ")
    assert study.plot().axes[0].get_xlabel() == "Passes"
    assert study.plot(x="epochs").axes[0].get_xlabel() == "Epochs"
    results = [
        shufflevr.solve(P, name, lr=0.1, epochs=3) for name in ("saga", "rr_svrg", "rr_sarah")
    ]
    assert shufflevr.plot(results).axes[0].get_xlabel() == "Passes"
    assert shufflevr.plot(results[1:]).axes[0].get_xlabel() == "Epochs"


def test_every_output_leads_with_the_same_result(shell, no_figures):
    printed = shell.ok("-m", "algo=saga,rr_svrg", "lr=3,0.3,0.03", "epochs=9", "name=mine", SERIAL)
    folder = shell.folder / "multirun_sweeps/mine"
    lead = repr(Study.load(folder)).partition("Each method")[0]
    assert "Passes to" in lead and " on digits" in lead.splitlines()[0] and lead in printed
    assert (folder / "report/report.md").read_text("utf-8").startswith(f"# mine\n\n{lead}")
    (parent,) = (run for run in shell.mlflow()[1] if run.data.tags["kind"] == "sweep")
    assert parent.info.run_name == "mine"
    assert parent.data.tags["mlflow.note.content"].startswith(lead.splitlines()[0])


def test_a_page_explains_only_what_it_shows(tmp_path, no_figures):
    compare(SMALL, ["sgd_momentum"], [1e3, 0.01], 1, epochs=2, **QUIET).save(tmp_path / "s")
    page = (tmp_path / "s/report/report.md").read_text("utf-8")
    assert page.splitlines()[0].endswith(" on Logistic, over 2 step sizes")
    assert "(edge):" in page and "diverged at lr=1000." in page
    assert not any(word in page for word in ("idle", "bundle", "floor", "Student"))
    assert page.index("Final values") < page.index("## Caveats") < page.index("## Methods")


def test_a_later_seed_joins_those_that_the_folder_holds(shell, no_figures):
    words = "-m", "algo=gd", "lr=1,2", "epochs=2", UNTRACKED, SERIAL
    shell.ok(*words, "seed=0,1")
    assert "4 reused, 2 run now" in shell.ok(*words, "seed=2")
    (folder,) = (shell.folder / "multirun_sweeps").iterdir()
    assert Study.load(folder).best.seeds.tolist() == [3] and not (folder / "superseded").exists()
    assert "seed=0,1,2" in json.loads((folder / "sweep.json").read_text())["repeat"]
    assert "0 reused, 2 run now" in shell.ok(*words, "seed=2", "force=true")


def test_a_revised_command_returns_to_its_name_and_keeps_what_it_replaces(shell, no_figures):
    words = "-m", "algo=gd", "epochs=2", "name=table 2", UNTRACKED, SERIAL
    shell.ok(*words, "lr=1,2")
    assert "1 reused, 1 run now" in shell.ok(*words, "lr=2,3")
    (kept,) = (shell.folder / "multirun_sweeps/table 2/superseded").iterdir()
    assert sorted(set(shufflevr.load(kept).lr)) == [1, 2]
    for name in ("../out", "a/b", ".hidden", "''"):
        assert "cannot name a folder" in shell.refused("-m", f"name={name}", UNTRACKED)
    assert [each.name for each in (shell.folder / "multirun_sweeps").iterdir()] == ["table 2"]


def test_accuracy_is_ranked_highest_first_and_every_table_says_so():
    keys = {"test": P, "epochs": 2, "rank_by": "test_accuracy"} | QUIET
    study = compare(P, ["sgd", "gd"], [1e-4, 0.3], 1, **keys)
    assert study.best.lr[0] == 0.3 and repr(study).splitlines()[4].startswith("| RR_SGD")
    assert repr(study).count("the highest final test_accuracy") == 2
    assert "the highest final test\\_accuracy" in study.latex()


def test_final_values_name_no_winner_over_a_method_with_far_fewer_passes():
    study = compare(P, ["gd", "rr_svrg"], seeds=1, epochs=3, rank_by="loss", **QUIET)
    assert "but GD ran for fewer passes, 3." in repr(study).splitlines()[0]


def test_ranking_by_seconds_takes_the_least_time_to_the_target():
    keys = {"target": 1e-8, "rank_by": "seconds"} | QUIET
    for method in ("l_svrg", "rr_svrg"):
        study = compare(P, [method], [0.1, 1e-3, 1e-4], 1, **keys)
        assert study.best.lr[0] == 0.1 and "seconds to reach" in repr(study)
        assert set(study.runs.bundle) == {1}


def test_any_tuned_number_is_marked_at_its_edge(warned):
    def at_edge(*betas):
        entries = [shufflevr.methods.SgdMomentum(beta) for beta in betas]
        study = compare(P, entries, 2.0, 1, epochs=20, batch=P.n, tune=["algo"], **QUIET)
        return study.best.setting[0], study.best.at_edge[0]

    assert at_edge(0.7, 0.99) == ("2, beta=0.7", True)
    assert "is best at its smallest algo.beta, 0.7" in warned()
    assert at_edge(0.1, 0.7, 0.99) == ("2, beta=0.7", False)


def test_with_a_prox_the_gradient_mapping_is_named_and_noise_is_the_floor():
    problem = Logistic(*P.data(), term=terms.GroupL1(1e-3, 4))
    study = compare(problem, ["rr_svrg"], 0.3, 2, epochs=14, **QUIET)
    gradient, residual = study.plot().axes
    assert gradient.get_ylabel() == "Squared gradient mapping" in study.latex()
    (strip,) = residual.patches
    assert 1e-17 < residual.transData.inverted().transform(strip.get_window_extent().p1)[1] < 1e-16
    assert "| at the floor |" in repr(study) and "squared gradient mapping" in repr(study)
    assert (
        shufflevr.plot(list(study.results.values())).axes[0].get_ylabel() == gradient.get_ylabel()
    )


def test_a_curve_that_still_falls_is_not_at_the_floor():
    falling = 7.0 ** -np.arange(33)
    assert "floor" not in repr(new_study(RunSet([made_up(falling)])))
    assert "at the floor" in repr(new_study(RunSet([made_up([*falling, *falling[-2:]])])))


def test_the_accuracy_in_latex_is_below_the_start_or_absent():
    rows = compare(P, ["gd", "sgd"], [0.3], epochs=5, **QUIET).latex().splitlines()
    passes = [row.split(" & ")[2] for row in rows if " & " in row]
    assert passes[0].startswith("Passes to") and "$0$" not in passes
    assert "Passes to" not in compare(P, ["gd"], [0.3], epochs=0, **QUIET).latex()


def test_reading_a_subclasss_correction_weights_is_off_the_clock(monkeypatch):
    from shufflevr.jit.compiler import program

    class Mine(shufflevr.methods.AdjustedSarah):
        def correction_weight(self, t, m):
            return 1.0

    def slowly(self, *arguments, read=program.Program.__init__, **keys):
        time.sleep(1.0)
        read(self, *arguments, **keys)

    monkeypatch.setattr(program.Program, "__init__", slowly)
    assert shufflevr.solve(P, Mine(), lr=0.01, epochs=1).history["seconds"][-1] < 1.0


def test_axes_take_the_users_labels_and_a_style_prints_nothing(shell, monkeypatch, caplog):
    study = compare(SMALL, ["gd"], 1.0, 1, epochs=2, **QUIET)
    figure = study.plot(xlabel="Rounds", ylabels={"loss_residual": "$f - f^*$"})
    assert [axes.get_xlabel() for axes in figure.axes] == ["Rounds"] * 2
    assert figure.axes[1].get_ylabel() == r"\$f - f^*\$"
    study.save(shell.folder / "s")
    options = "--mplstyle", "bmh", "--xlabel", "Rounds", "--ylabels", "grad_norm_sq=G"
    monkeypatch.setattr(sys, "argv", ["shufflevr-report", str(shell.folder / "s"), *options])
    rebuild.main()
    assert not caplog.records
