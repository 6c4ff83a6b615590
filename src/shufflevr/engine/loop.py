"""The one function that runs plans."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from shufflevr.engine.epochs.choice import first_way
from shufflevr.engine.epochs.kernel_choice import check_memory
from shufflevr.engine.host import Host, optimum_for
from shufflevr.engine.inner import check_inner_memory
from shufflevr.engine.logbook import Logbook
from shufflevr.engine.plan import Plan
from shufflevr.engine.result import Interrupted, Result
from shufflevr.engine.solver_run import SolverRun
from shufflevr.engine.step_search.search import choose_step
from shufflevr.engine.stepping import Stepper
from shufflevr.errors import InputError
from shufflevr.kernels.compiling import watching
from shufflevr.kernels.numba_names import CannotCompile
from shufflevr.problems import Optimum
from shufflevr.problems.optimum import NoOptimum


def run(plans: Sequence[Plan], host: Host) -> list[Result]:
    """Run one plan, or up to `capacity(plan)` that differ only in their step sizes.

    Several raise CannotCompile if Numba fails, as NumPy takes one at a time.
    """
    try:
        return _run(plans, host)
    except CannotCompile:
        if len(plans) > 1:
            raise
    return _run(plans, host)  # now that Numba is known to fail, the first way is the plain one


def _run(plans: Sequence[Plan], host: Host) -> list[Result]:
    plan = plans[0]
    check_memory(plan)
    check_inner_memory(plan)
    optimum = optimum_for(plan, host)
    state = SolverRun(plan) if plan.is_solver else _stepper(plans, optimum, host)
    book = Logbook(state, optimum, host)
    with _keeping_what_was_done(book, host), watching():  # one watcher for all the stopwatches
        if isinstance(state, SolverRun):
            state.run(book)
        else:
            _take_epochs(state, book)
        for k in book.parted:  # rounding decides these, so they begin again as the pseudocode
            literal = replace(plan, arithmetic="literal", lanes=False)
            again = Stepper(literal, first_way(literal), [state.steps[k]])
            _take_epochs(again, book.for_retake(k, again))
    return book.results()


def _stepper(plans: Sequence[Plan], optimum: Optimum | NoOptimum, host: Host) -> Stepper:
    plan = plans[0]
    way = first_way(plan)
    if len(plans) > 1 and not way.lanes:  # they were bundled while, or where, Numba worked
        raise CannotCompile

    best = optimum if isinstance(optimum, Optimum) else None
    search = partial(choose_step, plan, way, best, progress=host.progress)
    steps = [each.step() or host.pilot(search)[0] for each in plans]
    return Stepper(plan, way, steps, best)


def _take_epochs(stepper: Stepper, book: Logbook) -> None:
    with book.opened():
        while book.going:
            stepper.advance()
            book.add_point()


@contextmanager
def _keeping_what_was_done(book: Logbook, host: Host) -> Iterator[None]:
    """Ctrl-C and errors carry on, with the epochs so far."""
    try:
        yield
    except KeyboardInterrupt:
        results = book.results("interrupted")
        stop = Interrupted(results[0])
        stop._bundle = results
        raise stop from None
    except CannotCompile:
        raise
    except Exception as error:
        results = book.results("failed")
        host.after_failure(results)
        if isinstance(error, InputError):
            error.result = results[0]
        raise
