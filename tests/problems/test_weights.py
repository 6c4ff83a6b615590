"""Row weights and class weights, and resampling, which is built on them."""

import numpy as np
import pytest
from helpers import SERIAL, UNTRACKED, relative_error, small_data

import shufflevr
from shufflevr import (
    MLP,
    InputError,
    LeastSquares,
    LinearModel,
    Logistic,
    Multinomial,
    NonconvexLogistic,
    Sampler,
    compare,
    methods,
    solve,
)
from shufflevr.methods.solvers import logistic_regression
from shufflevr.terms import Ball

X, y = small_data(n=60, d=6, density=1)
COUNTS = np.arange(60) % 4
LONG = X * np.where(np.arange(60) % 20 == 1, 8.0, 1.0)[:, None]


class Huber(LinearModel):
    convex, curvature = True, 1.0

    def row_loss(self, margin, label):
        return ((margin - label) ** 2 + 1) ** 0.5

    def row_slope(self, margin, label):
        return (margin - label) / ((margin - label) ** 2 + 1) ** 0.5


def labels_for(kind):
    return np.arange(60) % 3 if kind is Multinomial else y


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, {"lam": 0}, {"l1": 0.01}, {"term": Ball(0.2)}], ids=str)
@pytest.mark.parametrize(
    "kind",
    [
        Logistic,
        *(pytest.param(k, marks=pytest.mark.slow) for k in (LeastSquares, Multinomial, Huber)),
    ],
)
def test_whole_weights_are_repeated_rows(kind, keys):
    labels = labels_for(kind)
    weighted = kind(X, labels, sample_weight=COUNTS, **keys)
    repeated = kind(np.repeat(X, COUNTS, axis=0), np.repeat(labels, COUNTS), **keys)
    ours, theirs = weighted.optimum(), repeated.optimum()
    w = weighted.prox(np.linspace(-1, 1, weighted.d), 0.1)
    assert ours.loss == pytest.approx(theirs.loss, rel=1e-13)
    assert weighted.residual(w, ours) == pytest.approx(repeated.residual(w, theirs), rel=1e-6)
    assert weighted.scores(w) == pytest.approx(repeated.scores(w))
    assert relative_error(weighted.gradient(w), repeated.gradient(w)) < 1e-13
    rows = [weighted.gradient(w, i) for i in range(60)]
    assert relative_error(np.mean(rows, axis=0), weighted.gradient(w, np.arange(60))) < 1e-13
    assert relative_error(np.mean(rows, axis=0), repeated.gradient(w)) < 1e-13
    assert weighted.loss(w, np.arange(60)) == pytest.approx(repeated.loss(w, np.arange(90)))


@pytest.mark.parametrize("class_weight", ["balanced", {1: 5}])
@pytest.mark.parametrize("kind", [Logistic, Multinomial])
def test_class_weights_are_scikit_learns(kind, class_weight):
    labels = np.minimum(np.arange(60) % 7, 2) if kind is Multinomial else np.where(COUNTS, -1, 1)
    problem = kind(X, labels, class_weight=class_weight)
    total = 60 if class_weight == "balanced" else 60 + 4 * np.sum(labels == 1)
    peer = logistic_regression(total, 0.01, class_weight=class_weight, tol=1e-12)
    theirs = peer.fit(X, labels).coef_.T.ravel()
    assert relative_error(problem.optimum().weights, theirs) < 1e-6
    assert solve(problem, "sklearn_saga", epochs=80).history["loss_residual"][-1] < 1e-11


def test_the_constants_account_for_the_weights():
    problem, scaled = Logistic(X, y, sample_weight=COUNTS), COUNTS / COUNTS.mean()
    lengths_sq, best = (X * X).sum(axis=1), problem.optimum().weights
    assert problem.row_L == pytest.approx(scaled * lengths_sq / 4 + 0.01)
    assert pytest.approx(problem.row_L.max()) == problem.L
    assert problem.sigma_sq == pytest.approx(np.mean(scaled**2 * lengths_sq))
    gradients = (-scaled * y / (1 + np.exp(y * (X @ best))))[:, None] * X
    assert problem.variance_at_optimum() == pytest.approx(gradients.var(axis=0).sum())
    assert solve(problem, lr="0.1/L_mean", epochs=0).lr == pytest.approx(0.1 / problem.row_L.mean())


@pytest.mark.slow
@pytest.mark.parametrize("name", methods.BY_NAME)
def test_every_method_has_its_plain_iterates_with_weights(name):
    sparse = small_data(n=60, d=30)
    problems = [Logistic(*sparse, sample_weight=COUNTS)]
    if name in ("rr_svrg", "saga", "rr_sarah"):
        problems.append(Logistic(*sparse, l1=1e-3, sample_weight=COUNTS))
        problems.append(Multinomial(X, np.arange(60) % 3, sample_weight=COUNTS))
        problems.append(NonconvexLogistic(X, y, sample_weight=COUNTS))
    for problem in problems:
        for lr in (0.05, 1.5 / problem.L):
            keys = {"lr": lr, "epochs": 2, "optimum": False}
            fast, plain = (solve(problem, name, compiled=c, **keys) for c in (True, False))
            assert fast.path != "numpy" and fast.status == plain.status
            assert relative_error(fast.weights, plain.weights) < (1e-11 if lr == 0.05 else 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("arithmetic", ["fast", "literal", "ideal"])
@pytest.mark.parametrize("kind", [Logistic, LeastSquares])
def test_bundles_and_arithmetics_take_weights(kind, arithmetic):
    problem, keys = kind(X, y, sample_weight=COUNTS), {"seeds": 1, "epochs": 3, "progress": False}
    fast, plain = (
        compare(problem, ["adj_sarah", "rr_svrg"], [0.01, 0.03], **keys, **own).runs
        for own in ({"arithmetic": arithmetic}, {"compiled": False})
    )
    for metric in ("loss", "loss_residual", "grad_norm_sq"):
        assert list(fast[metric]) == pytest.approx(list(plain[metric]), rel=1e-9)


@pytest.mark.parametrize(
    ("kind", "keys", "words"),
    [
        (Logistic, {"sample_weight": COUNTS - 1}, r"sample_weight\[0\] is -1"),
        (Logistic, {"sample_weight": COUNTS + np.inf}, r"sample_weight\[0\] is inf"),
        (Logistic, {"sample_weight": 0 * COUNTS}, "sample_weight gives every row"),
        (Logistic, {"sample_weight": COUNTS[1:]}, "sample_weight must hold one number"),
        (Logistic, {"class_weight": {0: 2}}, "class_weight names the class 0"),
        (Logistic, {"class_weight": {1: -2}}, r"class_weight\[1\]"),
        (Logistic, {"class_weight": {1: 0, -1: 0}}, "class_weight gives every row"),
        (Logistic, {"class_weight": "even"}, "class_weight must be"),
        (LeastSquares, {"class_weight": "balanced"}, "no classes"),
    ],
)
def test_bad_weights_are_refused_by_name(kind, keys, words):
    with pytest.raises(InputError, match=words):
        kind(X, y, **keys)


def test_weights_are_fixed_and_part_of_a_problems_identity():
    with pytest.raises(InputError, match="Build a new problem"):
        Logistic(X, y).sample_weight = COUNTS
    problems = {"a": Logistic(X, y), "b": Logistic(X, y, 0.1, sample_weight=COUNTS)}
    study = compare(problems, ["gd"], 1.0, 1, epochs=1, progress=False)
    assert len(study.plot(against="lam").axes) == 2


class Backwards(Sampler):
    def order(self, problem, w, epoch, m):
        return np.arange(problem.n)[::-1]


@pytest.mark.parametrize("sampler", ["rr", "iid", Backwards(), np.arange(60)], ids=type)
def test_resampling_keeps_the_optimum_and_lowers_l(sampler):
    problem = Logistic(LONG, y, lam=0.1, sample_weight=COUNTS + 1)
    copies = np.ceil(problem.row_L / problem.row_L.mean())
    keys = {"sampler": sampler, "resample": True, "compiled": False}
    result = solve(problem, "rr_svrg", lr="0.1/L", max_passes=150, **keys)
    L = np.max((problem.row_L - 0.1) * copies.sum() / 60 / copies) + 0.1
    assert result.lr == pytest.approx(0.1 / L) and L < problem.L / 5
    assert result.history["grad_evals"][1] == 3 * copies.sum() == 3 * result.m
    assert 0 <= result.history["grad_evals"][-1] - 150 * 60 < 3 * result.m
    assert relative_error(result.weights, problem.optimum().weights) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("kind", [LeastSquares, Multinomial, Huber])
def test_any_linear_problem_is_resampled_on_kernels(kind):
    problem = kind(LONG, labels_for(kind), lam=0.1)
    result = solve(problem, "saga", resample=True, epochs=60)
    assert result.path == "kernel" and result.history["loss_residual"][-1] < 1e-16
    problem.lam = 0.2
    assert solve(problem, "saga", resample=True, epochs=60).history["loss_residual"][-1] < 1e-16


def test_a_resampled_run_shares_its_panel_and_counts_the_given_rows():
    entries = [{"method": "saga", "resample": each} for each in (False, True)]
    study = compare(
        Logistic(LONG, y), entries, "0.3/L", 1, stop_residual=1e-6, epochs=300, compiled=False
    )
    assert list(study.best.method) == ["RR_SAGA", "RR_SAGA, resample"]
    assert set(study.runs.n) == {60} and study.best.passes[1] < study.best.passes[0] / 2


def test_what_cannot_be_resampled_is_refused():
    stale = type("Stale", (Sampler,), {"order": lambda *_: np.arange(60)})()
    problem, keys = Logistic(LONG, y), {"lr": 0.01, "resample": True, "compiled": False}
    with pytest.raises(InputError, match="linear problem"):
        solve(MLP(X, y), "sgd", **keys)
    with pytest.raises(InputError, match=r"from problem\.n"):
        solve(problem, "sgd", sampler=stale, **keys)
    with pytest.raises(InputError, match="cannot follow"):
        solve(problem, "sgd", on_epoch=lambda *_: setattr(problem, "lam", 0.5), **keys)


def test_an_unsolved_run_is_pointed_to_resampling():
    class PrefersLong(Sampler):
        def order(self, problem, w, epoch, m):
            return self.rng.choice(problem.n, m, p=problem.row_L / problem.row_L.sum())

    problem = Logistic(LONG, y, lam=1e-3)
    with pytest.warns(UserWarning, match="times its mean.*resample=True"):
        solve(problem, "saga", lr="0.1/L", epochs=3, compiled=False)
    with pytest.warns(UserWarning, match="changes the objective.*resample=True"):
        solve(problem, "sgd", lr="0.1/L", sampler=PrefersLong(), compiled=False)


@pytest.mark.slow
def test_a_sweep_tells_class_weights_apart(shell, no_figures):
    words = ("problem.class_weight=null,balanced,{1:5}", "resample=false,true", "algo=gd", "lr=1")
    shell.ok("-m", *words, "epochs=1", "hydra.sweep.dir=s", SERIAL, UNTRACKED)
    starts = shufflevr.load(shell.folder / "s").query("epoch == 0")
    assert len(starts) == 6 and starts.loss_residual.round(10).nunique() == 3


def rows_after_resampling(problem):
    return solve(problem, "sgd", lr=0.1, epochs=0, resample=True, compiled=False).m


def test_rows_are_repeated_only_where_that_lowers_L():
    unit = (X + 1) / np.linalg.norm(X + 1, axis=1, keepdims=True)
    assert rows_after_resampling(Logistic(unit.astype(np.float32), y)) == 60
    unit[0] *= 0.9
    assert rows_after_resampling(Logistic(unit, y)) == 60


def test_a_row_at_the_mean_is_not_doubled_for_its_last_bits():
    lengths_sq = np.array([0, 0, 0, 0, 5, 1 + 1e-12, 1, 1])
    assert rows_after_resampling(LeastSquares(np.sqrt(lengths_sq)[:, None], y[:8], 0)) == 12


def test_resampling_follows_an_edit_of_lam():
    problem = Logistic(LONG, y, 1e-3)
    before = rows_after_resampling(problem)
    problem.lam = 3.0
    assert before != rows_after_resampling(problem) == rows_after_resampling(Logistic(LONG, y, 3.0))


def test_the_weights_cannot_be_changed_in_place():
    with pytest.raises(ValueError, match="read-only"):
        Logistic(X, y, sample_weight=COUNTS).sample_weight[0] = 5


def test_a_class_of_tiny_weights_is_balanced():
    tiny = Logistic(X, y, sample_weight=np.where(y > 0, 1, 1e-320), class_weight="balanced")
    assert tiny.sample_weight[y > 0].sum() == pytest.approx(30, rel=0.01)


def test_a_switch_is_no_text():
    with pytest.raises(InputError, match="True or False"):
        solve(Logistic(X, y), resample="false")
