"""Which code takes a plan's epochs: a kernel, the method compiled as written, or plain NumPy."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from shufflevr.arrays import Indices, Vector, as_handed
from shufflevr.compiler.loading import compiler_failure
from shufflevr.engine.oracle import Oracle
from shufflevr.engine.plan import Plan
from shufflevr.errors import InputError
from shufflevr.kernels.lanes import WIDTH
from shufflevr.kernels.model import Softmax
from shufflevr.kernels.numba_names import failure
from shufflevr.kernels.table import KERNELS, Kernel, own_start
from shufflevr.machine.memory import require_memory
from shufflevr.methods import AdjustedSarah, Sarah, Sgd, Svrg
from shufflevr.methods.base import BuiltIn, as_shipped, built_in, name_of
from shufflevr.methods.released import may_call_a_parents_epoch
from shufflevr.problems import LeastSquares, Logistic, Multinomial
from shufflevr.problems.compiled import compiled_model, has_replaced, obstacle_of
from shufflevr.problems.multinomial import MOST_CLASSES_IN_LANES

# Lanes keep eight of every weight and margin.
_LARGEST_FOR_LANES = 1 << 20
_MOST_CLASSES_FOR_A_TABLE = 256  # which is worth it where the table would else be n by d
_PARENTS: tuple[type[BuiltIn], ...] = (Sgd, Svrg, Sarah, AdjustedSarah)  # they offer their epochs
_MEASURED_IN_LANES = ("loss", "scores", "residual", "stationarity")  # by kernels of their own


@dataclass(frozen=True)
class CodePath:
    name: str  # kernel, ideal, as_written or numpy
    epoch: Callable[[Any, Oracle, Vector, Indices, Any], Vector]
    start: Callable[[Any, Oracle, Vector, Any], None] = own_start
    lanes: bool = False  # w has a column per run
    inherits: bool = False  # a subclass's own lines are interpreted, round calls of a kernel
    compiles: bool = False  # each run compiles the method itself, once its `start` has run
    obstacle: str | None = None  # why it is not compiled, where it could have been
    vouched: dict[Any, set[int]] = field(default_factory=dict)  # the lines that audits have run


def plain_path(plan: Plan, obstacle: str | None = None) -> CodePath:
    def epoch(method: Any, oracle: Oracle, w: Vector, order: Indices, lr: float) -> Vector:
        return method.epoch(oracle, w, as_handed(order, plan.batch), lr)

    return CodePath("numpy", epoch, obstacle=obstacle)


def _kernel_of(known: BuiltIn | type[BuiltIn] | None, plan: Plan) -> Kernel | None:
    model = compiled_model(plan.problem)
    kernel = KERNELS.get(known.name) if known and model and plan.batch == 1 else None
    if kernel and isinstance(model, Softmax):
        most = _MOST_CLASSES_FOR_A_TABLE if kernel.slopes_suffice else MOST_CLASSES_IN_LANES
        return kernel if kernel.softmax and plan.problem.d <= most * model.rows.d else None
    return kernel


def _kernel(plan: Plan) -> Kernel | None:
    """Return the method's kernel for this problem, whatever the arithmetic."""
    return _kernel_of(as_shipped(plan.method), plan)


def has_sarah_kernels(plan: Plan) -> bool:
    """Tell whether Algorithm 1 could take its steps on kernels, whatever the plan's method is."""
    return plan.compiled and _kernel_of(AdjustedSarah, plan) is not None


def _inherits_a_kernel(plan: Plan) -> bool:
    method = plan.method
    parent = next((kind for kind in _PARENTS if isinstance(method, kind)), None)
    return _kernel_of(parent, plan) is not None and may_call_a_parents_epoch(type(method))


def _one_margin_per_row(plan: Plan) -> bool:
    return not isinstance(compiled_model(plan.problem), Softmax) and plan.problem.l1 == 0


def lane_path(plan: Plan, *, ideal: bool) -> CodePath | None:
    """Return the method's kernel in lanes, if it has one for this problem."""
    kernel = _kernel(plan)
    if kernel is None or not kernel.lanes or not _one_margin_per_row(plan):
        return None
    if has_replaced(plan.problem, _MEASURED_IN_LANES):
        return None
    if ideal:
        if kernel.ideal is None or not isinstance(plan.problem, Logistic | LeastSquares):
            return None
        return CodePath("ideal", kernel.ideal, kernel.start, lanes=True)
    return (
        CodePath("kernel", kernel.epoch, kernel.start, lanes=True) if width_for(plan) > 1 else None
    )


def width_for(plan: Plan) -> int:
    if plan.sampler.reads_w:
        return 1
    return WIDTH if max(plan.problem.n, plan.problem.d) <= _LARGEST_FOR_LANES else 1


def _ideal_path(plan: Plan) -> CodePath:
    if reason := failure():
        way = "Mend that, or use arithmetic=literal."
        raise InputError(f"arithmetic=ideal has no plain form, and {reason}. {way}")
    if path := lane_path(plan, ideal=True):
        if plan.m < plan.problem.n:
            need = "mode=exact, as inexact mode stalls far above any rounding"
        elif not plan.compiled:
            need = "compiled=true, as it has no plain form"
        elif plan.optimum is False:
            need = "optimum=true, as it follows the distance from the optimum"
        else:
            return path
    elif plan.batch > 1:
        need = "batch=1"
    elif ((kernel := _kernel(plan)) and kernel.ideal) or compiled_model(plan.problem) is None:
        need = "problem=logistic or least_squares, whose gradient differences have a closed form"
    else:
        names = ", ".join(name for name, kernel in KERNELS.items() if kernel.ideal)
        need = f"one of {names}: {name_of(plan.method)} has no kernel that avoids rounding"
    raise InputError(f"arithmetic=ideal needs {need}. Change that, or use arithmetic=literal.")


def kernel_path(plan: Plan) -> CodePath | None:
    """Return the kernel that will run the plan, if one will. This compiles nothing."""
    if plan.arithmetic == "ideal":
        return _ideal_path(plan)
    kernel = _kernel(plan) if plan.compiled and plan.arithmetic == "fast" else None
    if kernel is None:
        return None
    in_lanes = lane_path(plan, ideal=False) if plan.lanes else None
    return in_lanes or CodePath("kernel", kernel.epoch, kernel.start)


def capacity(plan: Plan) -> int:
    """Return how many step sizes can run together."""
    path = kernel_path(plan)
    return width_for(plan) if path and path.lanes else 1


def check_memory(plan: Plan, copies: int = 1) -> None:
    """Refuse a method whose table would not fit, `copies` times over."""
    known = built_in(plan.method)
    kernel = _kernel(plan) if kernel_path(plan) else None
    if known is None or not known.keeps_table:
        return
    n, width = plan.problem.n, plan.problem.d
    if kernel is not None and kernel.slopes_suffice:
        width = plan.problem.classes if isinstance(plan.problem, Multinomial) else 1
    what = f"The {n:,} by {width:,} table of {known.name}"
    fix = "Use a method without a table, such as rr_svrg."
    if copies > 1:
        what, fix = f"{what}, once per worker,", f"{fix} Or set hydra.launcher.n_jobs=1."
    require_memory(8 * n * width * copies, what, fix)


def choose_path(plan: Plan) -> CodePath:
    if path := kernel_path(plan):
        return path
    if failure() or not plan.compiled:
        return plain_path(plan, failure())
    if compiled_model(plan.problem) is None:
        return plain_path(plan, obstacle_of(plan.problem))
    if plan.arithmetic == "fast" and _inherits_a_kernel(plan):
        return CodePath("kernel", plain_path(plan).epoch, inherits=True)
    if (kernel := _kernel(plan)) and kernel.literal and plan.problem.l1 == 0:
        return CodePath("as_written", kernel.literal)
    if reason := compiler_failure():
        return plain_path(plan, reason)
    return CodePath("as_written", plain_path(plan).epoch, compiles=True)
