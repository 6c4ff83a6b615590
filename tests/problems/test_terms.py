"""Any proximal term: its optimum, its runs on every path, and the checks of a user's."""

import shutil

import numpy as np
import pytest
from helpers import ROOT, SERIAL, UNTRACKED, small_data

import shufflevr
from shufflevr import (
    MLP,
    FiniteSum,
    InputError,
    LeastSquares,
    LinearModel,
    Logistic,
    Multinomial,
    NonconvexLogistic,
    Optimum,
    ProximalTerm,
    compare,
    from_gradients,
    methods,
    solve,
)
from shufflevr.jit.compiler import Obstacle
from shufflevr.jit.compiler.c_functions import compile_prox
from shufflevr.problems.optimum import NoOptimum
from shufflevr.problems.optimum.proximal import minimise_with_term
from shufflevr.terms import L1, Ball, Box, GroupL1

X, y = small_data(n=60, d=6, density=1)
CLASSES = np.arange(60) % 3
TERMS = {
    "ball": Ball(0.2),
    "box": Box(-0.05, np.inf),
    "groups": GroupL1(0.02, 3),
    "l1": L1(0.01),
}
PROXIMAL = [name for name, kind in methods.BY_NAME.items() if kind.proximal]


def term(value, prox, **attributes):
    members = {"value": lambda _, w: value(w), "prox": lambda _, w, lr: prox(w, lr)}
    return type("Mine", (ProximalTerm,), members | attributes)()


@pytest.mark.parametrize("lam", [0.01, 0.0])
@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize("kind", [Logistic, LeastSquares, Multinomial])
def test_the_optimum_is_that_of_a_conic_solver(kind, name, lam):
    cp = pytest.importorskip("cvxpy")
    problem = kind(X, CLASSES if kind is Multinomial else y, lam, term=TERMS[name])
    w = cp.Variable(problem.d)
    if kind is Multinomial:
        margins = X @ cp.reshape(w, (6, 3), order="C")
        loss = cp.sum(cp.log_sum_exp(margins, axis=1) - margins[np.arange(60), CLASSES])
    else:
        loss = cp.sum(
            cp.logistic(-cp.multiply(y, X @ w)) if kind is Logistic else (X @ w - y) ** 2 / 2
        )
    groups = sum(cp.norm(w[k : k + 3]) for k in range(0, problem.d, 3))
    penalty = {"groups": 0.02 * groups, "l1": 0.01 * cp.norm1(w)}.get(name, 0)
    within = {"ball": [cp.norm(w) <= 0.2], "box": [w >= -0.05]}.get(name, [])
    total = cp.Minimize(loss / 60 + lam / 2 * cp.sum_squares(w) + penalty)
    least, best = cp.Problem(total, within).solve("CLARABEL"), problem.optimum()
    assert best.loss == pytest.approx(least, abs=1e-7)
    other = problem.prox(np.linspace(-1, 1, problem.d), 0.1)
    assert problem.residual(other, best) == pytest.approx(problem.loss(other) - best.loss, rel=1e-9)


@pytest.mark.parametrize("name", PROXIMAL)
def test_every_proximal_method_reaches_the_constrained_optimum(name):
    problem = Logistic(X, y, lam=0.1, term=Ball(0.1))
    lr = {"gd": 2.0, "piag": 0.05, "prox_dfinito": 2.0, "sgd": 0.003}.get(name, 0.2)
    result = solve(problem, name, lr=lr, epochs=60, init=5.0, compiled=False)
    projected = np.full(6, 0.1 / 6**0.5)
    assert result.history["loss"][0] == pytest.approx(problem.loss(projected), rel=1e-14)
    assert np.linalg.norm(result.weights) == pytest.approx(0.1)
    assert result.history["loss_residual"][-1] < (1e-4 if name == "sgd" else 1e-14)
    assert result.history["grad_norm_sq"][-1] < (1e-4 if name == "sgd" else 1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("lr", [0.1, 50.0])
@pytest.mark.parametrize("name", PROXIMAL)
def test_compiled_runs_have_the_plain_iterates(name, lr):
    problems = [Logistic(X, y, term=TERMS[key]) for key in ("ball", "box", "groups")]
    if name in ("rr_svrg", "sgd"):
        problems += [Multinomial(X, CLASSES, l1=0.01), NonconvexLogistic(X, y, l1=0.01)]
    for problem in problems:
        fast, plain = (solve(problem, name, lr=lr, epochs=1, compiled=c) for c in (True, False))
        assert fast.path == ("kernel" if name in ("gd", "sgd") else "as_written")
        assert fast.status == plain.status
        assert np.linalg.norm(fast.weights - plain.weights) <= 1e-7 * np.linalg.norm(plain.weights)


@pytest.mark.parametrize("name", ["adj_sarah", "lbfgs", "sklearn_saga"])
def test_the_others_are_refused_with_the_choices(name):
    with pytest.raises(InputError, match="rr_sarah, rr_svrg, saga or sgd"):
        solve(Logistic(X, y, term=Ball(1)), name)


def test_a_users_solver_or_subclass_must_say_that_it_takes_a_term():
    class Stays(shufflevr.Solver):
        def run(self, problem, w, log):
            log(w)

    class Reads(methods.Svrg):
        proximal = True

        def epoch(self, problem, w, order, lr):
            return problem.prox(super().epoch(problem, w, order, lr), lr)

    problem = Logistic(X, y, term=Ball(0.1))
    for kind, key, value in ((Stays, "proximal", True), (Reads, "parent_takes_prox", False)):
        with pytest.raises(InputError, match=f"[Ss]et {key} = True"):
            solve(problem, kind(), lr=0.1)
        said = type("Said", (kind,), {key: value})()
        assert np.linalg.norm(solve(problem, said, lr=0.1, epochs=2).weights) < 0.1001


class Five(FiniteSum):
    n, d, L, mu = 4, 1, 1.0, 1.0

    def component_gradient(self, w, i):
        return w - 5

    def loss(self, w):
        return (w[0] - 5) ** 2 / 2


@pytest.mark.parametrize("l1", [0.0, 1e-300])
def test_a_problem_that_overrides_prox_has_a_term(l1):
    problem = type("Clips", (Five,), {"l1": l1, "prox": lambda _, w, lr: np.clip(w, -1, 1)})()
    result = solve(problem, "rr_svrg", lr=0.5, init=-3)
    assert result.weights == 1 and result.history["grad_norm_sq"][-1] == 0
    assert result.history["loss"][0] == 18
    with pytest.raises(InputError, match="no proximal step"):
        solve(problem, "adj_sarah")


def test_the_loss_of_any_problem_gets_its_term_once():
    own = type("WithTerm", (Five,), {"term": L1(2.0)})
    given = from_gradients(lambda w, i: w - 5, 4, 1, loss=Five().loss, L=1, mu=1, term=L1(2.0))
    for problem in (own(), given):
        result = solve(problem, "rr_svrg", lr=0.5)
        assert result.weights == pytest.approx(3) and result.optimal_loss == pytest.approx(8)
        assert result.history["loss"][-1] == pytest.approx(8)
    twice = type("Twice", (own,), {"loss": lambda self, w: Five.loss(self, w) + self.term.value(w)})
    with pytest.raises(InputError, match="count twice"):
        solve(twice(), "rr_svrg")
    network = MLP(X, y, hidden=2, term=Box(-0.1, 0.1))
    assert np.abs(solve(network, "sgd", lr=0.1, epochs=2).weights).max() == 0.1


def test_a_given_optimum_is_judged_with_the_term():
    problem, free = Logistic(X, y, term=Ball(0.1)), Logistic(X, y).optimum()
    with pytest.raises(InputError, match="outside"):
        solve(problem, "saga", optimum=free)
    inside = 0.05 * free.weights / np.linalg.norm(free.weights)
    with pytest.raises(InputError, match="no minimiser"):
        solve(problem, "saga", optimum=Optimum(inside, problem.loss(inside), None))
    own = type("WithTerm", (Five,), {"term": L1(2.0)})()
    with pytest.raises(InputError, match="no minimiser"):
        solve(own, "saga", optimum=Optimum(np.array([5.0]), 10.0, None))


def shrink(w, by):
    return np.sign(w) * np.maximum(np.abs(w) - by, 0)


def within(radius):
    return lambda w: 0.0 if np.linalg.norm(w) <= radius else np.inf


def onto(radius):
    return lambda w, lr: w * min(1, radius / (np.linalg.norm(w) or 1))


@pytest.mark.parametrize(
    ("value", "prox", "words"),
    [
        (lambda w: np.abs(w).sum(), lambda w, lr: shrink(w, 1), "does not minimise"),
        (lambda w: np.abs(w).sum(), lambda w, lr: shrink(w, 1.02 * lr), "does not minimise"),
        (lambda w: w @ w, lambda w, lr: w / (1 + lr), "does not minimise"),
        (within(1), onto(0.9), "does not minimise"),
        (within(1), onto(1.1), "value is inf"),
        (within(1), lambda w, lr: w[:-1], "shape"),
        (within(1), lambda w, lr: None, "not None"),
        (within(1), lambda w, lr: w / np.linalg.norm(w), "NaN"),
        (lambda w: np.abs(w), shrink, "one number"),
    ],
)
def test_a_wrong_term_is_refused_when_the_problem_is_built(value, prox, words):
    with pytest.raises(InputError, match=words):
        Logistic(X, y, term=term(value, prox))


def test_a_projection_that_rounds_outside_leaves_the_loss_finite():
    problem = Logistic(X, y, term=term(within(0.1), onto(0.1)))
    ends = [problem.prox(w, 1.0) for w in X[1:]]
    assert (
        np.inf in map(problem.term.value, ends) and np.isfinite(list(map(problem.loss, ends))).all()
    )
    assert problem.loss(1.001 * ends[0]) == np.inf


def test_a_term_that_is_not_convex_runs_and_has_no_optimum():
    l0 = term(lambda w: 1e-3 * np.count_nonzero(w), lambda w, lr: w * (w * w > 2e-3 * lr))
    result = solve(Logistic(X, y, term=l0), "gd", lr=1.0, epochs=2)
    assert "not convex" in result.no_residual


def test_an_edit_of_a_term_is_followed():
    radius = [0.1]
    own = term(lambda w: within(radius[0])(w), lambda w, lr: onto(radius[0])(w, lr))
    problem, wider = Logistic(X, y, term=own), Logistic(X, y, term=Ball(0.2)).optimum().loss
    assert problem.optimum().loss > wider
    result = solve(problem, "gd", lr=3.0, on_epoch=lambda *_: radius.__setitem__(0, 0.2))
    assert result.optimal_loss == pytest.approx(wider, rel=1e-14)
    problem.term = None
    with pytest.raises(InputError, match="set during its run"):
        solve(problem, "saga", lr=0.1, on_epoch=lambda *_: setattr(problem, "term", Ball(1)))
    with pytest.raises(InputError, match="either l1 or term"):
        problem.l1 = 0.1


def test_l1_is_a_term_and_keeps_its_kernel():
    runs = [
        solve(Logistic(X, y, **keys), "rr_svrg", lr=0.1)
        for keys in ({"l1": "1/n"}, {"term": L1(1 / 60)})
    ]
    assert np.array_equal(runs[0].weights, runs[1].weights) and runs[1].path == "kernel"


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Logistic(X, y, l1=0.1, term=Ball(1)), "either l1 or term"),
        (lambda: Logistic(X, y, term=Ball), "instance"),
        (lambda: Logistic(X, y, term=Box(np.zeros(5), 1)), "5 entries, for 6"),
        (lambda: Logistic(X, y, term=GroupL1(1, 4)), "do not divide"),
        (lambda: Box(1, 0), "empty"),
        (lambda: Ball(-1), "radius"),
        (lambda: Logistic(X, y, intercept=True), "^Logistic takes no 'intercept'.*fit_intercept"),
        (lambda: Logistic(X, y, lam=np.ones(6)), "^lam must be one number.*term=.$"),
        (lambda: type("Mine", (Logistic,), {"prox": shrink}), "as term="),
        (lambda: type("Mine", (LinearModel,), {"prox": shrink}), "as term="),
        (lambda: solve(Logistic(X, y), "sag"), "iag with the sampler iid"),
    ],
)
def test_a_mistake_is_named(build, words):
    with pytest.raises(InputError, match=words):
        build()


def test_least_squares_of_full_rank_knows_its_mu():
    assert LeastSquares(X, y, lam=0).mu is None  # a column is empty
    full = X[:, 1:]
    assert LeastSquares(full, y, 0).mu == pytest.approx(np.linalg.svd(full)[1][-1] ** 2 / 60)


def test_a_study_names_its_term():
    keys = {"lr": 1.0, "seeds": 1, "epochs": 2, "progress": False}
    assert "Logistic, Ball, radius=0.2" in repr(
        compare(Logistic(X, y, term=Ball(0.2)), ["gd"], **keys)
    )
    problems = {str(r): Logistic(X, y, term=Ball(r)) for r in (0.1, 0.2)}
    assert len(compare(problems, ["gd"], **keys).plot(against="term.radius").axes) == 1


@pytest.mark.slow
def test_a_sweep_takes_terms_and_their_keys_and_sees_an_edit(shell, no_figures):
    shutil.copytree(ROOT / "examples", shell.folder / "own")
    words = ["-m", "--config-dir=own", "term=none,ball,box,nonnegative_ball", "term.radius=1,2"]
    words += ["term.upper=inf", "algo=gd", "lr=1", "epochs=2", "hydra.sweep.dir=s", SERIAL]
    shell.run(*words)
    titles = set(shufflevr.Study.load(shell.folder / "s").best.problem)
    assert {"digits", "digits, ball, radius=2", "digits, box, lower=0.0, upper=inf"} < titles
    assert len(titles) == 5
    assert {run.data.params.get("term") for run in shell.mlflow()[1]} >= {"ball", "NonNegativeBall"}
    with (shell.folder / "own/nonnegative_pca.py").open("a") as file:
        file.write("# edited\n")
    assert "1 run now" in shell.run(*words)
    assert "already" in shell.refused("term=ball", "problem.l1=0.1", "algo=gd", UNTRACKED)


def onto_the_simplex(w, lr):
    shifts = (np.cumsum(np.sort(w)[::-1]) - 1) / np.arange(1, len(w) + 1)
    return np.maximum(w - shifts.max(), 0)


@pytest.mark.parametrize("d", [2, 12, 64])
def test_a_set_without_the_origin_is_convex(d):
    rows, labels = small_data(n=80, d=d, density=1)
    simplex = term(
        lambda w: 0 if w.min() >= 0 and abs(w.sum() - 1) < 1e-9 else np.inf, onto_the_simplex
    )
    half = term(
        lambda w: 0 if w.sum() <= -1 + 1e-9 else np.inf, lambda w, lr: w - max(0, w.sum() + 1) / d
    )
    assert Logistic(rows, labels, term=simplex).optimum().weights.sum() == pytest.approx(1)
    assert Logistic(rows, labels, term=half).optimum().weights.sum() < -0.999


@pytest.mark.parametrize("d", [5, 64, 300])
def test_a_wrong_point_of_the_boundary_is_refused(d):
    rescaled = term(
        lambda w: 0 if abs(w).sum() <= 1 + 1e-9 else np.inf, lambda w, lr: w / max(1, abs(w).sum())
    )
    swapped = term(
        lambda w: within(1 + 1e-9)(w) if w.min() >= 0 else np.inf,
        lambda w, lr: np.maximum(onto(1)(w, lr), 0),
    )
    for wrong in (rescaled, swapped):
        with pytest.raises(InputError, match="does not minimise"):
            Logistic(*small_data(n=20, d=d, density=1), term=wrong)


def test_an_edit_of_a_far_bound_is_followed():
    bound = [5000.0]
    box = term(
        lambda w: 0 if abs(w).max() <= bound[0] else np.inf,
        lambda w, lr: w.clip(-bound[0], bound[0]),
    )
    problem = LeastSquares(X, X @ np.full(6, 3000.0), 1e-3, term=box)
    assert problem.optimum().weights.max() > 2000
    bound[0] = 1000.0
    assert problem.optimum().weights.max() == 1000


def test_a_point_that_is_not_certified_is_no_optimum():
    with pytest.raises(NoOptimum, match="could not certify"):
        minimise_with_term(Logistic(X, y, term=Ball(5)), Ball(5), most_steps=3)


def test_a_smooth_method_is_refused_a_term_that_is_set_during_its_run():
    problem = Logistic(X, y)
    with pytest.raises(InputError, match="no proximal step"):
        edit = lambda *_: setattr(problem, "term", Ball(1))  # noqa: E731
        solve(problem, "adj_sarah", lr=0.01, compiled=False, on_epoch=edit)


def test_a_ball_projects_a_point_whose_square_overflows():
    with np.errstate(over="ignore"):
        assert Ball(1).prox(np.array([3e200, 4e200]), 1.0) == pytest.approx([0.6, 0.8])


class Halved(ProximalTerm):
    def value(self, w):
        return w @ w / 2

    def prox(self, w, lr):
        return w / (1 + lr)


@pytest.mark.slow
def test_a_compiled_prox_must_give_the_interpreters_points():
    class Drifting(np.ndarray):  # only the interpreter sees what a subclass of an array does
        def __truediv__(self, other):
            return np.asarray(self)

    assert compile_prox(Halved(), [(np.ones(3), 1.0)], 3)
    with pytest.raises(Obstacle, match="another point"):
        compile_prox(Halved(), [(np.ones(3).view(Drifting), 1.0)], 3)
