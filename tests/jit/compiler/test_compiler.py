"""Methods as users write them give the interpreter's answer, or its error."""

import ctypes
import math
import signal
import traceback

import numba
import numpy as np
import pytest
from helpers import (
    ROOT,
    UNTRACKED,
    finish,
    relative_error,
    sends_signals,
    small_data,
    wait_for,
    write_method,
)
from numba.core.caching import NullCache
from scipy import linalg

from shufflevr import InputError, Logistic, Method, methods, solve
from shufflevr.jit.kernels.jit import at_first_compilation, kernel
from shufflevr.runs.on_disk import read_run

PROBLEM = Logistic(*small_data(n=30, density=1))
DAMPING = 0.5
CALLS = []


def clipped(g, most=0.1):
    return g * min(1.0, most / np.sqrt(g @ g))


class InPlace(Method):
    def start(self, problem, w, lr):
        self.table = np.zeros((problem.n, problem.d))

    def epoch(self, problem, w, order, lr):
        for i in order:
            g = problem.gradient(w, i)
            g -= 0.5 * self.table[i]
            self.table[i] = g
            g *= lr
            w[:] = w - g
        return w


class IntegerBecomesFloat(Method):
    def start(self, problem, w, lr):
        self.t, self.late, self.steps = 0, 1, 0

    def epoch(self, problem, w, order, lr):
        for i in order:
            self.t += 0.5
            self.steps += 1
            if self.steps == 70:
                self.late = 0.25
            w = w - self.late * lr / (1 + self.t) * problem.gradient(w, i)
        return w


class StateSetInEpoch(Method):
    previous = None

    def epoch(self, problem, w, order, lr):
        if not hasattr(self, "velocity"):
            self.velocity = np.zeros_like(w)
        if self.previous is not None:
            w = w + 0.1 * (w - self.previous) - lr * problem.gradient(self.previous, order[0])
        self.previous = w
        for i in order:
            self.velocity = 0.5 * self.velocity + problem.gradient(w, i)
            w = w - lr * self.velocity
        return w


class Lists(Method):
    def __init__(self):
        self.betas, self.norms = [0.9, 0.1], []

    def epoch(self, problem, w, order, lr):
        gradients = [problem.gradient(w, i) for i in order[:5]]
        for g in gradients:
            w = w - lr * self.betas[len(self.norms) % 2] * g
        self.norms.append(np.sum(w * w))
        return w - lr * problem.gradient(w, [0, 2, 3])


class Helpers(methods.Svrg):
    mode, limit = "clip", None

    @property
    def share(self):
        return DAMPING

    @staticmethod
    def mix(a, b, share):
        return share * a + (1 - share) * b

    def step(self, problem, w, rows, scale=1.0):
        g = problem.gradient(w, rows=rows)
        if self.limit is not None:
            g = g / self.limit
        return scale * (clipped(g) if self.mode == "clip" else g)

    def epoch(self, problem, w, order, lr):
        ours = super().epoch(problem, w, order, lr)
        theirs = methods.Sgd.epoch(self, problem, w, order[::-1], lr)
        for k, i in enumerate(order[:4], start=1):
            ours = ours - self.step(problem, ours, order[k : k + 3], scale=lr / (i + k))
        return self.mix(ours, theirs, self.share)


class Random(Method):
    proximal = True

    def epoch(self, problem, w, order, lr):
        for _ in range(len(order)):
            i = self.rng.choice(problem.n) if self.rng.random() < 0.5 else self.rng.integers(5)
            w = problem.prox(w - lr * problem.gradient(w, i) / problem.L, lr)
        return w * math.exp(-1e-3 * problem.loss(w))


class Prints(methods.GradientDescent):
    def epoch(self, problem, w, order, lr):
        print("epoch")  # here
        return super().epoch(problem, w, order, lr)


class GlobalRandom(Method):
    def epoch(self, problem, w, order, lr):
        return w - lr * problem.gradient(w, np.random.randint(problem.n))  # noqa: NPY002 # here


class CallsSciPy(Method):
    def epoch(self, problem, w, order, lr):
        return w - lr * linalg.solve(2 * np.eye(problem.d), problem.gradient(w))  # here


class KeepsAGlobalLog(methods.GradientDescent):
    def epoch(self, problem, w, order, lr):
        CALLS.append(lr)  # here
        return super().epoch(problem, w, order, lr)


class ScalarBecomesVector(Method):
    def start(self, problem, w, lr):
        self.v = 0

    def epoch(self, problem, w, order, lr):
        self.v = 0.5 * self.v + problem.gradient(w)  # here
        return w - lr * self.v


class UnsupportedCall(Method):
    def helper(self, w):
        return np.clip(w, -1, 1).round(decimals=12).tolist()  # here

    def epoch(self, problem, w, order, lr):
        return np.array(self.helper(w - lr * problem.gradient(w)))


class ChangesAnOperand(Method):
    def start(self, problem, w, lr):
        self.v = np.ones(problem.d)

    def bump(self):
        self.v += 1.0
        return self.v.copy()

    def epoch(self, problem, w, order, lr):
        return w - 1e-3 * (2 * self.v + self.bump())  # v is doubled before the bump


class OutgrowsAnInteger(Method):
    def start(self, problem, w, lr):
        self.big = 1

    def epoch(self, problem, w, order, lr):
        for i in order:
            self.big *= 2  # here
            w = w - lr * problem.gradient(w, i) * (1 + 1 / math.log(2.0 * self.big))
        return w


def in_a_notebook():
    scope = {"__name__": "__main__"}
    exec((ROOT / "examples/heavy_ball.py").read_text(), scope)
    return scope["HeavyBallSvrg"]()


def both(method, **options):
    results = []
    for compiled in (True, False):
        np.random.seed(0)  # noqa: NPY002
        results.append(solve(PROBLEM, method, lr=0.05, epochs=4, compiled=compiled, **options))
    ours, plain = results
    assert relative_error(ours.weights, plain.weights) < 1e-12
    assert list(ours.history["grad_evals"]) == list(plain.history["grad_evals"])
    return ours


@pytest.mark.parametrize(
    "make",
    [
        InPlace,
        IntegerBecomesFloat,
        StateSetInEpoch,
        Lists,
        Helpers,
        Random,
        ChangesAnOperand,
        in_a_notebook,
    ],
)
@pytest.mark.slow
def test_a_supported_method_is_jit_compiled(make):
    result = both(make(), arithmetic="literal")  # or a subclass would get its parent's kernel
    assert result.path == "as_written", result.obstacle


def test_a_users_loop_gets_batches_unchanged():
    assert both(in_a_notebook(), batch=7, m=20).path == "as_written"


@pytest.mark.parametrize(
    "kind",
    [
        *(Prints, GlobalRandom, CallsSciPy, KeepsAGlobalLog, ScalarBecomesVector),
        *(UnsupportedCall, OutgrowsAnInteger),
    ],
)
def test_an_unsupported_method_runs_in_numpy_and_names_the_line(kind, capsys, warned):
    CALLS.clear()
    result = both(kind())
    solve(PROBLEM, kind(), lr=0.05, epochs=4)
    printed = capsys.readouterr().out
    assert result.path == "numpy" and warned().count(result.obstacle) == 2
    file, line = result.obstacle.partition(": ")[0].split(", line ")
    with open(file) as source:  # noqa: PTH123
        assert source.readlines()[int(line) - 1].endswith("# here\n")
    assert len(CALLS) + printed.count("epoch") in (0, 12)  # no audit repeats an effect


def test_a_global_is_not_frozen(monkeypatch):
    before = both(Helpers())
    monkeypatch.setitem(globals(), "DAMPING", 0.9)
    assert not np.array_equal(both(Helpers()).weights, before.weights)

    def change(epoch, w):
        globals()["DAMPING"] = 0.9 if epoch == 4 else 1 / epoch

    both(Helpers(), on_epoch=change)


class GoesWrongLate(Method):
    def __init__(self, how):
        self.how, self.epochs = how, 0

    def epoch(self, problem, w, order, lr):
        self.epochs += 1
        late = self.epochs // 5
        if self.how == 0:
            w[problem.d - 1 + late] = 0.0
        elif self.how == 1:
            w = w - lr * problem.gradient(w, problem.n - 1 + late)
        elif self.how == 2:
            lr = lr / (1 - late)
        elif self.how == 3:
            lr = lr * math.sqrt(0.5 - late)
        else:
            w = w + w[: problem.d - late]
        return w


@pytest.mark.parametrize(
    ("how", "error", "text"),
    [
        (0, IndexError, "w[problem.d"),
        (1, IndexError, "problem.n - 1"),
        (2, ZeroDivisionError, "lr / (1"),
        (3, ValueError, "math.sqrt"),
        (4, ValueError, "w + w["),
    ],
)
def test_an_error_is_raised_at_the_users_line(how, error, text):
    assert solve(PROBLEM, GoesWrongLate(how), lr=0.1, epochs=4).path == "as_written"
    with pytest.raises(error) as caught:
        solve(PROBLEM, GoesWrongLate(how), lr=0.1, epochs=6)
    frames = [f for f in traceback.extract_tb(caught.tb) if f.filename == __file__]
    assert text in frames[-1].line


def test_a_missing_return_is_named():
    class Forgetful(Method):
        def epoch(self, problem, w, order, lr):
            w -= lr * problem.gradient(w)

    with pytest.raises(InputError, match=r"Forgetful\.epoch must return"):
        solve(PROBLEM, Forgetful(), lr=0.1)


def test_a_label_or_a_name_sets_the_legend(shell):
    (shell.folder / "algo").mkdir()
    (shell.folder / "labelled.py").write_text(
        "import shufflevr\nclass Mine(shufflevr.methods.Sgd):\n    label = 'My method'\n"
    )
    for name, text in (("bare", ""), ("named", "name: Ours\n")):
        (shell.folder / f"algo/{name}.yaml").write_text(f"_target_: labelled.Mine\n{text}")
    for keys, label in (("algo=bare", "My method"), ("algo=named sampler=iid", "Ours (iid)")):
        output = shell.ok("--config-dir", ".", *keys.split(), "lr=0.1", "epochs=1", UNTRACKED)
        assert f"{label}, exact mode, m = 1,797, compiled kernel" in output
        assert shell.last_run().record.path == "kernel"


ENDLESS = """
import threading, time
import numpy as np

def tell_when_under_way(turns):
    while turns[0] < 1e6:  # far more than an audit's stretch takes
        time.sleep(0.05)
    open("under_way", "w").close()

class Mine(shufflevr.Method):
    def start(self, problem, w, lr):
        self.turns = np.zeros(1)
        threading.Thread(target=tell_when_under_way, args=[self.turns], daemon=True).start()

    def epoch(self, problem, w, order, lr):
        while problem.n > 100:
            w = w - lr * problem.gradient(w, 0)
            self.turns[0] += 1
        return w
"""


@pytest.mark.slow
@sends_signals
def test_ctrl_c_ends_a_long_compiled_epoch(shell):
    write_method(shell.folder, "endless", ENDLESS)
    process = shell.start("--config-dir=.", "algo=endless", "lr=0.01", UNTRACKED)
    wait_for((shell.folder / "under_way").exists)
    process.send_signal(signal.SIGINT)
    process.wait(30)
    assert "compiled as written" in finish(process, 130)
    assert read_run(*shell.results()).status == "interrupted"


def test_ctrl_c_in_a_callback_of_the_compiler_is_not_lost():
    class NotCompiledYet(Method):
        def epoch(self, problem, w, order, lr):
            return w - lr * problem.gradient(w)

    as_llvm_calls_it = ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))
    with at_first_compilation(as_llvm_calls_it), pytest.raises(KeyboardInterrupt):
        solve(PROBLEM, NotCompiledYet(), lr=0.1, epochs=2)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert solve(PROBLEM, NotCompiledYet(), lr=0.1, epochs=2).path == "as_written"


def test_ctrl_c_waits_for_our_kernels_and_not_for_the_users_own():
    def handler_while_compiling(function):
        seen = []
        with at_first_compilation(lambda: seen.append(signal.getsignal(signal.SIGINT))):
            function(1.0)
        return seen[0]

    solve(PROBLEM, "sgd", lr=0.1, epochs=1)
    ours = kernel(lambda x: x + 1)
    ours._cache = NullCache()
    assert handler_while_compiling(ours) is not signal.default_int_handler
    assert handler_while_compiling(numba.njit(lambda x: x + 1)) is signal.default_int_handler
