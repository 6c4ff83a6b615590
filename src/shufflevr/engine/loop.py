"""The one function that runs plans."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from shufflevr.engine.backends.base import Fallback
from shufflevr.engine.backends.kernel_selection import check_memory
from shufflevr.engine.backends.selection import select_backend
from shufflevr.engine.callbacks import Callbacks, resolve_optimum
from shufflevr.engine.inner import check_inner_memory
from shufflevr.engine.plan import Plan
from shufflevr.engine.result import Interrupted, Result
from shufflevr.engine.run_log import Progress, RunLog
from shufflevr.engine.solver_run import SolverRun
from shufflevr.engine.step_search.search import choose_step
from shufflevr.engine.stepper import Stepper
from shufflevr.jit.kernels.compiling import watching
from shufflevr.problems import Optimum
from shufflevr.support.errors import InputError


def run(plans: Sequence[Plan], callbacks: Callbacks) -> list[Result]:
    """Run one plan, or up to `capacity(plan)` that differ only in their step sizes.

    If a backend cannot be trusted with a run, that run begins again on the next, in a fresh state.
    """
    plan = plans[0]
    check_memory(plan)
    check_inner_memory(plan)
    optimum = resolve_optimum(plan, callbacks)
    best = optimum if isinstance(optimum, Optimum) else None
    state = SolverRun(plan) if plan.is_solver else _stepper(plans, best, callbacks)
    progress = Progress(len(plans))
    attempts = [(list(range(len(plans))), state)]
    with _keeping_what_was_done(progress, callbacks), watching():  # one watcher for all stopwatches
        while attempts:
            numbers, state = attempts.pop(0)
            log = RunLog(state, optimum, callbacks, progress, numbers)
            if isinstance(state, SolverRun):
                state.run(log)
                continue
            _take_epochs(state, log)
            attempts += [
                ([numbers[k]], state.restarted(signal, k)) for k, signal in log.restarts.items()
            ]
    return progress.results()


def _stepper(plans: Sequence[Plan], optimum: Optimum | None, callbacks: Callbacks) -> Stepper:
    plan = plans[0]
    backend = select_backend(plan)
    search = partial(choose_step, plan, backend, optimum, progress=callbacks.progress)
    steps = [each.step() or callbacks.step_search(search)[0] for each in plans]
    return Stepper(plan, backend, steps, optimum)


def _take_epochs(stepper: Stepper, log: RunLog) -> None:
    with log.opened():
        while log.going:
            try:
                stepper.advance()
            except Fallback as signal:
                log.abandon(0, signal)
            else:
                log.add_point()


@contextmanager
def _keeping_what_was_done(progress: Progress, callbacks: Callbacks) -> Iterator[None]:
    """Let Ctrl-C and errors propagate, with the results of the epochs so far."""
    try:
        yield
    except KeyboardInterrupt:
        results = progress.results("interrupted")
        callbacks.after_failure(results)
        raise Interrupted(results[0]) from None
    except Exception as error:
        results = progress.results("failed")
        callbacks.after_failure(results)
        if isinstance(error, InputError):
            error.result = results[0]
        raise
