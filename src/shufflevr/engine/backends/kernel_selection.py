"""Which of our kernels fit a plan. Nothing here compiles."""

from shufflevr.engine.backends.kernel_backend import KernelBackend
from shufflevr.engine.plan import Plan
from shufflevr.jit.kernels.lanes import WIDTH
from shufflevr.jit.kernels.model import Softmax
from shufflevr.jit.kernels.numba_names import JIT_DISABLED, WHY_DISABLED
from shufflevr.jit.kernels.table import KERNELS, Kernel
from shufflevr.methods import AdjustedSarah, Sarah, Sgd, Svrg
from shufflevr.methods.base import BuiltIn, built_in, method_name, unmodified_built_in
from shufflevr.problems import LeastSquares, Logistic, Multinomial
from shufflevr.problems.linear.base import compiled_model, non_kernel_term
from shufflevr.problems.linear.multinomial import MOST_CLASSES_IN_LANES
from shufflevr.problems.with_term import intercepts
from shufflevr.support.errors import InputError
from shufflevr.support.machine.memory import require_memory
from shufflevr.support.overrides import is_overridden
from shufflevr.support.terminal.messages import setting

# Lanes keep eight of every weight and margin.
_LARGEST_FOR_LANES = 1 << 20
_MOST_CLASSES_FOR_A_TABLE = 256  # which is worth it where the table would else be n by d
_PARENTS: tuple[type[BuiltIn], ...] = (Sgd, Svrg, Sarah, AdjustedSarah)  # they have a kernel hook
_MEASURED_IN_LANES = ("loss", "scores", "residual", "stationarity")  # by kernels of their own


def _look_up_kernel(method: BuiltIn | type[BuiltIn] | None, plan: Plan) -> Kernel | None:
    model = compiled_model(plan.problem)
    if method is None or model is None or plan.batch > 1:
        return None
    kernel = KERNELS.get(method.name)
    if kernel and model.intercepts and not (kernel.softmax and model.l2):
        return None
    if kernel and isinstance(model, Softmax):
        classes = plan.problem.d // model.rows.d
        most = _MOST_CLASSES_FOR_A_TABLE if kernel.slopes_suffice else MOST_CLASSES_IN_LANES
        return kernel if kernel.softmax and classes <= most else None
    return kernel


def find_kernel(plan: Plan) -> Kernel | None:
    """Return the method's kernel for this problem, whatever the arithmetic."""
    if plan.inner_every:  # a kernel does not call problem.watch
        return None
    kernel = _look_up_kernel(unmodified_built_in(plan.method), plan)
    if kernel and not kernel.any_term and non_kernel_term(plan.problem):
        return None
    return kernel


def has_sarah_kernels(plan: Plan) -> bool:
    """Tell whether Algorithm 1 could take its steps on kernels, whatever the plan's method is."""
    return plan.compiled and _look_up_kernel(AdjustedSarah, plan) is not None


def inherits_a_kernel(plan: Plan) -> bool:
    """Tell whether the method is a subclass whose calls of its parent's epoch can take a kernel."""
    parent = next((kind for kind in _PARENTS if isinstance(plan.method, kind)), None)
    if plan.arithmetic != "fast" or plan.inner_every or _look_up_kernel(parent, plan) is None:
        return False
    if non_kernel_term(plan.problem) and plan.method.parent_takes_prox and parent is not Sgd:
        return False
    return plan.overrides.calls_parent_epoch


def kernel_backend(plan: Plan) -> KernelBackend | None:
    """Return the lazy or ideal kernel that will run the plan, if one will."""
    if plan.arithmetic == "ideal":
        return _ideal_or_refusal(plan)
    kernel = find_kernel(plan) if plan.compiled and plan.arithmetic == "fast" else None
    if kernel is None:
        return None
    in_lanes = lane_backend(plan) if plan.lanes else None
    return in_lanes or KernelBackend("kernel", kernel.epoch, kernel.start)


def _kernel_in_lanes(plan: Plan) -> Kernel | None:
    kernel, problem = find_kernel(plan), plan.problem
    if kernel is None or not kernel.lanes or problem.has_term or intercepts(problem):
        return None
    are_lanes_taken = isinstance(compiled_model(problem), Softmax)  # by its classes
    return None if are_lanes_taken or is_overridden(problem, _MEASURED_IN_LANES) else kernel


def lane_backend(plan: Plan) -> KernelBackend | None:
    """Return the method's lazy kernel for several step sizes at once, if there is one."""
    kernel = _kernel_in_lanes(plan)
    if kernel is None or lane_count(plan) == 1:
        return None
    return KernelBackend("kernel", kernel.epoch, kernel.start, lanes=True)


def ideal_backend(plan: Plan) -> KernelBackend | None:
    kernel = _kernel_in_lanes(plan)
    has_closed_form = isinstance(plan.problem, Logistic | LeastSquares)
    if kernel is None or kernel.ideal is None or not has_closed_form:
        return None
    return KernelBackend("ideal", kernel.ideal, kernel.start, lanes=True)


def _ideal_or_refusal(plan: Plan) -> KernelBackend:
    if JIT_DISABLED:
        fix = f"Mend that, or use {setting('arithmetic', 'literal')}."
        raise InputError(
            f"{setting('arithmetic', 'ideal')} has no plain form, and {WHY_DISABLED}. {fix}"
        )
    backend = ideal_backend(plan)
    if backend is None:
        need = _lacking_for_an_ideal_kernel(plan)
    elif plan.m < plan.problem.n:
        need = f"{setting('mode', 'exact')}, as inexact mode stalls far above any rounding"
    elif not plan.compiled:
        need = f"{setting('compiled', True)}, as it has no plain form"
    elif plan.optimum is False:
        need = f"{setting('optimum', True)}, as it follows the distance from the optimum"
    else:
        return backend
    raise InputError(
        f"{setting('arithmetic', 'ideal')} needs {need}. Change that, or use "
        f"{setting('arithmetic', 'literal')}."
    )


def _lacking_for_an_ideal_kernel(plan: Plan) -> str:
    if plan.batch > 1:
        return "batch=1"
    if plan.inner_every:
        return "inner_every=0"
    if plan.problem.has_term:
        return "a problem with no regulariser or constraint"
    if intercepts(plan.problem):
        return "a problem without fit_intercept"
    kernel = find_kernel(plan)
    if (kernel and kernel.ideal) or compiled_model(plan.problem) is None:
        return "a Logistic or LeastSquares problem, whose gradient differences have a closed form"
    names = ", ".join(name for name, kernel in KERNELS.items() if kernel.ideal)
    return f"one of {names}: {method_name(plan.method)} has no kernel that avoids rounding"


def lane_count(plan: Plan) -> int:
    """Return how many lanes a kernel may use."""
    if plan.sampler.reads_w:
        return 1
    return WIDTH if max(plan.problem.n, plan.problem.d) <= _LARGEST_FOR_LANES else 1


def capacity(plan: Plan) -> int:
    """Return how many step sizes can run together."""
    backend = kernel_backend(plan)
    return lane_count(plan) if backend and backend.lanes else 1


def check_memory(plan: Plan, copies: int = 1) -> None:
    """Refuse a method whose table would not fit, `copies` times over."""
    method = built_in(plan.method)
    kernel = find_kernel(plan) if kernel_backend(plan) else None
    if method is None or not method.keeps_table:
        return
    n, width = plan.problem.n, plan.problem.d
    if kernel is not None and kernel.slopes_suffice:
        width = plan.problem.classes if isinstance(plan.problem, Multinomial) else 1
    what = f"The {n:,} by {width:,} table of {method.name}"
    fix = "Use a method without a table, such as rr_svrg."
    if copies > 1:
        what, fix = (
            f"{what}, once per worker,",
            f"{fix} Or set {setting('hydra.launcher.n_jobs', 1)}.",
        )
    require_memory(8 * n * width * copies, what, fix)
