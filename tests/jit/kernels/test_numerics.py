"""Edge cases of the kernels, the samplers and the clock."""

import itertools
import json
import os
import shutil
import subprocess
import sys
import tracemalloc
from decimal import Decimal, localcontext

import literal
import numpy as np
import pytest
from helpers import ROOT, arrays, load, relative_error, small_data
from made_runs import orders
from scipy import sparse, stats

from shufflevr import Logistic, solve
from shufflevr.jit.kernels import ahead
from shufflevr.jit.kernels.rows import DenseRows, SparseRows
from shufflevr.problems.linear import one_margin as linear
from shufflevr.problems.linear.matrix import to_rows

THREE = ["adj_sarah", "rr_sarah", "rr_svrg"]


@pytest.mark.parametrize("name", THREE)
@pytest.mark.parametrize("lr", [1.0, 1 / 3, 1 / 7, 1 / 21, 0.09])
def test_a_zero_or_negative_factor_is_exact(name, lr):
    """With lam = 1 and m = 20, c_t lr lam is 1 at t = 14, 18 and 20, or passes it."""
    X, y = small_data()
    expected = getattr(literal, name)(
        literal.logistic_gradient(X, y, 1), 20, np.full(10, 0.5), [range(20)] * 2, lr
    )
    layouts = [to_rows(X), DenseRows(X.ravel(), 10, np.ones(20), 10)]
    assert isinstance(layouts[0], SparseRows)
    # At lr = 1 the adjusted recurrence itself magnifies rounding by C(20, 10).
    tolerance = 1e-8 if (name, lr) == ("adj_sarah", 1.0) else 1e-10
    for rows in layouts:
        found = solve(Logistic(rows, y, 1), name, lr=lr, epochs=2, sampler="cyclic", init=0.5)
        assert relative_error(found.weights, expected) < tolerance


def test_a_factor_near_zero_loses_nothing_to_cancellation():
    problem = Logistic(*small_data(density=1), lam=1.0)
    fast, plain = (
        solve(problem, "rr_sarah", lr=1 - 1e-9, epochs=1, init=0.5, compiled=c) for c in (1, 0)
    )
    assert relative_error(fast.weights, plain.weights) < 1e-11


@pytest.mark.parametrize("name", THREE)
def test_one_row_per_epoch(name):
    X, y = small_data(density=1)
    drawn = list(itertools.islice(orders("rr", 20, 1, 0), 5))
    expected = getattr(literal, name)(
        literal.logistic_gradient(X, y, 0.01), 20, np.zeros(10), drawn, 0.1
    )
    assert (
        relative_error(solve(Logistic(X, y), name, lr=0.1, epochs=5, m=1).weights, expected) < 1e-12
    )


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
@pytest.mark.slow
def test_narrow_storage_loses_nothing(dtype):
    X, y = small_data(density=1)
    X = np.abs(10 * X).astype(dtype).astype(float)
    assert to_rows(X).values.dtype == dtype
    assert to_rows(X + 0.1).values.dtype == np.float64
    expected = literal.adj_sarah(
        literal.logistic_gradient(X, y, 0.01), 20, np.zeros(10), [range(20)], 1e-3
    )
    assert (
        relative_error(solve(Logistic(X, y), lr=1e-3, epochs=1, sampler="cyclic").weights, expected)
        < 1e-12
    )


def test_above_its_band_the_adjusted_method_diverges_in_sixty_digit_arithmetic():
    X, y = arrays(load(name="digits", normalize="rows", positive=[5, 6, 7, 8, 9]).train)
    rows = np.vectorize(Decimal)(X * y[:, None])

    def g(w, i):
        return -rows[i] / (1 + min(rows[i] @ w, Decimal(10_000)).exp()) + w / 100

    def epoch(lr):
        order, w = next(orders("rr", 1797, 1797, 0)), np.full(64, Decimal(0))
        v = sum(g(w, i) for i in order) / 1797
        previous, w = w, w - lr * v
        for t, i in enumerate(order, start=1):
            v = v + Decimal(1798) / (1798 - t) * (g(w, i) - g(previous, i))
            previous, w = w, w - lr * v
        return Logistic(X, y).loss(w.astype(float))

    with localcontext(prec=60):
        assert epoch(Decimal("0.06")) < np.log(2) < epoch(Decimal(1))


def test_huge_margins_give_finite_and_right_values():
    problem, w = Logistic([[1.0], [1.0]], [1, -1], lam=0), np.array([1e4])
    for signed in (w, -w):
        assert problem.loss(signed) == 5e3
        assert problem.gradient(signed) == 0.5 * np.sign(signed)
        assert problem.gradient(signed, 0) + problem.gradient(signed, 1) == np.sign(signed)
        assert problem.residual(signed, problem.optimum()) == pytest.approx(5e3 - np.log(2))


def test_data_too_long_to_remember_gives_the_same_history(monkeypatch):
    X, y = small_data(n=50)
    whole = solve(Logistic(X, y), "rr_svrg", lr=0.1, epochs=3).history
    monkeypatch.setattr(linear, "_REMEMBERED_ROWS", 16)
    in_batches = solve(Logistic(X, y), "rr_svrg", lr=0.1, epochs=3).history
    for metric in ("loss", "loss_residual", "grad_norm_sq"):
        np.testing.assert_allclose(in_batches[metric], whole[metric], rtol=1e-10)


@pytest.mark.slow
def test_millions_of_empty_features_change_nothing():
    X, y = small_data()
    wide = sparse.csr_array(X)
    wide.resize((20, 2_000_000))
    narrow, broad = (solve(Logistic(data, y), lr=0.1, epochs=2) for data in (X, wide))
    assert relative_error(broad.weights[:10], narrow.weights) < 1e-14
    assert broad.optimal_loss == pytest.approx(narrow.optimal_loss, rel=1e-14)


@pytest.mark.parametrize("density", [0.2, 1.0], ids=["sparse", "dense"])
@pytest.mark.parametrize("name", THREE)
def test_large_data_gives_the_same_weights_with_its_pages_fetched_in_bursts(name, density):
    X, y = small_data(n=150, density=density)
    rows = to_rows(X)
    padded = np.zeros(ahead.LARGE // 8)  # pages that are never touched take no memory
    padded[: len(rows.values)] = rows.values
    small, large = (
        solve(Logistic(stored, y), name, lr=0.02, epochs=2, optimum=False).weights
        for stored in (rows, rows._replace(values=padded))
    )
    assert relative_error(large, small) < 1e-14


def test_samplers_do_what_their_names_say():
    def first(sampler, m=50):
        return [list(order) for order in itertools.islice(orders(sampler, 50, m, 0), 3)]

    assert first("cyclic") == [list(range(50))] * 3
    once, fresh = first("shuffle_once"), first("rr")
    assert once[0] == once[2] != list(range(50)) and fresh[0] != fresh[1]
    assert all(sorted(order) == list(range(50)) for order in once + fresh)
    assert len(set(first("iid")[0])) < 50
    assert all(len(set(order)) == 40 for order in first("rr", 40))


def test_every_permutation_is_equally_likely():
    drawn = np.array(list(itertools.islice(orders("rr", 4, 4, 0), 6000)))
    _, counts = np.unique(drawn, axis=0, return_counts=True)
    assert len(counts) == 24 and stats.chisquare(counts).pvalue > 0.001
    assert np.array_equal(np.sort(next(orders("rr", 50_000, 50_000, 0))), np.arange(50_000))


@pytest.mark.parametrize("sampler", ["rr", "iid"])
def test_an_inexact_draw_does_not_touch_all_rows(sampler):
    tracemalloc.start()
    order = next(orders(sampler, 2_000_000_000, 1000, 0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6 and order.max() > 1e9


@pytest.mark.slow
def test_a_cold_cache_stays_off_the_clock_and_a_damaged_or_unwritable_one_is_survived(tmp_path):
    package = tmp_path / "install" / "shufflevr"
    shutil.copytree(ROOT / "src/shufflevr", package, ignore=shutil.ignore_patterns("__pycache__"))
    script = (
        "import json, time, shufflevr as s; p = s.Logistic([[1.0], [2.0]], [1, -1]);"
        "t = time.perf_counter(); r = s.solve(p, 'gd', lr=0.1, epochs=2, optimum=False);"
        "print(json.dumps([r.history['seconds'][-1] / (time.perf_counter() - t), r.weights[0]]))"
    )

    def run(cache):
        env = {"SHUFFLEVR_CACHE": str(cache), "PYTHONPATH": str(package.parent)}
        return json.loads(
            subprocess.check_output([sys.executable, "-Bc", script], env=os.environ | env)
        )

    share_on_the_clock, weight = run(tmp_path / "cache")
    assert share_on_the_clock < 0.2  # it would be nearly 1 with the compilation
    assert not list(package.rglob("*.nb?"))  # so a read-only install is no obstacle
    stored = list((tmp_path / "cache").rglob("*.nbc"))
    assert stored
    for file in stored:
        file.write_bytes(file.read_bytes()[:100])
    assert run(tmp_path / "cache")[1] == weight
    assert all(file.stat().st_size > 100 for file in stored)
    (tmp_path / "file").touch()  # nobody can make a folder inside a file, not even root
    assert run(tmp_path / "file" / "cache")[1] == weight
