"""Compile on two cores. Numba compiles one kernel at a time in each process.

While a first run compiles its gradient and its metrics, a second process compiles what comes after
them, by taking epochs that it throws away. That leaves those kernels in the cache.
"""

import json
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import psutil

from shufflevr.cli.config.job_builder import JobBuilder
from shufflevr.cli.config.schema import RunConfig
from shufflevr.engine import loop
from shufflevr.engine.backends.kernel_selection import kernel_backend
from shufflevr.engine.backends.selection import select_backend
from shufflevr.engine.plan import Plan
from shufflevr.engine.stepper import Stepper
from shufflevr.jit.kernels.jit import at_first_compilation
from shufflevr.runs.recorder import Recorder
from shufflevr.support.overrides import is_package_name

_MOST_ENTRIES = 10**8  # on more data the spare epoch would cost more than it saves
_ONE_EPOCH = {"lr": 1e-9, "epochs": 1, "max_passes": None, "download": False}


def _is_worth_it(config: RunConfig, plan: Plan) -> bool:
    targets = config.algo.target, config.problem.target
    if config.own_parts() or not all(is_package_name(target) for target in targets):
        return False  # a user's code must not run twice
    is_small = plan.problem.n * plan.problem.d <= _MOST_ENTRIES
    has_a_spare_core = (psutil.cpu_count() or 1) > 1
    return plan.lr == "auto" and is_small and has_a_spare_core and kernel_backend(plan) is not None


@contextmanager
def precompiling(config: RunConfig, plan: Plan, base: Path) -> Iterator[None]:
    """If the block compiles, compile the run's later kernels in a second process until it ends."""
    with ExitStack() as stack:

        def start() -> None:
            spare = json.dumps(config.saved() | _ONE_EPOCH)
            command, silent = [sys.executable, "-P", "-m", __name__, spare], subprocess.DEVNULL
            process = subprocess.Popen(command, cwd=base, stdout=silent, stderr=silent)
            stack.callback(process.wait)
            stack.callback(process.kill)

        if _is_worth_it(config, plan):
            stack.enter_context(at_first_compilation(start))
        yield


def _precompile(config: RunConfig) -> None:
    builder = JobBuilder(Path.cwd(), [])
    job = builder.prepare(config)
    stepper: Any = Stepper(job.plan, select_backend(job.plan), [job.plan.step() or 0.0])
    stepper.oracle.batch_gradient = lambda w, _: 0 * w  # the first process is compiling this
    stepper.advance()
    # The recorder shares the optimum through the cache. It writes a folder only in `execute`.
    loop.run([job.plan], Recorder({Path(): job}, builder.searches))


if __name__ == "__main__":
    _precompile(RunConfig.model_validate_json(sys.argv[1]))
