"""What every method must do. A method joins this suite by having a file in conf/algo.

Solvers have a file there too, and a suite of their own.
"""

import inspect
import itertools
from functools import partial

import literal
import numpy as np
import pytest
from helpers import ROOT, relative_error, small_data
from hydra.utils import instantiate
from made_runs import orders
from omegaconf import OmegaConf
from scipy import sparse

import shufflevr
from shufflevr import LeastSquares, Logistic, NonconvexLogistic, solve
from shufflevr.jit.kernels import ahead, model
from shufflevr.jit.kernels.table import KERNELS


def _configured(file):
    config = OmegaConf.load(file)
    return instantiate({k: v for k, v in config.items() if k not in ("defaults", "name")})


ALGOS = {file.stem: _configured(file) for file in sorted((ROOT / "conf/algo").glob("*.yaml"))}
METHODS = {name: algo for name, algo in ALGOS.items() if not isinstance(algo, shufflevr.Solver)}
STALL_AT_A_NOISE_FLOOR = ("sgd", "isarah", "sgd_momentum", "smg", "nasg", "adam", "grab")
OPEN_WITH_THE_FULL_GRADIENT = (
    *("adj_sarah", "adj_sarah_capped", "rr_sarah", "rr_svrg", "gd", "l_svrg", "l_katyusha"),
    *("page", "svrg_bb", "sarah_plus"),
)


def case(name, value):
    """A method without a kernel is compiled anew in each process, which takes seconds."""
    marks = () if METHODS[name].name in KERNELS else pytest.mark.slow
    return pytest.param(value, id=name, marks=marks)


def named(names):
    return pytest.mark.parametrize("name", [case(name, name) for name in names])


every_method = pytest.mark.parametrize("method", [case(*item) for item in METHODS.items()])
both_layouts = pytest.mark.parametrize(
    "density",
    [pytest.param(0.2, id="sparse"), pytest.param(1.0, id="dense", marks=pytest.mark.slow)],
)


def settings_of(method):
    exact = [(sampler, None) for sampler in method.samplers]
    return exact + [(s, 7) for s in ("rr", "iid") if method.inexact and s in method.samplers]


def l1_terms(method):
    return (0.0, 0.01) if method.proximal else (0.0,)


def literal_form(name, lam, l1, L):
    rng = np.random.default_rng([3, 1])  # the stream that a run with seed 3 hands its method
    form = {"iag": literal.piag, "diag": partial(literal.prox_dfinito, theta=1)}.get(name)
    form, known = form or getattr(literal, name), {"rng": rng, "L": L, "mu": lam, "lam": lam}
    wanted = inspect.signature(form).parameters
    return partial(form, **{k: v for k, v in (known | {"l1": l1}).items() if k in wanted})


@both_layouts
@named(METHODS)
def test_both_paths_match_the_reference(name, density):
    method, (X, y) = METHODS[name], small_data(density=density)
    lams = (0.01, 1) if "mu" in method.needs else (0, 0.01, 1)
    for lam, l1, (sampler, m), compiled in itertools.product(
        lams, l1_terms(method), settings_of(method), (True, False)
    ):
        drawn = list(itertools.islice(orders(sampler, 20, m or 20, seed=3), 4))
        g = literal.logistic_gradient(X, y, lam)
        form = literal_form(method.name, lam, l1, (X**2).sum(axis=1).max() / 4 + lam)
        lr = 0.5 if name in ("adj_sarah_capped", "sarah_plus") else 0.04  # so that limits bind
        expected = form(g, 20, np.full(10, 0.5), drawn, lr)
        options = {"sampler": sampler, "m": m, "compiled": compiled, "optimum": False}
        found = solve(Logistic(X, y, lam, l1), method, lr=lr, epochs=4, seed=3, init=0.5, **options)
        assert relative_error(found.weights, expected) < 1e-12, (lam, options)


@every_method
@both_layouts
@pytest.mark.parametrize("kind", [Logistic, LeastSquares, NonconvexLogistic])
def test_compiled_path_equals_plain_path(method, density, kind):
    problem = kind(*small_data(density=density))
    if "mu" in method.needs and not problem.mu:
        with pytest.raises(shufflevr.InputError, match="needs the problem's mu"):
            solve(problem, method)
        return
    terms = l1_terms(method) if kind.convex else [0.0]
    for problem.l1, (sampler, m) in itertools.product(terms, settings_of(method)):
        fast, plain = (
            solve(problem, method, lr=0.05, epochs=3, init=0.5, sampler=sampler, m=m, compiled=c)
            for c in (True, False)
        )
        assert relative_error(fast.weights, plain.weights) < 1e-12
        assert list(fast.history["grad_evals"]) == list(plain.history["grad_evals"])
        assert plain.path == "numpy" != fast.path


@every_method
@pytest.mark.parametrize("batch", [1, 3])
@pytest.mark.slow
def test_the_plain_epoch_compiles_and_gives_the_interpreters_answer(method, batch):
    problem = Logistic(*small_data(), l1=0.01 * method.proximal)
    for sampler, m in settings_of(method):
        options = {"lr": 0.05, "epochs": 3, "init": 0.5, "sampler": sampler, "m": m}
        options["batch"] = batch if method.reads_order else 1
        written = solve(problem, method, arithmetic="literal", **options)
        plain = solve(problem, method, compiled=False, **options)
        assert written.path == "as_written", written.obstacle
        assert relative_error(written.weights, plain.weights) < 1e-12
        assert list(written.history["grad_evals"]) == list(plain.history["grad_evals"])


@pytest.mark.slow
@every_method
def test_long_epochs_agree_across_folds_and_kernel_calls(method, monkeypatch):
    """With lr lam = 0.2 the lazy scale leaves its range many times in an epoch."""
    monkeypatch.setattr(model, "_ENTRIES_PER_CALL", 150_000)
    X, y = small_data(n=2500)
    lr = 0.004 if method.name == "adj_sarah" else 0.2
    problem = Logistic(X, y, lam=1.0)
    if method.name in ("nfg_sarah", "iag", "piag", "adam"):  # stable only at steps near 1/n
        lr = 0.0005
    fast, plain = (solve(problem, method, lr=lr, epochs=2, init=0.5, compiled=c) for c in (1, 0))
    assert relative_error(fast.weights, plain.weights) < 1e-10


@every_method
@pytest.mark.slow
def test_wide_data_agrees_with_its_weights_interleaved(method):
    X, y = small_data()
    rows, columns = X.nonzero()
    wide = sparse.csr_array((X[rows, columns], (rows, 13_000 * columns)), (20, ahead.WIDE))
    problem, options = Logistic(wide, y), {"lr": 0.05, "epochs": 3, "optimum": False}
    found, expected = solve(problem, method, **options), solve(Logistic(X, y), method, **options)
    assert relative_error(found.weights[:130_000:13_000], expected.weights) < 1e-12
    plain = solve(problem, method, compiled=False, **options)
    assert relative_error(found.weights, plain.weights) < 1e-12


@every_method
def test_a_seed_repeats_bit_for_bit_however_often_it_logs(method):
    problem = Logistic(*small_data())
    for sampler, m in settings_of(method):
        run = partial(solve, problem, method, lr=0.05, epochs=4, sampler=sampler, m=m)
        assert run(seed=1).weights.tobytes() == run(seed=1, log_every=3).weights.tobytes()
        if sampler != "cyclic" and method.name != "gd":
            assert run(seed=1).weights.tobytes() != run(seed=2).weights.tobytes()


@every_method
@pytest.mark.parametrize("compiled", [True, False])
def test_the_callers_arrays_are_left_alone(method, compiled):
    X, y = small_data()
    # Unsorted, with a duplicate and a stored zero: what SciPy would tidy in place.
    matrix = sparse.csr_matrix(([1.0, 0.0, 0.3, 0.1], [2, 0, 1, 1], [0, 2, *[4] * 19]), (20, 10))
    start = np.full(10, 0.5)
    owned = [X, y, start, matrix.data, matrix.indices, matrix.indptr]
    before = [array.copy() for array in owned]
    for data in (X, matrix):
        solve(Logistic(data, y), method, lr=0.05, epochs=2, init=start, compiled=compiled)
    for array, copy in zip(owned, before, strict=True):
        assert np.array_equal(array, copy) and array.flags.writeable


@every_method
def test_grad_evals_are_the_calls_that_the_method_makes(method):
    X, y = small_data()
    g, calls = literal.logistic_gradient(X, y, 0.01), []

    def counted(w, i):
        calls.append(i)
        return g(w, i)

    for sampler, m in settings_of(method):
        calls.clear()
        options = {"lr": 0.05, "epochs": 3, "sampler": sampler, "m": m}
        solve(
            shufflevr.from_gradients(counted, 20, 10, L=1, mu=0.01), method, log_every=3, **options
        )
        # Two passes are monitoring, and the first doubles as v_0 where that is the full gradient.
        shares = m is None and method.name in OPEN_WITH_THE_FULL_GRADIENT
        reported = solve(Logistic(X, y), method, **options).history["grad_evals"][-1]
        assert reported == len(calls) - 20 * (1 if shares else 2)


@pytest.mark.slow
@named(name for name in METHODS if name not in STALL_AT_A_NOISE_FLOOR)
@pytest.mark.parametrize("kind", [Logistic, LeastSquares])
def test_variance_reduced_methods_reach_the_optimum(name, kind):
    method = METHODS[name]
    problem = kind(*small_data(n=50, density=1), lam=0.1, l1=0.005 * method.proximal)
    result = solve(problem, method, epochs=2500, log_every=2500)
    assert relative_error(result.weights, problem.optimum().weights) < 1e-10
    assert result.history["loss_residual"][-1] < 1e-20


@pytest.mark.slow
@named(STALL_AT_A_NOISE_FLOOR)
def test_the_others_stall(name):
    assert METHODS[name].noisy
    history = solve(Logistic(*small_data(n=200, density=1)), name, lr=0.002, epochs=200).history
    assert 1e-10 < np.median(history["loss_residual"][100:]) < history["loss_residual"][0]


@every_method
@pytest.mark.slow
def test_the_smallest_problems_run(method):
    problem = Logistic([[2.1]], [1.0])
    assert solve(problem, method, lr=0.1, epochs=3).weights[0] > 0
    assert list(solve(problem, method, epochs=0).history["epoch"]) == [0]


@every_method
def test_a_tiny_step_logs_every_epoch(method):
    result = solve(Logistic(*small_data()), method, lr=1e-300, epochs=12)
    assert list(result.history["epoch"]) == list(range(13)) and result.status == "finished"
