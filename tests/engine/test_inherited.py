"""A subclass gets its parent's kernel wherever that gives the plain iterates, and pays off."""

import copy
import functools
import sys
import tracemalloc

import numba
import numpy as np
import pytest
from helpers import relative_error, small_data
from scipy import sparse

from shufflevr import InputError, Logistic, methods, solve

X, y = small_data(n=600)
P, WITH_L1 = Logistic(X, y), Logistic(X, y, l1=1e-3)
PARENTS = [methods.Sgd, methods.Svrg, methods.Sarah, methods.AdjustedSarah]


def checked(method, problem=P, **keys):
    keys = {"lr": 0.004, "epochs": 3, "init": 0.5, "optimum": False} | keys
    fast, plain = (solve(problem, method, compiled=c, **keys) for c in (True, False))
    assert relative_error(fast.weights, plain.weights) < 1e-12
    assert list(fast.history["grad_evals"]) == list(plain.history["grad_evals"])
    return fast


@pytest.mark.parametrize("parent", PARENTS)
def test_a_call_of_the_parents_epoch_takes_its_kernel_and_compiles_nothing(parent):
    class Momentum(parent):
        def start(self, problem, w, lr):
            self.previous = w

        def epoch(self, problem, w, order, lr):
            ahead, self.previous = w + 0.3 * (w - self.previous), w
            return super().epoch(problem, ahead, list(order[::-2]), lr=lr / 2)

    class Watched(parent):
        def diagnostics(self, problem, w):
            return {"first": w[1]}

    solve(P, parent(), lr=0.004, epochs=1, optimum=False)
    with numba.core.event.install_recorder("numba:compile") as compiled:
        results = [checked(Momentum()), checked(Watched())]
    assert not compiled.buffer
    assert [(each.path, each.audit) for each in results] == [("kernel", None)] * 2
    assert type(results[0].method) is Momentum and "first" in results[1].history


@pytest.mark.parametrize("parent", PARENTS)
def test_the_prox_is_taken_once_by_whoever_takes_it(parent, recwarn):
    class Leaves(parent):
        proximal = True

    class Takes(Leaves):
        parent_takes_prox = False

        def epoch(self, problem, w, order, lr):
            return problem.prox(super().epoch(problem, w, order, lr), lr)

    for method in [Takes()] if parent is methods.AdjustedSarah else [Takes(), Leaves()]:
        assert checked(method, WITH_L1).path == "kernel"
    assert not [each for each in recwarn if "never called" in str(each.message)]


class Halved:
    def __init__(self, problem):
        self.problem = problem

    def __getattr__(self, name):
        return getattr(self.problem, name)

    def gradient(self, w, rows=None):
        return self.problem.gradient(w, rows) / 2


def patched(problem):
    problem.gradient = lambda w, i=None: w
    return problem


UNSEEN = {
    "proxy": lambda p, w, order, lr: (Halved(p), w, order, lr),
    "copy": lambda p, w, order, lr: (patched(copy.copy(p)), w, order, lr),
    "patch": lambda p, w, order, lr: (patched(p), w, order, lr),
    "patch of the real problem": lambda p, w, order, lr: (
        setattr(p.wrapped_problem, "component_gradient", lambda w, i: w) or p,
        *(w, order, lr),
    ),
    "negative rows": lambda p, w, order, lr: (p, w, order - p.n, lr),
    "batches": lambda p, w, order, lr: (p, w, np.array_split(order, 9), lr),
    "matrix of batches": lambda p, w, order, lr: (p, w, order.reshape(10, -1), lr),
    "step per weight": lambda p, w, order, lr: (p, w, order, lr * np.arange(10)),
    "negative step": lambda p, w, order, lr: (p, w, order, -lr),
    "float32": lambda p, w, order, lr: (p, w.astype(np.float32), order, lr),
}


@pytest.mark.parametrize("change", UNSEEN)
def test_what_the_kernel_would_not_see_keeps_it_out(change):
    class Changed(methods.Svrg):
        def epoch(self, problem, w, order, lr):
            return super().epoch(*UNSEEN[change](problem, w, order[:20], lr))

    assert checked(Changed(), Logistic(X, y)).path == "numpy"


def test_a_row_past_the_end_is_an_error():
    class Beyond(methods.Sgd):
        def epoch(self, problem, w, order, lr):
            problem.n += 1
            return super().epoch(problem, w, np.arange(590, 601), lr)

    with pytest.raises(IndexError):
        solve(P, Beyond(), lr=0.1)


SHARES = np.ones(3)
WEIGHTS = {
    "fixed": lambda self, t, m: ((m + 1) / (m + 1 - t)) ** 0.5,
    "attribute": lambda self, t, m: self.power,
    "array": lambda self, t, m: self.array[t % 3],
    "list": lambda self, t, m: self.list[t % 3],
    "global": lambda self, t, m: SHARES[t % 3],
    "random": lambda self, t, m: self.rng.uniform(0.5, 1.5),
    "vector": lambda self, t, m: np.arange(10) / 9 if t == m else self.rng.random(),
}


@pytest.mark.parametrize("weight", WEIGHTS)
def test_correction_weights_follow_all_that_they_read(weight):
    class Own(methods.AdjustedSarah):
        correction_weight = WEIGHTS[weight]

        def start(self, problem, w, lr):
            self.power, self.array, self.list, SHARES[:] = 1.0, np.ones(3), [1.0] * 3, 1.0

        def epoch(self, problem, w, order, lr):
            w = super().epoch(problem, w, order, lr)
            self.power += 0.5
            self.array[0] = self.list[1] = SHARES[2] = self.power
            return w

    assert checked(Own()).path == ("numpy" if weight == "vector" else "kernel")


class Knob:
    power = 1.0

    def __call__(self):
        return self.power

    def __getitem__(self, _):
        return self.power


def holder():
    pass


@pytest.mark.parametrize(
    "weight",
    [
        lambda self, t, m: self.knob.power,
        lambda self, t, m: self.knob[t],
        lambda self, t, m: holder.power,
    ],
    ids=["of a callable", "an item", "of a function"],
)
def test_correction_weights_follow_what_cannot_be_watched(weight):
    class Own(methods.AdjustedSarah):
        correction_weight = weight

        def start(self, problem, w, lr):
            self.knob, holder.power = Knob(), 1.0

        def epoch(self, problem, w, order, lr):
            self.knob.power = holder.power = holder.power / 2
            return super().epoch(problem, w, order, lr)

    assert checked(Own()).path == "kernel"


def test_weights_that_write_to_an_array_are_asked_every_time():
    class Scratch(methods.AdjustedSarah):
        def start(self, problem, w, lr):
            self.share = np.ones(1)

        def correction_weight(self, t, m):
            self.share[0] *= 0.999
            return self.share[0]

        def epoch(self, problem, w, order, lr):
            self.share[0] = 1.0
            return super().epoch(problem, w, order, lr) * self.share[0]

    assert checked(Scratch()).path == "kernel"


@pytest.mark.parametrize("parent", PARENTS)
def test_a_step_of_zero_keeps_the_kernel(parent):
    class Watched(parent):
        def diagnostics(self, problem, w):
            return {}

    assert checked(Watched(), schedule=lambda epoch, done: min(epoch, 1)).path == "kernel"


def test_short_first_epochs_do_not_cost_a_growing_run_its_kernel():
    class Halved(methods.Svrg):
        def epoch(self, problem, w, order, lr):
            return super().epoch(problem, w, order, lr / 2)

    wide = Logistic(sparse.eye_array(600, 100_000, format="csr"), y)
    assert checked(Halved(), wide, m=7, growth=8).path == "kernel"


def test_an_l1_term_that_is_set_during_the_run_needs_a_proximal_method():
    problem = Logistic(X, y)
    with pytest.raises(InputError, match="nasg has no proximal step") as refusal:
        solve(problem, "nasg", lr=0.004, on_epoch=lambda *_: setattr(problem, "l1", 0.01))
    assert refusal.value.result.epochs == 1


def test_weights_that_count_their_calls_are_asked_every_time():
    class Counts(methods.AdjustedSarah):
        calls = 0

        def correction_weight(self, t, m):
            self.calls += 1
            return 1.0

    assert checked(Counts()).method.calls == 3 * 600


@pytest.mark.slow
def test_an_own_first_estimate_is_used_once():
    class Sampled(methods.Sarah):
        def first_estimate(self, problem, w, order):
            self.rng.shuffle(order)
            return problem.gradient(w, order[:9]) if w[1] == 0.5 else 0.01

    assert checked(Sampled(), epochs=1).path == "kernel"
    assert checked(Sampled()).path == "numpy"  # a number as v is for the plain loop


def test_logging_changes_no_bit_and_no_tracer():
    class Looks(methods.Svrg):
        def epoch(self, problem, w, order, lr):
            return super().epoch(problem, w, order, lr * problem.loss(0 * w))

    problem, tracer = Logistic(*small_data(n=600, d=40, density=1)), sys.gettrace()
    often, seldom = (solve(problem, Looks(), lr=0.1, epochs=4, log_every=k) for k in (1, 3))
    assert often.weights.tobytes() == seldom.weights.tobytes() and sys.gettrace() is tracer


class Blocks(methods.Sgd):
    def __init__(self, first_short):
        self.first_short = first_short

    def start(self, problem, w, lr):
        self.epochs, self.total = 0, np.zeros(problem.d)

    def epoch(self, problem, w, order, lr):
        self.epochs += 1
        size = 10 if self.epochs >= self.first_short else 300
        for k in range(0, len(order), size):
            w = super().epoch(problem, w, order[k : k + size], lr * self.rng.random())
            self.total += w
        return w + 1e-4 * self.total


@pytest.mark.slow
@pytest.mark.parametrize("first_short", [1, 3])
def test_many_short_calls_are_jit_compiled(first_short):
    result = checked(Blocks(first_short), epochs=4)
    assert result.path == "as_written" and result.audit["stretches"]
    assert checked(Blocks(3)).path == "kernel"  # the path changes only after a slow epoch
    assert checked(Blocks(4), arithmetic="literal").path == "as_written"
    assert checked(Blocks(4), batch=2).path == "as_written"


@pytest.mark.slow
def test_an_epoch_that_cannot_be_compiled_runs_once_and_undisturbed(capsys):
    class Talks(Blocks):
        def epoch(self, problem, w, order, lr):
            print("epoch")
            earlier, self.total = self.total, self.total.copy()
            earlier += 1
            return super().epoch(problem, w, order, lr) + 1e-3 * earlier

    result = checked(Talks(1))
    assert result.path == "numpy" and "print" in result.obstacle
    assert capsys.readouterr().out.count("epoch") == 2 * 3


@pytest.mark.slow
def test_a_users_wrapper_of_our_epoch_is_compiled_with_it():
    class Wrapped(methods.Sgd):
        @functools.wraps(methods.Sgd.epoch)
        def epoch(self, problem, w, order, lr):
            return super().epoch(problem, w, order, lr / 2)

    assert checked(Wrapped()).path == "kernel"
    assert checked(Wrapped(), arithmetic="literal").path == "as_written"


def test_a_debugger_sees_every_line_of_a_subclass():
    class Halved(methods.Svrg):
        def epoch(self, problem, w, order, lr):
            step = lr / 2
            return super().epoch(problem, w, order, step)

    code, lines, earlier = Halved.epoch.__code__, [], sys.gettrace()

    def tracer(frame, event, _):
        if event == "line":
            lines.append(frame.f_lineno - code.co_firstlineno)
        return tracer if frame.f_code is code else None

    sys.settrace(tracer)
    try:
        result = solve(P, Halved(), lr=0.004, epochs=3)
    finally:
        sys.settrace(earlier)
    assert result.path == "kernel" and lines == [1, 2] * 3


def test_no_epoch_copies_what_a_subclass_holds():
    class Holds(methods.Svrg):
        def start(self, problem, w, lr):
            self.large = np.zeros(1 << 21)

        def epoch(self, problem, w, order, lr):
            return super().epoch(problem, w, order, lr)

    solve(P, Holds(), lr=0.004, epochs=1)
    tracemalloc.start()
    try:
        held = solve(P, Holds(), lr=0.004, epochs=3).method.large.nbytes
        assert tracemalloc.get_traced_memory()[1] < 1.5 * held
    finally:
        tracemalloc.stop()


@pytest.mark.slow
def test_a_failed_audit_after_a_fallback_begins_the_run_with_a_new_method(faulty_tanh):
    class Squashed(Blocks):
        def epoch(self, problem, w, order, lr):
            return np.tanh(super().epoch(problem, w, order, lr))

    result = checked(Squashed(1))
    assert result.path == "numpy" and "begun again" in result.obstacle
    assert result.audit["mismatch"] and result.method.epochs == 3


def test_an_l1_term_that_is_set_during_a_literal_run_is_taken():
    def weights(**keys):
        problem = Logistic(X, y)

        def edit(*_):
            problem.l1 = 1e-4

        return solve(problem, "rr_sarah", lr=0.004, epochs=3, on_epoch=edit, **keys).weights

    assert relative_error(weights(arithmetic="literal"), weights(compiled=False)) < 1e-12


def test_nothing_is_compiled_after_an_edit():
    problem = Logistic(X, y)
    keys = {"lr": 0.004, "epochs": 3, "on_epoch": lambda *_: setattr(problem, "lam", 0.1)}
    assert solve(problem, Blocks(1), **keys).path == "kernel"


def test_a_parents_epoch_that_is_called_behind_a_decorator_takes_its_kernel():
    def decorated(inner):
        return lambda self, problem, w, order, lr: inner(self, problem, w, order, lr)

    class Mine(methods.Svrg):
        @decorated
        def epoch(self, problem, w, order, lr):
            return super().epoch(problem, w, order, lr / 2)

    assert checked(Mine()).path == "kernel"
