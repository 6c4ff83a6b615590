"""Which backend takes a plan's epochs, and which one it falls back to."""

from dataclasses import replace
from functools import partial

from shufflevr.engine.backends.base import Backend, Fallback, Reason
from shufflevr.engine.backends.jit_backend import JitBackend
from shufflevr.engine.backends.kernel_backend import KernelBackend
from shufflevr.engine.backends.kernel_selection import (
    find_kernel,
    inherits_a_kernel,
    kernel_backend,
)
from shufflevr.engine.backends.numpy_backend import NumpyBackend
from shufflevr.engine.backends.parent_kernel_backend import ParentKernelBackend
from shufflevr.engine.plan import Plan
from shufflevr.jit.kernels.numba_names import JIT_DISABLED, WHY_DISABLED
from shufflevr.problems.linear.base import compilation_obstacle, compiled_model, non_kernel_term
from shufflevr.support.errors import InputError
from shufflevr.support.terminal.messages import setting

_EDITED = "The problem was changed during the run"


def select_backend(plan: Plan) -> Backend:
    if backend := kernel_backend(plan):
        return backend
    if JIT_DISABLED or not plan.compiled:
        return NumpyBackend(plan.batch, WHY_DISABLED if JIT_DISABLED else None)
    if compiled_model(plan.problem) is None:
        return NumpyBackend(plan.batch, compilation_obstacle(plan.problem))
    if inherits_a_kernel(plan):
        return ParentKernelBackend(grow=plan.growth > 1)
    kernel = find_kernel(plan)
    if kernel and kernel.literal and not plan.problem.has_term:
        return KernelBackend("as_written", partial(kernel.literal, may_skip=plan.skip_idle))
    return JitBackend(plan.batch)


def fallback_backend(plan: Plan, backend: Backend, signal: Fallback) -> Backend:
    match signal.reason:
        case Reason.SLOW:
            return JitBackend(plan.batch)
        case Reason.OBSTACLE if inherits_a_kernel(plan):
            return ParentKernelBackend(grow=plan.growth > 1, stays=True, obstacle=signal.obstacle)
        case Reason.OBSTACLE | Reason.AUDIT_FAILED:
            return NumpyBackend(plan.batch, signal.obstacle)
        case Reason.MISMATCH:  # the plan's arithmetic is now literal
            return select_backend(plan)
        case Reason.EDIT:
            return _after_an_edit(plan, backend)
        case Reason.ROUNDING:  # it comes only after an edit, which no reference run can follow
            return _after_an_edit(plan, select_backend(replace(plan, arithmetic="literal")))


def _after_an_edit(plan: Plan, backend: Backend) -> Backend:
    """Avoid JIT compilation from now on, as a failed audit would restart the run on other data."""
    if backend.name == "ideal":
        raise InputError(
            f"{setting('arithmetic', 'ideal')} cannot follow a change to the problem during a run."
        )
    if (
        isinstance(backend, KernelBackend)
        and find_kernel(plan) is None
        and non_kernel_term(plan.problem)
    ):
        raise InputError(
            "A kernel cannot go on with a `term` that was set during its run. Use "
            f"{setting('compiled', False)}."
        )
    if isinstance(backend, ParentKernelBackend):
        return ParentKernelBackend(grow=plan.growth > 1, stays=True, obstacle=backend.obstacle)
    has_no_prox = backend.name == "as_written" and plan.problem.has_term  # in a literal kernel
    if isinstance(backend, JitBackend) or has_no_prox:
        return NumpyBackend(plan.batch, _EDITED)
    return backend
