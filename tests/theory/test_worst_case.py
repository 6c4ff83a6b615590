"""The computed worst case, against known values and against real runs."""

import runpy
from importlib.util import find_spec

import numpy as np
import pytest
from helpers import ROOT, small_data

from shufflevr import InputError, LeastSquares, Logistic, Method, from_gradients, solve
from shufflevr.theory import worst_case

pytestmark = pytest.mark.skipif(
    not find_spec("PEPit"), reason="needs the worst-case extra, which has no wheels for Python 3.15"
)

THREE = ("adj_sarah", "rr_sarah", "rr_svrg")
# The descent at n = 8 and lr = c/n, for convex and then for any smooth functions.
TABLE = {
    0.25: (0.1977, 0.2177, 0.1991, 0.1977, 0.2177, 0.1991),
    0.5: (0.2974, 0.3435, 0.3220, 0.2974, 0.3435, 0.3220),
    1: (0.3889, 0.4548, 0.4410, -1.6353, 0.4368, 0.4410),
    2: (0.0312, 0.0312, 0.4950, -275.9, -9.431, 0.4950),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "c", [0.5, *(pytest.param(c, marks=pytest.mark.slow) for c in (0.25, 1, 2))]
)
def test_the_table(c):
    found = [worst_case(m, 8, c / 8, convex=convex).descent for convex in (1, 0) for m in THREE]
    assert found == pytest.approx(TABLE[c], abs=1e-3, rel=1e-3)


@pytest.mark.slow
def test_the_contractions():
    found = [worst_case(name, 8, "0.5/(n*L)", mu=0.1).contraction for name in THREE]
    assert found == pytest.approx([0.9243, 0.9083, 0.9046], abs=1e-3)


@pytest.mark.parametrize("lr", [1e-7, 0.1, 0.47])
def test_gradient_descents_known_rate(lr):
    found = worst_case("gd", 2, lr, L=4, mu=0.5)
    assert found.contraction == pytest.approx(max((1 - lr / 2) ** 2, (1 - 4 * lr) ** 2), abs=1e-6)
    assert found.descent == pytest.approx(lr - 2 * lr**2, rel=1e-5)


def test_the_worst_case_is_attained():
    square = from_gradients(lambda w, i: w, 8, 1, loss=lambda w: w @ w / 2)
    losses = solve(square, lr=1 / 16, epochs=1, init=1.0).history["loss"]
    assert worst_case("adj_sarah", 8, 1 / 16).descent == pytest.approx(
        losses[0] - losses[1], abs=1e-6
    )


@pytest.mark.parametrize(("name", "epochs"), [*((name, 1) for name in THREE), ("saga", 2)])
def test_no_run_does_worse(name, epochs):
    bound = worst_case(name, 4, "0.25/L", mu=0.1, epochs=epochs)
    for seed in range(40):
        X, y = small_data(n=4, d=1 + seed % 3, density=1, seed=seed)
        problem = (Logistic, LeastSquares)[seed % 2](10 * X, y, lam="L/9")
        keys = {"init": np.random.default_rng(seed).normal(size=problem.d), "seed": seed}
        keys |= {"sampler": "shuffle_once", "compiled": False}
        if name == "saga":  # whose table leaves out the penalty, unlike on any other functions
            best = problem.optimum()
            problem = from_gradients(problem.gradient, 4, problem.d, loss=problem.loss, L=problem.L)
            keys["optimum"] = best
        history = solve(problem, name, lr="0.25/L", epochs=epochs, **keys).history
        gaps = history["loss_residual"]
        assert gaps[0] - gaps[-1] >= (bound.descent - 1e-6) / problem.L * history["grad_norm_sq"][0]
        assert gaps[-1] <= (bound.contraction + 1e-6) * gaps[0]


def test_a_users_method_gets_one_sentence_and_is_left_as_it_was():
    method = runpy.run_path(str(ROOT / "examples/heavy_ball.py"))["HeavyBallSvrg"]()
    found = worst_case(method, 3, "0.25/n", epochs=2)
    assert vars(method) == {"momentum": 0.5} and found.descent > 0 and found.contraction is None
    assert str(found) == (
        "For any n = 3 functions that are 1-smooth and convex, the first 2 epochs from start of "
        "HeavyBallSvrg at step size 0.08333, in any order that every epoch repeats, will lower P "
        "by at "
        f"least {found.descent:.4g} times the squared norm of the starting gradient."
    )
    text = str(worst_case("adj_sarah_capped", 2, 3, convex=False))
    assert "one epoch of adj_sarah_capped at step size 3, in any order, may raise P" in text


def svrg_with(change):
    class Changed(Method):
        def epoch(self, problem, w, order, lr):
            anchor, mean = w, problem.gradient(w)
            for i in order:
                v = problem.gradient(w, i) - problem.gradient(anchor, i) + mean
                w = w - lr * change(v, w, i, problem)
            return w

    return Changed()


def test_a_method_that_goes_by_row_numbers_is_covered_in_file_order_only():
    assert "file order only" in str(worst_case(svrg_with(lambda v, w, i, p: v / (1 + i)), 3, 0.1))


@pytest.mark.parametrize(
    ("method", "words"),
    [
        ("adam", "not linear"),
        ("sarah_plus", "tests a value"),
        ("l_svrg", "draws random numbers"),
        ("sgd", "no such guarantee"),
        (svrg_with(lambda v, *_: np.clip(v, -1e6, 1e6)), "not linear"),
        (svrg_with(lambda v, *_: 0 * v if np.linalg.norm(v) < 1e-200 else v), "tests a value"),
        (svrg_with(lambda v, w, *_: v + 0.1 * w), "origin"),
        (svrg_with(lambda v, *_: v * np.random.rand()), "draws random"),  # noqa: NPY002
        (svrg_with(lambda v, w, i, p: v / p.d), "not linear"),
        (svrg_with(lambda v, w, i, p: v * p.loss(w)), "values of the loss"),
        (svrg_with(lambda v, w, i, p: v / p.row_L[i]), "reads problem.row_L"),
    ],
)
def test_what_has_no_worst_case_gets_its_reason(method, words):
    with pytest.raises(InputError, match=words):
        worst_case(method, 4, 0.1)


@pytest.mark.parametrize("keys", [{"n": 40}, {"n": 10**9}, {"n": 8, "epochs": 1000}])
def test_too_large_a_program_is_refused(keys):
    with pytest.raises(InputError, match="too large"):
        worst_case("adj_sarah", lr=0.01, **keys)


@pytest.mark.parametrize("shrunk", [0.125, 1e-10])
def test_a_rule_on_plain_floats_is_found_out(shrunk):
    class StopsEarly(Method):
        def epoch(self, problem, w, order, lr):
            v = first = problem.gradient(w)
            previous, w = w, w - lr * v
            for i in order:
                if float(v @ v) < shrunk * float(first @ first):
                    break
                v = v + problem.gradient(w, i) - problem.gradient(previous, i)
                previous, w = w, w - lr * v
            return w

    with pytest.raises(InputError, match="not linear"):
        worst_case(StopsEarly(), 6, 0.05)


def test_a_primal_and_a_dual_that_part_give_no_number(monkeypatch):
    from PEPit import PEP

    real = PEP.solve
    rough = {"tol_gap_abs": 0.1, "tol_gap_rel": 0.1, "tol_feas": 0.1, "tol_ktratio": 0.1}
    monkeypatch.setattr(PEP, "solve", lambda self, **keys: real(self, **keys, **rough))
    with pytest.raises(InputError, match="primal and dual values part"):
        worst_case("adj_sarah", 4, 0.1)


def test_the_example_draws_what_is_computed():
    figure = runpy.run_path(str(ROOT / "examples/worst_case.py"))["draw"](n=2, steps=[0.5])
    assert figure.axes[0].lines[1].get_ydata() == pytest.approx(
        worst_case("rr_sarah", 2, 0.25).descent
    )
