"""The one function that runs plans."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from shufflevr.engine.backends.base import HandOver
from shufflevr.engine.backends.kernel_selection import check_memory
from shufflevr.engine.backends.selection import first_way
from shufflevr.engine.callbacks import Host, optimum_for
from shufflevr.engine.inner import check_inner_memory
from shufflevr.engine.plan import Plan
from shufflevr.engine.result import Interrupted, Result
from shufflevr.engine.run_log import Logbook, Progress
from shufflevr.engine.solver_run import SolverRun
from shufflevr.engine.step_search.search import choose_step
from shufflevr.engine.stepper import Stepper
from shufflevr.jit.kernels.compiling import watching
from shufflevr.problems import Optimum
from shufflevr.support.errors import InputError


def run(plans: Sequence[Plan], host: Host) -> list[Result]:
    """Run one plan, or up to `capacity(plan)` that differ only in their step sizes.

    If a backend cannot be trusted with a run, that run begins again on the next, in a fresh state.
    """
    plan = plans[0]
    check_memory(plan)
    check_inner_memory(plan)
    optimum = optimum_for(plan, host)
    best = optimum if isinstance(optimum, Optimum) else None
    state = SolverRun(plan) if plan.is_solver else _stepper(plans, best, host)
    progress = Progress(len(plans))
    attempts = [(list(range(len(plans))), state)]
    with _keeping_what_was_done(progress, host), watching():  # one watcher for all stopwatches
        while attempts:
            numbers, state = attempts.pop(0)
            log = Logbook(state, optimum, host, progress, numbers)
            if isinstance(state, SolverRun):
                state.run(log)
                continue
            _take_epochs(state, log)
            attempts += [([numbers[k]], state.restarted(why, k)) for k, why in log.restarts.items()]
    return progress.results()


def _stepper(plans: Sequence[Plan], optimum: Optimum | None, host: Host) -> Stepper:
    plan = plans[0]
    way = first_way(plan)
    search = partial(choose_step, plan, way, optimum, progress=host.progress)
    steps = [each.step() or host.pilot(search)[0] for each in plans]
    return Stepper(plan, way, steps, optimum)


def _take_epochs(stepper: Stepper, log: Logbook) -> None:
    with log.opened():
        while log.going:
            try:
                stepper.advance()
            except HandOver as signal:
                log.abandon(0, signal)
            else:
                log.add_point()


@contextmanager
def _keeping_what_was_done(progress: Progress, host: Host) -> Iterator[None]:
    """Let Ctrl-C and errors propagate, with the results of the epochs so far."""
    try:
        yield
    except KeyboardInterrupt:
        results = progress.results("interrupted")
        host.after_failure(results)
        raise Interrupted(results[0]) from None
    except Exception as error:
        results = progress.results("failed")
        host.after_failure(results)
        if isinstance(error, InputError):
            error.result = results[0]
        raise
