"""The processes of `compare` are its own, and the end of one loses only its runs."""

import os
import signal
import subprocess
import sys
import time

import joblib
import psutil
import pytest
from helpers import small_data

from shufflevr import Interrupted, Logistic, Method, compare

P = Logistic(*small_data(n=30))
KEYS = {"epochs": 2, "progress": False, "compiled": False}


def acting_at(step, action):
    class Acts(Method):
        def epoch(self, problem, w, order, lr):
            if lr == step:
                action()
            return w - lr * problem.gradient(w)

    return [Acts()]


@pytest.mark.slow
def test_a_worker_that_dies_fails_only_its_run():
    dying = acting_at(0.2, lambda: os._exit(3))
    ends = compare(P, dying, [0.1, 0.2, 0.3, 0.4], 1, n_jobs=2, **KEYS).runs.groupby("lr").last()
    assert list(ends.status) == ["finished", "failed", "finished", "finished"]


@pytest.mark.parametrize("n_jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.skipif(sys.platform == "win32", reason="sends a signal")
def test_ctrl_c_hands_over_the_study_so_far(n_jobs, tmp_path, no_figures):
    caller = os.getpid()
    methods = acting_at(0.4, lambda: (os.kill(caller, signal.SIGINT), time.sleep(30)))
    with pytest.raises(Interrupted) as stop:
        compare(P, methods, [0.1, 0.2, 0.3, 0.4, 0.5], 1, n_jobs=n_jobs, **KEYS)
    steps = set(stop.value.study.runs.lr)
    assert len(steps) >= 2 and 0.4 not in steps
    stop.value.study.save(tmp_path)
    assert "run(s) are missing" in (tmp_path / "report/summary.csv").read_text()


@pytest.mark.slow
def test_the_callers_own_pool_is_left_alone():
    with joblib.Parallel(2, return_as="generator") as pool:
        pending = pool(joblib.delayed(time.sleep)(0.5) for _ in range(6))
        compare(P, ["sgd"], 0.1, 2, n_jobs=2, **KEYS)
        assert list(pending) == [None] * 6
        assert list(pool(joblib.delayed(abs)(-k) for k in range(3))) == [0, 1, 2]


SCRIPT = """
import time, shufflevr

class Waits(shufflevr.Method):
    def epoch(self, problem, w, order, lr):
        print("begun", flush=True)
        time.sleep(600)

problem = shufflevr.from_gradients(lambda w, i: w, 2, 2)
shufflevr.compare(problem, [Waits()], 0.1, 2, n_jobs=2)
"""


@pytest.mark.slow
def test_workers_end_when_their_script_is_killed():
    with subprocess.Popen([sys.executable, "-c", SCRIPT], stdout=subprocess.PIPE) as script:
        assert b"begun" in script.stdout.readline()
        family = psutil.Process(script.pid).children(recursive=True)
        script.kill()
    _, left = psutil.wait_procs(family, timeout=10)
    left = [each for each in left if each.status() != psutil.STATUS_ZOMBIE]
    for each in left:
        each.kill()
    assert len(family) >= 2 and not left
