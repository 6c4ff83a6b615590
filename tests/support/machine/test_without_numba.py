"""A broken Numba gives one line that offers NUMBA_DISABLE_JIT=1, which gives the same numbers."""

import json
import signal
import subprocess
import sys

import everything
import numpy as np
import pytest
from helpers import ROOT, SERIAL, UNTRACKED, small_data

from shufflevr import LeastSquares, LinearModel, Logistic, Multinomial
from shufflevr.problems.linear import passes

SWITCHED_OFF = "import os; os.environ['NUMBA_DISABLE_JIT'] = '1'"
NOT_INSTALLED = "import sys; sys.modules['numba'] = sys.modules['llvmlite'] = None"
NO_LOWER_CAST = "import numba.extending as e; del e.lower_cast"
NO_EMPTY_ARRAY = (
    "import sys, numba; numba.njit(lambda: 0)(); a = numba.np.arrayobj; "
    "moved = sys.modules[a.__name__] = type(a)(a.__name__); "
    "vars(moved).update(vars(a)); del moved._empty_nd_impl"  # Numba itself still finds it
)
# Only compiling shows this one, so the cache must be empty.
FAILS_TO_EMIT = (
    "import os; os.environ['SHUFFLEVR_CACHE'] = os.getcwd(); "
    "from numba.core.base import BaseContext; del BaseContext.make_helper"
)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def python(folder, *arguments):
    done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout, [line for line in done.stderr.splitlines() if "Numba" in line]


@pytest.fixture(scope="module")
def expected():
    return everything.numbers(compiled=False)


def test_every_method_and_problem_runs_when_numba_is_switched_off(expected, tmp_path):
    output, _ = python(tmp_path, everything.__file__, f"{SWITCHED_OFF}; {NOT_INSTALLED}")
    found = json.loads(output)
    assert {run["path"] for run in found.values()} == {"numpy"}
    for name, run in expected.items():
        assert found[name]["values"] == pytest.approx(run["values"], rel=1e-7, abs=1e-13), name


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (NOT_INSTALLED, "import of llvmlite halted"),
        slow(NO_LOWER_CAST, "lower_cast"),
        slow(NO_EMPTY_ARRAY, "_empty_nd_impl"),
        slow(FAILS_TO_EMIT, "Numba does not work here"),
    ],
    ids=["absent", "kernels' name", "compiler's name", "emitting"],
)
def test_a_broken_numba_ends_the_command_with_one_line(damage, cause, shell):
    command = (
        sys.executable,
        "-c",
        f"{damage}; import runpy; runpy.run_path({str(ROOT / 'train.py')!r}, run_name='__main__')",
    )
    output = shell.run("algo=adam", "lr=0.1", UNTRACKED, command=command, status=1)
    (line,) = (line for line in output.splitlines() if line.startswith("Error"))
    assert cause in line and "NUMBA_DISABLE_JIT=1" in line and "Traceback" not in output


def test_ctrl_c_is_not_lost_in_a_loss_that_c_calls():
    class Interpreted(LinearModel):
        def row_loss(self, margin, label):
            return (margin - label) ** 2 / 2

        def row_slope(self, margin, label):
            handlers.append(signal.getsignal(signal.SIGINT))
            return margin - label

    handlers = []
    problem = Interpreted(*small_data())
    handlers.clear()
    problem.gradient(np.zeros(problem.d))
    assert len(handlers) == problem.n and signal.default_int_handler not in handlers
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.slow
def test_reused_runs_do_not_say_that_numba_is_still_off(shell):
    words = ("-m", "lr=0.1", "epochs=1", "hydra.sweep.dir=sweep", SERIAL, UNTRACKED)
    shell.run(*words, env={"NUMBA_DISABLE_JIT": "1"})
    assert "Numba works here now, so force=true" in shell.ok(*words)


@pytest.mark.parametrize("problem", [Logistic, LeastSquares, Multinomial])
def test_the_residual_keeps_its_digits_near_the_optimum(problem, monkeypatch):
    X, y = small_data(40, 5, density=1)
    problem = problem(X, (y > 0) if problem is Multinomial else y)
    best = problem.optimum()
    points = [best.weights + size for size in (1e-10, 1e-4, 1.0)]
    compiled = [problem.residual(w, best) for w in points]
    for name in ("gradient_pass", "sum_excess"):
        monkeypatch.setattr(passes, name, getattr(passes, name).__wrapped__)
    assert [problem.residual(w, best) for w in points] == pytest.approx(compiled, rel=1e-4, abs=0)


def test_ideal_arithmetic_is_refused_with_the_reason(monkeypatch):
    from shufflevr import InputError, solve

    monkeypatch.setattr("shufflevr.engine.backends.kernel_selection.JIT_DISABLED", True)
    with pytest.raises(InputError, match="has no plain form, and Numba is switched off"):
        solve(Logistic(*small_data()), lr=0.1, arithmetic="ideal")


@pytest.mark.slow
@pytest.mark.parametrize("words", [(), ("compiled=false",), ("-m", "lr=0.1,0.01", "seed=0,1")])
def test_the_command_warns_once(shell, words):
    keys = ("dataset=synthetic", "dataset.n=100", "epochs=2", UNTRACKED)
    output = shell.run(*words, *keys, env={"NUMBA_DISABLE_JIT": "1"})
    assert output.count("NUMBA_DISABLE_JIT") == 1
    assert {(r["status"], r["path"]) for r in shell.results().values()} == {("finished", "numpy")}


def test_numbas_internals_are_named_in_two_modules():
    source = ROOT / "src/shufflevr"
    naming = {
        file.relative_to(source).as_posix()
        for file in source.rglob("*.py")
        if any(word in file.read_text("utf-8") for word in ("numba.core", "numba.np"))
    }
    assert naming == {"jit/kernels/numba_names.py", "jit/compiler/numba_internals.py"}
