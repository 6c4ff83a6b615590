"""Compile on two cores. Numba compiles one kernel at a time in each process.

While a first run compiles its gradient and its metrics, a second process compiles what comes after
them, by taking epochs that it throws away. That leaves those kernels in the cache.
"""

import json
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import psutil

from shufflevr.cli.config.job_builder import JobBuilder
from shufflevr.cli.config.schema import RunConfig
from shufflevr.engine import loop
from shufflevr.engine.backends.base import Backend
from shufflevr.engine.backends.kernel_selection import kernel_backend
from shufflevr.engine.plan import Plan
from shufflevr.engine.rounding.reference_runs import exact_backend, literal_backend
from shufflevr.engine.stepper import Stepper
from shufflevr.jit.kernels.jit import at_first_compilation
from shufflevr.runs.recorder import Recorder
from shufflevr.support.overrides import is_package_name

_MOST_ENTRIES = 10**8  # on more data the spare epoch would cost more than it saves
_ONE_EPOCH = {"epochs": 1, "max_passes": None, "download": False}


def _is_worth_it(config: RunConfig, plan: Plan) -> bool:
    targets = config.algo.target, config.problem.target
    if config.own_parts() or not all(is_package_name(target) for target in targets):
        return False  # a user's code must not run twice
    is_small = plan.problem.n * plan.problem.d <= _MOST_ENTRIES
    has_a_spare_core = (psutil.cpu_count() or 1) > 1
    return is_small and has_a_spare_core and bool(_later_backends(plan))


def _later_backends(plan: Plan) -> list[Backend]:
    """A step size that was typed may need the check of rounding, and lr=auto avoids that."""
    if plan.is_solver or (backend := kernel_backend(plan)) is None:
        return []
    if plan.lr == "auto":
        return [backend]
    is_checked = plan.method.unstable_band and backend.name == "kernel" and plan.lr != "theory"
    return [literal_backend(plan), exact_backend(plan)] if is_checked else []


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
    plan = replace(job.plan, lr=1e-9)
    for backend in _later_backends(job.plan):
        stepper: Any = Stepper(plan, backend, [1e-9])
        stepper.oracle.batch_gradient = lambda w, _: 0 * w  # the first process compiles this
        stepper.advance()
    if job.plan.lr == "auto":
        # The recorder shares the optimum through the cache. It writes a folder only in `execute`.
        loop.run([plan], Recorder({Path(): job}, builder.searches))


if __name__ == "__main__":
    _precompile(RunConfig.model_validate_json(sys.argv[1]))
