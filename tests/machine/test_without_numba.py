"""Whatever is wrong with Numba, the same numbers come from NumPy, with one warning."""

import json
import signal
import subprocess
import sys

import everything
import numpy as np
import pytest
from helpers import ROOT, SERIAL, UNTRACKED, small_data

from shufflevr import LeastSquares, LinearModel, Logistic, Multinomial
from shufflevr.kernels import numba_names
from shufflevr.problems import passes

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
DATA = "import numpy as np, shufflevr; P = shufflevr.Logistic(np.eye(4), [1, -1, 1, 1])"


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def python(folder, *arguments):
    done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout, [line for line in done.stderr.splitlines() if "Numba" in line]


@pytest.fixture(scope="module")
def expected():
    return everything.numbers(compiled=False)


@pytest.mark.parametrize(
    ("damage", "cause", "paths"),
    [
        (NOT_INSTALLED, "import of llvmlite halted", {"numpy"}),
        slow(SWITCHED_OFF, "NUMBA_DISABLE_JIT", {"numpy"}),
        slow(NO_LOWER_CAST, "lower_cast", {"numpy"}),
        slow(NO_EMPTY_ARRAY, "_empty_nd_impl", {"numpy", "kernel"}),
        slow(FAILS_TO_EMIT, "Numba does not work here", {"numpy"}),
        slow("import numba; del numba.types.Type", "'Type'", {"numpy"}),
        slow("import numba; del numba.cfunc", "'cfunc'", {"numpy", "kernel"}),
    ],
    ids=["absent", "off", "kernels' name", "compiler's name", "emitting", "on import", "late"],
)
def test_every_method_and_problem_runs(damage, cause, paths, expected, tmp_path):
    output, (warning,) = python(tmp_path, everything.__file__, damage)
    found = json.loads(output)
    assert cause in warning and "runs in plain NumPy" in warning
    assert {run["path"] for run in found.values()} == paths
    for name, run in expected.items():
        assert found[name]["values"] == pytest.approx(run["values"], rel=1e-7, abs=1e-13), name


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

    monkeypatch.setattr(numba_names, "_failure", "Numba is switched off")
    with pytest.raises(InputError, match="has no plain form, and Numba is switched off"):
        solve(Logistic(*small_data()), lr=0.1, arithmetic="ideal")


@pytest.mark.slow
def test_a_bundle_whose_kernel_fails_to_compile_runs_in_turn(tmp_path):
    study = (
        "s = shufflevr.compare(P, ['rr_svrg', 'sgd'], lr=[0.3, 0.2, 0.1], seeds=2, epochs=2);"
        "print(s.runs.grad_norm_sq.tolist())"
    )
    # The passes compile, and so the study is planned in bundles.
    damage = (
        "import os; os.environ['SHUFFLEVR_CACHE'] = os.getcwd(); import llvmlite.ir as ir;"
        "del ir.IRBuilder.shuffle_vector"
    )
    expected, _ = python(tmp_path, "-c", f"{DATA}; {study}")
    found, (warning,) = python(tmp_path, "-c", f"{damage}; {DATA}; {study}")
    assert json.loads(found) == pytest.approx(json.loads(expected)) and "plain NumPy" in warning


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
    assert naming == {"kernels/numba_names.py", "compiler/numba_internals.py"}
