"""Points inside an epoch: the same on every path, and of no effect on the run."""

import time

import numpy as np
import pytest
from helpers import SERIAL, UNTRACKED, small_data

import shufflevr
from shufflevr import InputError, Logistic, Method, Study, compare, from_gradients, methods, solve
from shufflevr.cli.tracking.catch_up import latest_page
from shufflevr.cli.tracking.store import find_store
from shufflevr.cli.tracking.tracker import Tracker
from shufflevr.terms import Ball

X, y = small_data(n=24, d=5, density=1)
P = Logistic(X, y)
PLAIN = {"lr": 0.1, "epochs": 2, "compiled": False}
NO_DIRECTION = ("diag", "prox_dfinito")


def same_points(found, expected):
    assert list(found) == list(expected)
    for name, values in expected.items():
        assert found[name] == pytest.approx(values, rel=1e-7, abs=1e-25), name


def test_the_points_are_those_of_the_recurrence():
    inner = solve(P, sampler="cyclic", inner_every=5, **PLAIN).inner
    w, expected = np.zeros(5), []
    for epoch in range(2):
        v, previous = P.gradient(w), w
        for t in range(25):
            if t:
                v = v + 25 / (25 - t) * (P.gradient(w, t - 1) - P.gradient(previous, t - 1))
            error = v - P.gradient(w)
            row = [
                epoch,
                t,
                72 * epoch + 24 + 2 * t,
                epoch + t / 25,
                P.loss(w),
                v @ v,
                error @ error,
            ]
            expected += [row] if t % 5 == 0 else []
            previous, w = w, w - 0.1 * v
    names = [
        "epoch",
        "step",
        "grad_evals",
        "position",
        "loss",
        "direction_norm_sq",
        "direction_error_sq",
    ]
    assert np.transpose([inner[name] for name in names]) == pytest.approx(np.array(expected))


@pytest.mark.parametrize("name", methods.BY_NAME)
def test_every_method_shows_its_updates_and_is_not_disturbed(name, recwarn):
    watched, alone = (solve(P, name, inner_every=s, **PLAIN) for s in (1, 0))
    assert np.array_equal(watched.weights, alone.weights) and alone.inner == {}
    assert list(watched.history["grad_evals"]) == list(alone.history["grad_evals"])
    assert bool(watched.inner) == (name not in NO_DIRECTION)
    assert any("no update direction" in str(each.message) for each in recwarn) == (
        name in NO_DIRECTION
    )


@pytest.mark.parametrize(
    "name", sorted({*methods.BY_NAME} - {*NO_DIRECTION, "l_katyusha", "isarah"})
)
def test_each_update_is_the_one_that_was_shown(name):
    shown, method = [], methods.BY_NAME[name]()
    problem = from_gradients(P.gradient, 24, 5, L=P.L)
    problem.watch, method.rng = (
        lambda w, v: shown.append((w.copy(), v.copy())),
        np.random.default_rng(0),
    )
    method.start(problem, np.ones(5), 0.1)
    end = method.epoch(problem, np.ones(5), np.arange(24), 0.1)
    following = [*(w for w, _ in shown[1:]), end]
    assert np.array([w - 0.1 * v for w, v in shown]) == pytest.approx(np.array(following))


class Twice(methods.Svrg):
    parent_takes_prox = True

    def epoch(self, problem, w, order, lr):
        return super().epoch(problem, super().epoch(problem, w, order, lr), order, lr)


class Mine(Method):
    def epoch(self, problem, w, order, lr):
        for i in order:
            gradient = problem.gradient(w, i)
            problem.watch(w, 2 * gradient - gradient)
            w = w - lr * gradient
        return w


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "keys"),
    [
        *((name, {}) for name in ("adj_sarah", "saga", "adam", "page", "gd")),
        ("adj_sarah", {"m": 12, "batch": 5}),
        (Twice(), {"problem": Logistic(X, y, term=Ball(0.05))}),
        (Mine(), {"problem": Logistic(*small_data(n=24, d=5000))}),  # its points fill the arrays
    ],
)
def test_compiled_points_are_the_plain_ones(method, keys):
    keys = {"problem": P, "method": method, "lr": 0.1, "epochs": 2, "optimum": False} | keys
    compiled, plain = (solve(inner_every=2, compiled=c, **keys) for c in (True, False))
    assert compiled.path == "as_written"
    same_points(compiled.inner, plain.inner)
    unwatched = solve(arithmetic="literal", **keys)
    assert unwatched.path == "as_written" and np.array_equal(unwatched.weights, compiled.weights)


def test_the_steps_go_on_through_a_second_call_of_the_parent():
    assert list(solve(P, Twice(), inner_every=10, **PLAIN).inner["step"]) == [0, 10, 20, 30, 40] * 2


@pytest.mark.slow
def test_a_run_that_begins_again_has_each_point_once(faulty_tanh):
    class Squashed(Mine):
        def epoch(self, problem, w, order, lr):
            w = super().epoch(problem, w, order, lr)
            return np.tanh(w) if lr < 0.07 else w

    keys = {"lr": 0.1, "epochs": 3, "inner_every": 4, "schedule": "inverse"}
    found = solve(P, Squashed(), **keys)
    assert "begun again" in found.obstacle
    same_points(found.inner, solve(P, Squashed(), compiled=False, **keys).inner)


def test_a_method_that_never_calls_watch_is_told_what_to_add():
    silent = type("Silent", (Method,), {"epoch": lambda self, p, w, order, lr: w - p.gradient(w)})
    with pytest.warns(UserWarning, match=r"Add problem\.watch\(w, v\)"):
        assert solve(P, silent(), inner_every=1, **PLAIN).inner == {}


def test_too_many_points_are_refused_with_a_value_that_fits(monkeypatch):
    monkeypatch.setenv("SHUFFLEVR_MEMORY_GB", "0.0001")
    keys = PLAIN | {"epochs": 10}
    with pytest.raises(InputError, match="Use inner_every=5 or more"):
        solve(P, inner_every=4, **keys)
    assert len(solve(P, inner_every=5, **keys).inner["step"]) == 50
    with pytest.raises(InputError, match="inner_every=13 or more"):
        compare(P, ["sgd"], seeds=2, inner_every=5, **keys)


def test_mistakes_are_named():
    scalar = type("Scalar", (Method,), {"epoch": lambda self, p, w, order, lr: p.watch(w, 1.0)})
    for keys, words in (
        ({"method": scalar()}, "two arrays"),
        ({"arithmetic": "ideal", "compiled": True}, "inner_every=0"),
        ({"measure": {"step": lambda *_: 0}}, "column of the inner points"),
        ({"method": "lbfgs"}, "takes no inner_every"),
    ):
        with pytest.raises(InputError, match=words):
            solve(P, inner_every=1, **PLAIN | keys)


def test_a_study_stores_and_draws_them(tmp_path):
    study = compare(
        P, ["rr_sarah", "lbfgs"], [0.1, 0.3], 2, inner_every=5, epochs=2, compiled=False
    )
    study.save(tmp_path)
    points = shufflevr.load(tmp_path, inner=True)
    for name, result in Study.load(tmp_path).results.items():
        same_points(result.inner, study.results[name].inner)
    best = points.query("best").groupby("position").direction_norm_sq.prod() ** 0.5
    results = {"S": [study.results[name] for name in points.query("best").run.unique()]}
    for figure in (
        study.plot(inner=True),
        *(shufflevr.plot(r, inner=True) for r in (points, results)),
    ):
        curve, *ends = figure.axes[0].lines
        assert list(curve.get_xdata()) == list(best.index)
        assert curve.get_ydata() == pytest.approx(best.to_numpy()) and ends[0].get_xdata()[0] == 1
    assert (tmp_path / "report/inside.pdf").exists()
    next(tmp_path.glob("*/inner.csv")).write_text("epoch\n1\n")
    with pytest.raises(InputError, match="not those that the run wrote"):
        shufflevr.load(tmp_path, inner=True)
    with pytest.raises(InputError, match="inner_every=10"):
        compare(P, ["sgd"], seeds=1, **PLAIN).plot(inner=True)


@pytest.mark.slow
def test_a_command_uploads_them_and_a_sweep_reuses_them(shell):
    words = ("algo=sgd", "lr=0.01", "epochs=1", "inner_every=600", "compiled=false")
    shell.ok(*words)
    client, (run,) = shell.mlflow()
    assert {"inside.png", "inner.csv"} < {
        file.path for file in client.list_artifacts(run.info.run_id)
    }
    tracker = Tracker(find_store(None, "shufflevr", shell.folder))
    tracker.connect()
    assert "/artifacts/inside.png?" in latest_page(tracker, shell.folder)
    shell.ok("-m", *words, SERIAL, UNTRACKED)
    assert "1 reused" in shell.ok("-m", *words, SERIAL, UNTRACKED)


def test_measuring_is_off_the_clock_and_leaves_the_problem_as_it_was(monkeypatch):
    def slow(problem, w, test):
        time.sleep(0.01)
        return 0.0

    monkeypatch.setattr("shufflevr.engine.watcher._ENTRIES_AT_ONCE", 1)  # measure within the epoch
    result = solve(P, "sgd", inner_every=1, measure={"slow": slow}, **PLAIN)
    assert result.history["seconds"][-1] < 0.24  # of the 0.48 s that were slept

    passes = []

    class Looks(Method):
        def epoch(self, problem, w, order, lr):
            before = P._remembered.slots["iterate"]
            problem.watch(w + 1, w)
            passes.append(P._remembered.slots["iterate"] is before)
            return w

    solve(P, Looks(), inner_every=1, **PLAIN)
    assert passes == [True, True]


def test_the_room_goes_by_the_updates_that_a_method_makes(monkeypatch):
    class Often(methods.Sgd):
        def epoch(self, problem, w, order, lr):
            return super().epoch(problem, w, np.tile(order, 20), lr)

    monkeypatch.setenv("SHUFFLEVR_MEMORY_GB", "0.0001")
    with pytest.raises(InputError, match="Use inner_every=20 or more"):
        solve(P, Often(), inner_every=2, **PLAIN)
    assert len(solve(P, "gd", inner_every=1, **PLAIN | {"epochs": 9}).inner["step"]) == 9
    assert len(solve(P, "sgd", inner_every=2**63, **PLAIN).inner["step"]) == 2


def test_a_selection_of_the_points_is_drawn_and_no_band_reaches_0(tmp_path, no_figures):
    compare(P, ["rr_svrg"], 0.1, 2, inner_every=5, epochs=2, compiled=False).save(tmp_path)
    first = shufflevr.load(tmp_path, inner=True).query("epoch == 0").assign(direction_norm_sq=3.0)
    norms, errors, _ = shufflevr.plot(first, inner=True).axes
    assert max(norms.lines[0].get_xdata()) < 1 and norms.lines[0].get_ydata() == pytest.approx(3)
    assert all((path.vertices[:, 1] > 0).all() for path in errors.collections[0].get_paths())
