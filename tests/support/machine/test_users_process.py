"""Once a call has returned, the process is as the user left it."""

import subprocess
import sys
import warnings

import pytest

from shufflevr.support.machine.threads import ignoring_warnings

SCRIPT = """
import logging, multiprocessing, os, signal, sys, threading, warnings
import matplotlib, numba, numpy as np, threadpoolctl
import pandas, scipy.optimize, scipy.stats, sklearn.linear_model  # importing adds warning filters
from numba.core import event

def state():
    return {
        "handlers": [signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM)],
        "listeners": {kind: [*found] for kind, found in event._registered.items() if found},
        "environment": dict(os.environ), "path": [*sys.path], "folder": os.getcwd(),
        "trace": sys.gettrace(), "threads": threading.enumerate(), "filters": [*warnings.filters],
        "errors": np.geterr(), "random": np.random.get_state()[1].tolist(),
        "style": {k: matplotlib.rcParams[k] for k in matplotlib.rcParams if k != "backend"},
        "logging": (logging.root.level, [*logging.root.handlers]),
        "cache": numba.config.CACHE_DIR, "start": multiprocessing.get_start_method(True),
        "pools": [pool["num_threads"] for pool in threadpoolctl.threadpool_info()],
    }

before = state()
import shufflevr

class Mine(shufflevr.methods.Sgd):
    def epoch(self, problem, w, order, lr):
        return super().epoch(problem, w, order, lr / 2)

problem = shufflevr.Logistic(np.eye(4), [1, -1, 1, 1])
shufflevr.solve(problem, "rr_svrg", lr=1.0, progress=True)
shufflevr.compare(problem, [Mine(), "lbfgs"], lr=[1.0], seeds=1, epochs=2).plot("figure.png")
after = state()
print({name: (before[name], after[name]) for name in before if before[name] != after[name]})
"""


@pytest.mark.slow
def test_the_api_leaves_nothing_behind(tmp_path):
    command = [sys.executable, "-c", SCRIPT]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "{}\n", done.stderr


def test_blocks_that_overlap_as_in_two_threads_restore_the_setting():
    before, first, second = [*warnings.filters], ignoring_warnings(), ignoring_warnings()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert warnings.filters != before
    second.__exit__(None, None, None)
    assert warnings.filters == before
