"""Every kernel ends as its reference implementation does, from tiny steps to 4/L."""

import numpy as np
import pytest
from helpers import unit_rows

from shufflevr import LeastSquares, Logistic, Multinomial, NonconvexLogistic, methods, solve
from shufflevr.jit.kernels.literal import literal_sarah_epoch
from shufflevr.jit.kernels.magnified import magnified_sarah_epoch
from shufflevr.jit.kernels.sarah import CorrectionWeights, sarah_epoch
from shufflevr.jit.kernels.table import KERNELS

pytestmark = pytest.mark.filterwarnings("ignore:.*thanks to rounding")
STEPS = ("4/L", "2/L", "1/L", "0.5/L", "0.25/L", "0.03/L", "1e-4/L")
FEATURES = pytest.mark.parametrize("features", ["rare", "common"])


def outcome(result):
    """Return the decades that it has gained, down to where rounding floors differ."""
    errors = result.history["grad_norm_sq"]
    if result.status == "diverged":
        return np.inf
    return np.log10(max(errors[-1] / errors[0], 1e-16))


def assert_same_outcomes(problem, name, plain, **keys):
    for lr in STEPS:
        ours, theirs = (
            outcome(solve(problem, name, lr=lr, epochs=10, optimum=False, **keys, **way))
            for way in ({}, plain)
        )
        assert ours == pytest.approx(theirs, abs=2), lr


@pytest.mark.slow
@FEATURES
@pytest.mark.parametrize("name", sorted(KERNELS.keys() - {"adj_sarah"}))
@pytest.mark.parametrize("kind", [Logistic, pytest.param(LeastSquares, marks=pytest.mark.slow)])
def test_a_kernel_ends_as_the_interpreter_does(name, kind, features):
    problem = kind(*unit_rows(features, n=120), lam=0.3)
    assert_same_outcomes(problem, name, {"compiled": False})


@pytest.mark.slow
@FEATURES
@pytest.mark.parametrize("name", [n for n in KERNELS if methods.BY_NAME[n].proximal])
def test_a_kernel_with_an_l1_term_ends_as_the_interpreter_does(name, features):
    problem = Logistic(*unit_rows(features, n=120), lam=0.3, l1=0.003)
    assert_same_outcomes(problem, name, {"compiled": False})


@FEATURES
@pytest.mark.parametrize("m", [None, 250], ids=["exact", "inexact"])
@pytest.mark.parametrize(
    "kind",
    [
        Logistic,
        *(
            pytest.param(kind, marks=pytest.mark.slow)
            for kind in (LeastSquares, NonconvexLogistic, Multinomial)
        ),
    ],
)
@pytest.mark.parametrize("lam", [0.03, 0.1, 0.5])
def test_the_papers_kernel_ends_as_its_reference_does(kind, lam, m, features):
    """Two plain programs may disagree here, so the reference is the one that defines `literal`."""
    X, y = unit_rows(features, n=300)
    problem = kind(X, (y > 0) + (X[:, 1] > 0.3) * 1 if kind is Multinomial else y, lam)
    assert_same_outcomes(problem, "adj_sarah", {"arithmetic": "literal"}, m=m)


def first_epoch(steps, problem, lr, **keys):
    w, order = np.zeros(problem.d), np.random.default_rng(0).permutation(problem.n)
    corrections = CorrectionWeights(problem.n, adjusted=True)
    order = order.astype(np.uint32)
    return steps(
        problem.kernel_model, w, problem.gradient(w), order, lr, corrections, **keys
    ), order


def test_these_problems_do_fool_the_kernel_itself():
    problem = Logistic(*unit_rows("common", n=300), lam=0.5)
    lazy, plain = (
        first_epoch(f, problem, 1 / problem.L)[0] for f in (sarah_epoch, literal_sarah_epoch)
    )
    start = problem.loss(np.zeros(problem.d))
    assert problem.loss(lazy) < start < problem.loss(plain)


@pytest.mark.slow
@FEATURES
@pytest.mark.parametrize("lr", ["1/L", "0.03/L"])
def test_the_literal_kernel_has_the_bits_of_the_method_jit_compiled(features, lr):
    class Written(methods.AdjustedSarah):
        pass

    problem = Logistic(*unit_rows(features, n=300), lam=0.1)
    ours, theirs = (
        solve(problem, method, lr=lr, epochs=4, arithmetic="literal")
        for method in ("adj_sarah", Written())
    )
    assert ours.audit is None and theirs.audit and np.array_equal(ours.weights, theirs.weights)


@FEATURES
@pytest.mark.parametrize("share", [2, 1, 0.25, 0.03])
def test_leaving_out_the_steps_that_move_nothing_changes_no_bit(features, share):
    problem = Logistic(*unit_rows(features, n=600), lam=0.3)
    whole, short = (
        first_epoch(literal_sarah_epoch, problem, share / problem.L, may_skip=skip)[0]
        for skip in (False, True)
    )
    assert np.array_equal(whole, short, equal_nan=True)


@FEATURES
@pytest.mark.parametrize("share", [1, 0.25, 0.03])
def test_the_magnified_kernel_and_its_plain_form_follow_the_real_numbers(features, share):
    from shufflevr.engine.rounding.real_numbers import real_epoch

    problem = Logistic(*unit_rows(features, n=300), lam=0.1)
    lr, start = share / problem.L, np.zeros(problem.d)
    compiled, order = first_epoch(magnified_sarah_epoch, problem, lr)
    plain = real_epoch(methods.AdjustedSarah(), problem, start, order, lr)
    ideal = solve(problem, lr=lr, epochs=1, sampler=order, arithmetic="ideal").weights
    for found in (compiled, plain):
        assert np.linalg.norm(found - ideal) < 1e-4 * np.linalg.norm(ideal)
