"""Step sizes that run together in lanes."""

import os
import platform
import subprocess
import sys

import llvmlite.binding
import numpy as np
import pytest
from helpers import ROOT, relative_error, small_data
from made_runs import bundle

from shufflevr import Logistic, NonconvexLogistic
from shufflevr.jit.kernels.table import KERNELS

pytestmark = pytest.mark.slow  # it compiles the kernels anew, for other types

IN_LANES = [name for name, kernel in KERNELS.items() if kernel.lanes]
# Sparse rows, dense ones, and dense ones that are wide enough to go in tiles.
LAYOUTS = {"sparse": (10, 0.2), "dense": (10, 1.0), "tiles": (75, 1.0)}


def same_bits(a, b):
    metrics = [name for name in a.history if name != "seconds"]
    return a.weights.tobytes() == b.weights.tobytes() and all(
        a.history[name].tobytes() == b.history[name].tobytes() for name in metrics
    )


def check(problem, name, lr=0.004, **keys):
    """Its companions fold often, overflow or barely move, and it notices none of them."""
    (single,) = bundle(problem, name, [lr], lanes=False, **keys)
    (alone,) = bundle(problem, name, [lr], **keys)
    first, *_ = bundle(problem, name, [lr, 0.9, 1e200], **keys)
    *_, last = bundle(problem, name, [1e-9, 30.0, 0.5, 1.0, 1e6, 0.1, 0.99, lr], **keys)
    assert same_bits(alone, first) and same_bits(alone, last)
    assert relative_error(alone.weights, single.weights) < 1e-10
    for metric, values in single.history.items():
        if metric != "seconds":
            np.testing.assert_allclose(alone.history[metric], values, rtol=1e-8, atol=1e-24)


@pytest.mark.parametrize("name", IN_LANES)
def test_a_lane_is_the_single_run_whatever_its_companions(name):
    check(Logistic(*small_data(n=203), lam=1.0), name)


@pytest.mark.parametrize("layout", ["dense", "tiles"])
@pytest.mark.parametrize("name", ["adj_sarah", "rr_svrg", "saga"])
def test_a_lane_equals_the_single_run_on_dense_rows(name, layout):
    d, density = LAYOUTS[layout]
    check(Logistic(*small_data(n=203, d=d, density=density), lam=1.0), name)


@pytest.mark.parametrize("name", ["rr_sarah", "rr_svrg"])
def test_a_lane_that_folds_within_a_tile_is_the_single_run(name):
    X, y = small_data(n=403, d=75, density=1)
    check(Logistic(X / 10, y, lam=1.0), name, lr=0.7, epochs=1)


def test_a_fold_carries_the_rest_of_its_tile_along():
    """At lr lam = 1 every step folds, while the iterate is still moving."""
    X, y = small_data(n=43, d=75, density=1)
    problem = Logistic((X + X[1]) / 4, y, lam=1.0)  # alike, so that a step moves the next margin
    for seed in range(3):
        (found,) = bundle(problem, "rr_sarah", [1.0], epochs=1, seed=seed)
        (plain,) = bundle(problem, "rr_sarah", [1.0], epochs=1, seed=seed, compiled=False)
        assert relative_error(found.weights, plain.weights) < 1e-11


def test_a_lane_equals_the_single_run_in_inexact_mode_and_without_convexity():
    check(Logistic(*small_data(n=203), lam=1.0), "adj_sarah", m=50, log_every=2)
    check(NonconvexLogistic(*small_data(n=203)), "adj_sarah")


def test_ideal_lanes_do_not_depend_on_each_other():
    problem = Logistic(*small_data(n=403, d=75, density=1), lam=1.0)
    for lr in (0.004, 0.4):
        (alone,) = bundle(problem, "adj_sarah", [lr], arithmetic="ideal")
        assert same_bits(alone, bundle(problem, "adj_sarah", [0.9, 1e6, lr], arithmetic="ideal")[2])


def test_each_lane_ends_in_its_own_time_and_takes_a_share_of_the_seconds():
    problem, keys = Logistic(*small_data(n=203), lam=1.0), {"epochs": 9, "stop_residual": 1e-9}
    steps = [0.02, 1e-5, 1e200]
    together = bundle(problem, "rr_svrg", steps, **keys)
    assert [result.status for result in together] == ["finished", "finished", "diverged"]
    assert together[2].epochs == 1 < together[0].epochs < together[1].epochs == 9
    for lr, result in zip(steps[:2], together, strict=False):
        assert same_bits(result, *bundle(problem, "rr_svrg", [lr], **keys))
    assert len({result.history["seconds"][1] for result in together}) == 1


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it names x86 processors")
@pytest.mark.slow
def test_lanes_are_right_on_a_processor_with_narrower_vectors():
    has_avx512 = llvmlite.binding.get_host_cpu_features().get("avx512f")
    cpu, features = ("haswell", "+avx2,+fma") if has_avx512 else ("x86-64", "")
    script = (
        "from jit.kernels.test_lanes import *;"
        "check(Logistic(*small_data(n=203, d=75, density=1), lam=1.0), 'adj_sarah', optimum=False)"
    )
    env = os.environ | {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features}
    subprocess.run([sys.executable, "-c", script], cwd=ROOT / "tests", env=env, check=True)
