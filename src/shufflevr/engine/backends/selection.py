"""Which way takes a plan's epochs, and which takes over when that one gives the run up."""

from dataclasses import replace
from functools import partial

from shufflevr.engine.backends.base import HandOver, Way, Why
from shufflevr.engine.backends.jit_backend import Written
from shufflevr.engine.backends.kernel_backend import OnKernel
from shufflevr.engine.backends.kernel_selection import inherits_a_kernel, kernel_for, kernel_way
from shufflevr.engine.backends.numpy_backend import Plain
from shufflevr.engine.backends.parent_kernel_backend import Inherited
from shufflevr.engine.plan import Plan
from shufflevr.jit.kernels.numba_names import JIT_DISABLED, WHY_DISABLED
from shufflevr.problems.linear.base import compiled_model, obstacle_of, term_beyond_the_kernels
from shufflevr.support.errors import InputError
from shufflevr.support.terminal.messages import setting

_EDITED = "The problem was changed during the run"


def first_way(plan: Plan) -> Way:
    if way := kernel_way(plan):
        return way
    if JIT_DISABLED or not plan.compiled:
        return Plain(plan.batch, WHY_DISABLED if JIT_DISABLED else None)
    if compiled_model(plan.problem) is None:
        return Plain(plan.batch, obstacle_of(plan.problem))
    if inherits_a_kernel(plan):
        return Inherited(grow=plan.growth > 1)
    kernel = kernel_for(plan)
    if kernel and kernel.literal and not plan.problem.has_term:
        return OnKernel("as_written", partial(kernel.literal, may_skip=plan.skip_idle))
    return Written(plan.batch)


def next_way(plan: Plan, way: Way, signal: HandOver) -> Way:
    match signal.why:
        case Why.SLOW:
            return Written(plan.batch)
        case Why.OBSTACLE if inherits_a_kernel(plan):
            return Inherited(grow=plan.growth > 1, stays=True, obstacle=signal.obstacle)
        case Why.OBSTACLE | Why.DOUBT:
            return Plain(plan.batch, signal.obstacle)
        case Why.MISMATCH:  # the plan's arithmetic is now literal
            return first_way(plan)
        case Why.EDIT:
            return _after_an_edit(plan, way)
        case Why.ROUNDING:  # it comes only after an edit, which no twin can follow
            return _after_an_edit(plan, first_way(replace(plan, arithmetic="literal")))


def _after_an_edit(plan: Plan, way: Way) -> Way:
    """Nothing may be compiled as written now. A doubt would begin the run again, on other data."""
    if way.name == "ideal":
        raise InputError(
            f"{setting('arithmetic', 'ideal')} cannot follow a change to the problem during a run."
        )
    if (
        isinstance(way, OnKernel)
        and kernel_for(plan) is None
        and term_beyond_the_kernels(plan.problem)
    ):
        raise InputError(
            "A kernel cannot go on with a term that was set during its run. Use "
            f"{setting('compiled', False)}."
        )
    if isinstance(way, Inherited):
        return Inherited(grow=plan.growth > 1, stays=True, obstacle=way.obstacle)
    has_no_prox = way.name == "as_written" and plan.problem.has_term  # a literal kernel takes none
    if isinstance(way, Written) or has_no_prox:
        return Plain(plan.batch, _EDITED)
    return way
