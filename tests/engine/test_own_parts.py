"""A researcher's own sampler, schedule and measure, and a growing m."""

import itertools
import math
import shutil

import numpy as np
import pytest
from helpers import ROOT, SERIAL, UNTRACKED, relative_error, small_data

import shufflevr
from shufflevr import InputError, Logistic, Sampler, compare, methods, solve

pytestmark = pytest.mark.usefixtures("no_figures")
X, y = small_data(n=40, density=1)
P = Logistic(X, y)


class Drawn(Sampler):
    reads_w = False

    def __init__(self, draw):
        self.draw = draw

    def order(self, problem, w, epoch, m):
        assert w is None
        return self.draw(self.rng, epoch, m)


class Greedy(Sampler):
    label = "greedy"

    def order(self, problem, w, epoch, m):
        return np.argsort(X @ problem.gradient(w))[-m:]


@pytest.mark.parametrize(
    "name", ["adj_sarah", "adj_sarah_capped", "rr_svrg", "sgd", "saga", "iag", "isarah"]
)
def test_a_kernel_takes_an_order_of_any_length_and_a_step_of_0(name):
    sampler = Drawn(lambda rng, epoch, m: rng.integers(40, size=[80, 1, 40, 17][epoch]))
    keys = {"lr": 0.2, "epochs": 4, "sampler": sampler, "schedule": lambda t, done: t * (1 - done)}
    fast, plain = (solve(P, name, compiled=compiled, **keys) for compiled in (True, False))
    assert fast.path == "kernel" and relative_error(fast.weights, plain.weights) < 1e-12
    assert list(fast.history["grad_evals"]) == list(plain.history["grad_evals"])
    assert list(fast.history["epoch_m"]) == [80, 80, 1, 40, 17]
    assert fast.history["epoch_lr"] == pytest.approx([0, 0, 0.15, 0.2, 0.15])


def test_an_order_of_2n_rows_gives_the_classical_svrg():
    rng, w = np.random.default_rng(3), np.zeros(10)
    for _ in range(2):
        anchor, mean = w, P.gradient(w)
        for i in rng.integers(40, size=80):
            w = w - 0.3 * (P.gradient(w, i) - P.gradient(anchor, i) + mean)
    sampler = Drawn(lambda rng, epoch, m: rng.integers(40, size=2 * m))
    result = solve(P, "rr_svrg", lr=0.3, epochs=2, seed=3, sampler=sampler)
    assert relative_error(result.weights, w) < 1e-12 and result.label == "SVRG (Drawn)"


def test_an_array_is_repeated_and_gets_no_theory():
    own, cyclic = (solve(P, lr=1e-3, epochs=2, sampler=s) for s in (range(40), "cyclic"))
    assert np.array_equal(own.weights, cyclic.weights)
    assert "residual_bound" in cyclic.history and "residual_bound" not in own.history


@pytest.mark.parametrize("keys", [{}, {"arithmetic": "ideal"}, {"m": 10}])
def test_only_a_sampler_that_reads_w_leaves_the_bundle_and_its_gradients_count(keys):
    blind = Drawn(lambda rng, epoch, m: rng.permutation(40)[:m])
    entries = [{"method": "rr_svrg", "sampler": sampler} for sampler in (Greedy(), blind)]
    runs = compare(P, entries, ["auto", 0.1, 0.2], 1, epochs=2, **keys).runs
    ends = runs.query("epoch == 2 and lr_setting == 0.2").set_index("sampler")
    assert dict(ends.bundle) == {"greedy": 1, "Drawn": 2}
    assert ends.grad_evals["greedy"] - ends.grad_evals["Drawn"] == 2 * 40
    alone = solve(P, "rr_svrg", lr=0.2, epochs=2, sampler=Greedy(), m=keys.get("m"), compiled=False)
    assert ends.loss["greedy"] == pytest.approx(alone.history["loss"][-1], rel=1e-12)


def test_m_grows_up_to_n_and_removes_the_noise_floor():
    fixed, grown = (solve(P, "rr_svrg", lr=0.5, m=5, growth=g, epochs=80) for g in (1, 1.5))
    sizes = [min(40, math.ceil(5 * 1.5**t)) for t in range(80)]
    assert list(np.diff(grown.history["grad_evals"])) == [3 * size for size in sizes]
    assert grown.history["loss_residual"][-1] < 1e-12 * fixed.history["loss_residual"][-1]
    assert solve(P, "sgd", lr=0.1, m=5, growth=1e200, epochs=3).history["epoch_m"][-1] == 40


def test_done_is_the_fraction_of_the_budget_and_the_step_can_be_plotted():
    entries = {
        "own": {"method": "rr_svrg", "schedule": lambda epoch, done: 1 - done},
        "flat": "sgd",
    }
    study = compare(P, entries, 0.4, 1, max_passes=12)
    own, flat = study.plot(metrics=["epoch_lr"]).axes[0].lines
    assert own.get_ydata() == pytest.approx([0.4, 0.4, 0.3, 0.2, 0.1]) and set(
        flat.get_ydata()
    ) == {0.4}


def test_a_measure_sees_each_runs_weights_and_changes_nothing():
    def held_out(problem, w, test):
        problem.gradient(w + np.random.rand())  # noqa: NPY002
        value, w[:] = test[1] @ test[0] @ w, 0
        return value

    keys = {"epochs": 3, "test": Logistic(X[:9], y[:9])}
    plain = solve(P, "rr_svrg", lr=0.1, **keys)
    keys["measure"] = {"fit": held_out}
    watched = solve(P, "rr_svrg", lr=0.1, **keys)
    assert np.array_equal(watched.weights, plain.weights)
    assert list(watched.history["grad_evals"]) == list(plain.history["grad_evals"])
    study = compare(P, ["rr_svrg"], [1e-4, 0.1, 1e300], 1, metrics=["fit"], **keys)
    assert study.best.fit[0] == pytest.approx(y[:9] @ X[:9] @ plain.weights)
    assert set(study.runs.status) == {"finished", "diverged"}


def test_lr_auto_is_not_misled_by_a_warm_up_and_stays_within_the_schedule():
    steady = solve(P, "rr_svrg", epochs=0).lr
    warming = [min(1, (epoch + 1) / 30) for epoch in range(31)]
    assert solve(P, "rr_svrg", epochs=31, schedule=lambda t, done: warming[t]).lr == steady
    assert solve(P, "rr_svrg", epochs=2, schedule=lambda t, done: [1, 1][t]).lr == steady


def test_each_run_has_its_own_copy_of_a_measure():
    class Lowest:
        value = np.inf

        def __call__(self, problem, w, test):
            self.value = min(self.value, problem.loss(w))
            return self.value

    runs = compare(P, ["sgd"], [0.1, 0.001], 1, epochs=2, measure={"lowest": Lowest()}).runs
    assert list(runs.lowest) == pytest.approx(list(runs.groupby("run").loss.cummin()))


class Distinct(shufflevr.Method):
    samplers = ("rr",)

    def epoch(self, problem, w, order, lr):
        return w


def in_epoch_2(bad, good=range(40)):
    return Drawn(lambda rng, epoch, m: bad if epoch == 2 else good)


def third(problem, w, test):
    return w if abs(w).max() > abs(solve(P, lr=0.1, epochs=2).weights).max() else 0


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"sampler": in_epoch_2([0, 40])}, r"Drawn\.order, in epoch 2: there is no row 40"),
        ({"sampler": in_epoch_2([-1])}, "no row -1"),
        ({"sampler": in_epoch_2([2**32])}, "no row 4294967296"),
        ({"sampler": in_epoch_2([])}, "one or more"),
        ({"sampler": in_epoch_2(None)}, "is None"),
        ({"sampler": in_epoch_2([[0, 1]])}, "flat list"),
        ({"sampler": in_epoch_2(y > 0)}, "not bool"),
        ({"sampler": in_epoch_2([0.5])}, "0.5 is not"),
        ({"sampler": in_epoch_2([np.nan])}, "nan is not"),
        ({"sampler": in_epoch_2([0] * 40), "method": "avrg"}, "avrg needs a permutation"),
        ({"sampler": in_epoch_2(range(39, -1, -1)), "method": "diag"}, "same order"),
        ({"schedule": lambda t, done: 1 - 0.6 * t}, "<lambda> returned -0.1.* in epoch 2"),
        ({"sampler": in_epoch_2([1, 1], [0, 1]), "method": Distinct(), "m": 5}, "no row twice"),
        ({"schedule": lambda t, done: np.inf if t == 2 else 1}, "returned inf"),
        ({"schedule": lambda t, done: t != 2, "method": "l_katyusha", "compiled": False}, "of 0"),
        ({"schedule": lambda t, done: np.nan if t == 2 else 1}, "returned nan"),
        ({"measure": {"size": third}}, "third, at epoch 3, must return a number"),
    ],
)
def test_bad_output_is_named_and_the_epochs_done_are_kept(keys, words):
    with pytest.raises(InputError, match=words) as refusal:
        solve(P, lr=0.1, **{"compiled": "method" not in keys} | keys)
    assert list(refusal.value.result.history["epoch"]) == [0, 1, 2]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"sampler": [40]}, "array given as sampler: there is no row 40"),
        ({"sampler": [0], "m": 5}, "same m rows"),
        ({"sampler": Greedy}, "an instance of a Sampler"),
        ({"sampler": Greedy(), "lr": "theory"}, "built-in samplers"),
        ({"sampler": type("Named", (Greedy,), {"label": "rr"})()}, "name of a built-in"),
        ({"growth": 2}, "inexact mode only"),
        ({"growth": 0.5, "m": 5}, "1 or more"),
        ({"growth": 2, "m": 5, "sampler": "flipflop"}, "cannot grow"),
        ({"schedule": lambda epoch: 1}, r"takes \(epoch, done\)"),
        ({"measure": {"loss": third}}, "built-in metric"),
        ({"measure": {"a": len}}, r"\(problem, w, test\)"),
    ],
)
def test_a_mistake_is_refused_before_the_run(keys, words):
    with pytest.raises(InputError, match=words) as refusal:
        solve(P, **keys)
    assert refusal.value.result is None


@pytest.mark.slow
def test_a_sweep_names_tunes_and_copies_own_parts_and_sees_their_edits(shell):
    own = shutil.copytree(ROOT / "examples", shell.folder / "own")
    keys = "-m --config-dir=own algo=rr_svrg sampler=twice,rr schedule=warm_up,constant lr=0.1,0.01"
    keys += " schedule.epochs=2 +measure.auc=auc.auc dataset.test_fraction=0.2 epochs=2"
    words = (*keys.split(), "report.tune=[schedule]", "hydra.sweep.dir=s", SERIAL)
    assert "8 run now" in shell.run(*words)
    study = shufflevr.Study.load(shell.folder / "s")
    assert list(study.best.method) == ["SVRG (2n)", "RR_SVRG"] and (study.best.auc > 0.8).all()
    assert set(study.runs.sampler) == {"2n", "rr"} and set(study.runs.bundle) == {2}
    tracked = [run.data for run in shell.mlflow()[1] if run.data.params.get("sampler") == "2n"]
    assert len(tracked) == 4 and all({"auc", "epoch_m"} <= set(run.metrics) for run in tracked)
    copied = {file.name for file in shell.folder.glob("s/sources/**/*.py")}
    assert copied == {"orders.py", "warm_up.py", "auc.py"}
    for name, reused in (("orders", 4), ("warm_up", 4), ("auc", 0)):
        with (own / f"{name}.py").open("a") as file:
            file.write("# edited\n")
        assert f"{reused} reused" in shell.run(*words, UNTRACKED)
    folder = next(f for f, r in shell.results("s").items() if "_target_" in r["config"]["sampler"])
    again = shell.run(f"--config-path={folder}/.hydra", "--config-dir=own", UNTRACKED)
    assert "SVRG (2n)" in again and len(shell.results("s")) == 8


@pytest.mark.slow
def test_a_command_keeps_the_epochs_before_a_bad_multiplier(shell):
    (shell.folder / "falling.py").write_text("def share(epoch, done):\n    return 1 - epoch\n")
    keys = ("+schedule._target_=falling.share", "lr=0.01", "mode=inexact", "mode.growth=2")
    assert "share returned -1 in epoch 2" in shell.refused(*keys, UNTRACKED)
    run = shell.last_run()
    assert run.status == "failed" and list(run.history["epoch_m"]) == [449, 449, 898]
    assert run.config["schedule"] == "share" and "inexact mode only" in shell.refused(keys[-1])


def test_every_method_that_is_defined_for_any_permutation_takes_a_users():
    for name, kind in methods.BY_NAME.items():
        keys = {"lr": 0.01, "epochs": 2, "compiled": False}
        found = solve(P, name, sampler=Drawn(lambda rng, epoch, m: range(40)), **keys)
        if "cyclic" in kind.samplers:
            assert np.array_equal(found.weights, solve(P, name, sampler="cyclic", **keys).weights)


def giving(rows, **attributes):
    sampler = type("Mine", (Sampler,), {"order": lambda *_: rows()})()
    vars(sampler).update(attributes)
    return sampler


def test_a_measure_that_raises_at_one_step_fails_only_that_run_of_a_bundle():
    def short(problem, w, test):
        assert w @ w < 1
        return w @ w

    steps, keys = [1e-4, 1.0, 2e-4], {"epochs": 2, "progress": False}
    runs = compare(P, ["rr_svrg"], steps, 1, measure={"length": short}, **keys).runs
    ends = runs.groupby("lr").last()
    assert ends.status.to_dict() == {1e-4: "finished", 2e-4: "finished", 1.0: "failed"}
    undisturbed = compare(P, ["rr_svrg"], steps, 1, **keys).runs.groupby("lr").last()
    assert ends.loss[1e-4] == undisturbed.loss[1e-4]


def test_a_samplers_own_generator_is_told_to_give_way_to_the_seed():
    sampler = giving(lambda: range(P.n), rng=np.random.default_rng(7))
    with pytest.warns(UserWarning, match=r"Mine has a self\.rng .* `seed`"):
        solve(P, "sgd", sampler=sampler, lr=0.1, epochs=1)


def test_an_attribute_that_cannot_be_copied_is_named():
    sampler = giving(lambda: range(P.n), stream=(k for k in range(9)))
    with pytest.raises(InputError, match=r"self\.stream, a generator, .* in `order`"):
        solve(P, "sgd", sampler=sampler, lr=0.1)


@pytest.mark.parametrize(
    "rows", [lambda: itertools.cycle([0, 1]), lambda: range(10**12), lambda: range(10**30)]
)
def test_an_endless_order_is_refused(rows):
    for sampler in (giving(rows), rows()):
        with pytest.raises(InputError, match=r"at most 10+,000,000 rows"):
            solve(P, "sgd", sampler=sampler, lr=0.1)
