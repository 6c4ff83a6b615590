"""A compiled method gives the interpreter's answer, however late it does something unusual."""

import copy
import json
import re
from unittest import mock

import numpy as np
import pytest
import random_epochs
import random_subclasses
import student_methods
from helpers import UNTRACKED, relative_error, small_data, write_method

from shufflevr import InputError, LeastSquares, Logistic, Multinomial, methods, solve

PROBLEM = Logistic(*small_data(n=150, density=1))
TEMPLATE = """
import numpy as np
from shufflevr import Method, methods
ROW_WEIGHTS = np.linspace(0.5, 1.5, 150)

class Mine(methods.Sgd):
    def __init__(self):
        self.chances = np.full(150, 1 / 150)

    def start(self, problem, w, lr):
        self.t, self.beta, self.m = 0, 0.5, np.zeros(problem.d)
        {start}

    def push(self, g):
        if self.t % 100 == 0:
            self.m[:] = 0.0
        return g

    def decay(self, t):
        return 1.0

    def epoch(self, problem, w, order, lr):
        for i in order:
            self.t += 1
            g = problem.gradient(w, i)
            {step}
            w = w - lr * g
        return w
"""
STEP_LINE = 26


def method_with(step, start="pass"):
    scope = {"__name__": "mine"}
    source = TEMPLATE.format(start=start, step=step.replace("\n", "\n" + 12 * " "))
    exec(compile(source, "mine.py", "exec"), scope)
    return scope["Mine"]()


def both(method, problem=PROBLEM, **options):
    options = {"lr": 0.05, "epochs": 4} | options
    ours, plain = (solve(problem, method, compiled=c, **options) for c in (True, False))
    assert relative_error(ours.weights, plain.weights) < 1e-11
    assert list(ours.history["grad_evals"]) == list(plain.history["grad_evals"])
    return ours


@pytest.mark.parametrize(
    "array", ["np.full(3, c)", "np.array([c, c, c])", "c * np.arange(3)", "np.full(3, max(0, lr))"]
)
def test_an_array_that_python_may_make_of_whole_numbers_is_not_compiled(array):
    step = (
        f"c = 1 if self.t % 2 else 1.0\na = {array}\na[0] = 1 / (1 + self.t // 500)\ng = a[0] * g"
    )
    assert "may be whole or a float" in both(method_with(step)).obstacle


def test_a_method_is_compiled_once_the_number_is_made_a_float():
    step = "c = 1 if self.t % 2 else 1.0\na = np.full(3, float(c))\na[0] = 0.5\ng = c * a[0] * g"
    assert both(method_with(step)).path == "as_written"


COMPILE = {
    "mask": "out = abs(w) > 0.05\nif out.any():\n    w[out] = 0.05 * np.sign(w[out])",
    "late indices": "some = np.array([1, 2])\nif self.t > 100:\n    w[some] -= lr * g[some]",
    "changed in a call": "self.m = 0.9 * self.m + self.push(g)\ng = self.m",
    "choice": "g = problem.gradient(w, self.rng.choice(problem.n, 5, replace=False))",
    "axis": "rows = np.zeros((2, problem.d))\nrows[0] = g\ng = rows.mean(axis=0)",
    "sum of a list": "g = sum([problem.gradient(w, j) for j in order[:2]])",
    "out": "np.multiply(g, 0.5, out=self.m)\ng = self.m",
    "f-string": "if lr > 9:\n    raise ValueError(f'{lr:.2f} is too large for {self!r}')",
    "of length n": "g = g * ROW_WEIGHTS[i] / (problem.n * self.chances[i])",
    "window": "old = [g, w, g]\nfor _ in range(9):\n    old.append(old.pop(0) / 2)\ng = sum(old)",
    "overlap": "g[1:] += g[:-1]",
}


@pytest.mark.parametrize("name", COMPILE)
@pytest.mark.slow
def test_these_compile_and_agree(name):
    result = both(method_with(COMPILE[name]))
    assert result.path == "as_written", result.obstacle


def test_a_dict_of_state_and_views_that_share_memory():
    start = "self.s = {'k': 0, 'v': np.zeros(problem.d)}; self.head = self.s['v'][:3]"
    step = "self.s['k'] += 0.5\nself.s['v'] += g\nself.head *= 0.5\nself.s['new'] = 0.01\n"
    result = both(method_with(step + "g = g + self.s['new'] * self.s['v'] / self.s['k']", start))
    assert result.path == "as_written", result.obstacle


def test_a_function_on_the_instance_beats_the_method():
    result = both(method_with("g = self.decay(self.t) * g", "self.decay = lambda t: 1 / t"))
    assert result.path == "as_written", result.obstacle


def test_a_cap_between_super_and_its_use():
    class Capped(methods.Svrg):
        def epoch(self, problem, w, order, lr):
            parent = super()
            if lr > 0.5:
                lr = 0.5
            return parent.epoch(problem, w, order, lr)

    assert both(Capped(), lr=4, arithmetic="literal").path == "as_written"


@pytest.mark.parametrize(
    ("step", "start", "words"),
    [
        ("self.beta *= 0.9; g = g / min(problem.n, int(1 / self.beta))", "pass", "2\\^53"),
        ("g = g * np.median(g)", "pass", "np.median is not compiled. The manual lists"),
        ("g = g + np.random.rand() * 0", "pass", "np.random.rand .* Draw from self.rng"),
        ("g = sum(x for x in (g, g))", "pass", "generator .* Use a list"),
        (
            "g = g.sum(keepdims=True)",
            "pass",
            r"\.sum\(\) is not compiled for \(vector, keepdims=bool",
        ),
        ("g = g + self.f", "self.f = np.zeros(10, np.float32)", "array of float32. Keep"),
        ("self.seen[i] = g", "self.seen = {0: w}", "keys that are not text. Use an array"),
        ("self.a.append(1.0)", "self.a = self.b = [0.0]; self.b.append(1.0)", None),
        ("self.a.append(1.0); g = g / len(self.b)", "self.a = self.b = [0.0]", "shared"),
        ("ROW_WEIGHTS[i] = ROW_WEIGHTS[i]", "pass", "outside the method is changed"),
        ("self.v = self.v + g", "self.v = 0", r"both int and vector. Start it as np.zeros"),
        ("self.pairs = zip(g, w)", "pass", "self.pairs cannot be given this value"),
        ("if lr > 9: return zip(g, g)", "pass", r"Put list\(\) round"),
        ("g = g * len(f'{lr:.3f}')", "pass", "an f-string cannot be compiled"),
    ],
)
def test_an_obstacle_names_the_line_the_construct_and_a_way_out(step, start, words):
    result = both(method_with(step, start))
    if words is None:
        assert result.path == "as_written"
    else:
        assert result.path == "numpy"
        assert re.match(f"mine.py, line {STEP_LINE}: .*{words}", result.obstacle), result.obstacle


def test_two_attributes_that_come_to_hold_one_list_are_left_to_numpy():
    step = "if self.t == 1:\n    self.a = self.b\nself.a.append(1.0)\ng = g / len(self.b)"
    result = both(method_with(step, "self.a, self.b = [0.0], [0.0]"))
    assert "two attributes hold one list" in result.obstacle


def test_a_whole_number_that_min_gives_late_is_not_compiled():
    step = "c = np.full(10, min(1.5, 2 - self.t % 150 // 100))\nc[1] = 0.5\ng = c * g"
    assert "may be whole or a float" in both(method_with(step)).obstacle


def test_a_variable_that_is_read_before_it_is_set_raises():
    with pytest.raises(UnboundLocalError):
        step = "if self.t == 1:\n    scale = 0.5\nif self.t % 150 == 140:\n    g = g * (1 + scale)"
        solve(PROBLEM, method_with(step), lr=0.05, epochs=4)


@pytest.mark.parametrize(("when", "found_in"), [("True", 1), ("self.t == 400", 3)])
def test_an_audit_finds_a_fault_and_no_epoch_is_reported_twice(
    when, found_in, faulty_tanh, capsys, warned
):
    method = method_with(f"if {when}:\n    g = np.tanh(g)", "print('start')")
    seen = []
    result = solve(PROBLEM, method, lr=0.05, epochs=4, on_epoch=lambda k, w: seen.append(k))
    printed = capsys.readouterr().out
    plain = solve(PROBLEM, method, lr=0.05, epochs=4, compiled=False)
    assert printed == 2 * "start\n" and seen == [1, 2, 3, 4] and "begun again" in warned()
    assert result.path == "numpy" and np.array_equal(result.weights, plain.weights)
    for name in ("epoch", "grad_evals", "loss"):
        assert list(result.history[name]) == list(plain.history[name])
    assert f"audit in epoch {found_in} failed" in result.audit["mismatch"]
    assert str(STEP_LINE + 1) in result.obstacle.partition("Lines in doubt")[2]


def test_a_line_that_no_stretch_reaches_costs_one_whole_epoch():
    audit = both(method_with("if self.t % 150 == 140 and self.t > 200:\n    g = 2 * g")).audit
    assert audit["whole_epochs"] == [1, 2] and audit["stretches"] == 4
    assert STEP_LINE + 1 in audit["lines_audited"]["mine.py"]
    audit = both(method_with("if self.t < 0:\n    g = 2 * g")).audit
    assert audit["whole_epochs"] == [] and audit["lines_not_audited"] == {
        "mine.py": [STEP_LINE + 1]
    }


@pytest.mark.parametrize(
    "step", ["g = g + 0 * order[100]", "k = 0\nwhile k < 2:\n    k += len(order) // 100"]
)
def test_a_method_that_needs_a_whole_order_is_audited_on_one(step):
    result = both(method_with(step))
    assert result.path == "as_written" and result.audit["whole_epochs"] == [1]


def test_rounding_at_an_unstable_step_is_no_mismatch():
    method = method_with("g = g * (1 + 1e-3 * np.tanh(g.sum()))")
    problem = Logistic(*(lambda X, y: (30 * X, y))(*small_data(n=150, density=1)))
    result = solve(problem, method, lr=3.0, epochs=6, optimum=False)
    assert result.path == "as_written", result.obstacle


def test_an_audit_leaves_the_draws_the_counts_and_the_clock_alone():
    method = method_with("g = g + 1e-3 * self.rng.random()")
    both(method)
    slow = mock.patch("shufflevr.jit.compiler.audit.compare", side_effect=_slow_compare)
    with slow:
        assert solve(PROBLEM, method, lr=0.05, epochs=1).history["seconds"][-1] < 0.5


def _slow_compare(*arguments):
    import time

    from shufflevr.jit.compiler.comparison import compare

    time.sleep(0.6)
    return compare(*arguments)


def test_a_callback_is_called_once_an_epoch():
    class Logs(methods.Sgd):
        def __init__(self, log):
            self.log = log

        def epoch(self, problem, w, order, lr):
            self.log(lr)
            return super().epoch(problem, w, order, lr)

    values = []
    result = solve(PROBLEM, Logs(values.append), lr=0.1, epochs=4, arithmetic="literal")
    assert "self.log" in result.obstacle
    assert len(values) == 4


def test_code_that_is_edited_in_place_is_compiled_again():
    """This is what IPython's autoreload does to a function."""
    old, new = (method_with(f"if self.t > 600:\n    g = {factor} * g") for factor in (1.0, 0.1))
    before = both(old, epochs=6)
    type(old).epoch.__code__ = type(new).epoch.__code__
    after = both(old, epochs=6)
    assert after.path == "as_written" and relative_error(after.weights, before.weights) > 1e-3


@pytest.mark.slow
def test_a_replaced_function_of_a_built_in_method_is_not_sent_to_its_kernel(monkeypatch):
    expected = solve(PROBLEM, "sgd", lr=0.05, epochs=2).weights
    method = methods.Svrg()
    method.epoch = methods.Sgd().epoch
    assert relative_error(solve(PROBLEM, method, lr=0.05, epochs=2).weights, expected) < 1e-12
    monkeypatch.setattr(methods.Sarah, "first_estimate", lambda self, problem, w, order: 0 * w)
    assert not solve(PROBLEM, "rr_sarah", lr=0.05, epochs=2).weights.any()


PATHS = [{}, {"arithmetic": "literal"}, {"arithmetic": "ideal"}, {"compiled": False}]


@pytest.mark.parametrize("keys", PATHS, ids=str)
@pytest.mark.slow
def test_a_new_penalty_applies_whole(keys):
    edited, built = Logistic(*small_data(n=150)), Logistic(*small_data(n=150), lam=0.1)
    edited.optimum()
    edited.lam = 0.1
    ours, theirs = (solve(p, "rr_svrg", lr="0.1/L", epochs=3, **keys) for p in (edited, built))
    assert np.array_equal(ours.weights, theirs.weights) and edited.mu == 0.1
    assert ours.optimal_loss == theirs.optimal_loss


@pytest.mark.parametrize("method", ["rr_svrg", method_with("pass")], ids=["kernel", "own"])
def test_a_penalty_that_changes_during_a_run_applies_from_then_on(method):
    X, y = small_data(n=150)
    problem, keys = Logistic(X, y), {"lr": 0.05, "sampler": "cyclic"}
    result = solve(
        problem, method, epochs=2, on_epoch=lambda *_: setattr(problem, "lam", 0.5), **keys
    )
    first = solve(Logistic(X, y), method, epochs=1, **keys)
    second = solve(Logistic(X, y, 0.5), method, epochs=1, init=first.weights, **keys)
    assert relative_error(result.weights, second.weights) < 1e-12
    assert result.history["loss"][-1] == pytest.approx(second.history["loss"][-1], rel=1e-12)


def test_other_edits_to_a_problem_apply_or_are_refused():
    X, y = small_data()
    problem = LeastSquares(X, y)
    best, twin = problem.optimum().loss, copy.copy(problem)
    y *= 2
    assert problem.loss(problem.optimum().weights) == best
    twin.prox = lambda w, lr: 0 * w
    assert not solve(twin, "piag", lr=0.1, epochs=1).weights.any()
    with pytest.raises(InputError, match="Build a new problem"):
        problem.n = 5
    classes = Multinomial(X, y > 0)
    classes.l1 = 100
    assert not solve(classes, "gd", lr=0.1, epochs=1, compiled=False).weights.any()


@pytest.mark.slow
def test_result_json_says_what_was_audited(shell, no_figures):
    write_method(shell.folder, "audited", "class Mine(shufflevr.methods.Svrg): pass")
    shell.ok(
        "--config-dir=.", "algo=audited", "arithmetic=literal", "lr=0.1", "epochs=2", UNTRACKED
    )
    audit = json.loads((shell.last_run().folder / "result.json").read_text())["audit"]
    assert audit["stretches"] == 2 and audit["lines_audited"]["svrg.py"] and not audit["mismatch"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_epochs(seed):
    assert random_epochs.judge(seed)[0] != "wrong"


@pytest.mark.slow
def test_more_random_epochs():
    verdicts = [random_epochs.judge(seed)[0] for seed in range(4, 34)]
    assert "wrong" not in verdicts and verdicts.count("compiled") > 20


@pytest.mark.slow
def test_random_subclasses():
    verdicts = [random_subclasses.judge(seed) for seed in range(20)]
    assert "wrong" not in verdicts and {"kernel", "as_written", "numpy"} <= set(verdicts)


@pytest.mark.slow
@pytest.mark.parametrize("kind", student_methods.ALL, ids=lambda kind: kind.__name__)
def test_methods_of_the_literature(kind):
    result = both(kind(), init=0.1)
    assert (result.path == "numpy") == (kind in student_methods.FALL_BACK), result.obstacle
