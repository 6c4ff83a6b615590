"""`solve`: a plan from keyword arguments."""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from shufflevr.api.wording import in_python, refusing_in_python
from shufflevr.arrays import Indices, Vector
from shufflevr.engine.host import Host
from shufflevr.engine.keys import DEFAULTS, RunKeys
from shufflevr.engine.loop import run
from shufflevr.engine.parts.measures import Measure
from shufflevr.engine.parts.samplers import Sampler
from shufflevr.engine.parts.sampling import make_sampler
from shufflevr.engine.plan import Plan, refuse_for_a_solver
from shufflevr.engine.result import Result, Trial
from shufflevr.errors import InputError, unknown_choice
from shufflevr.methods import method_named
from shufflevr.methods.base import Method
from shufflevr.problems import FiniteSum
from shufflevr.runs.diagnosis import about_rescue, caution, diagnose


@dataclass
class Caller(Host):
    on_epoch: Callable[[int, Vector], None] | None = None
    progress: bool = False
    trials: Sequence[Trial] = ()

    def __post_init__(self) -> None:
        self.may_edit = self.on_epoch is not None

    def pilot(self, choose: Callable[[], tuple[float, list[Trial]]]) -> tuple[float, list[Trial]]:
        step, self.trials = choose()
        return step, self.trials

    def after_epoch(self, epoch: int, w: Callable[[], Vector], so_far: object) -> None:
        if self.on_epoch is not None:
            self.on_epoch(epoch, w().copy())


@refusing_in_python()
def solve(
    problem: FiniteSum,
    method: Method | str = "adj_sarah",
    *,
    sampler: str | Sampler | Indices | None = None,
    m: int | None = None,
    growth: float = 1.0,
    measure: Mapping[str, Measure] | None = None,
    test: FiniteSum | None = None,
    progress: bool = False,
    on_epoch: Callable[[int, Vector], None] | None = None,
    **keys: Any,
) -> Result:
    """Minimise `problem`. Divergence is a result, not an error. An unsolved problem gets a warning.

    Args:
        method: A name such as "rr_svrg", or an instance of a `Method` or a `Solver`.
        lr: A step size, an expression such as "0.5/L", "auto" for a short pilot, or "theory".
        max_passes: In place of `epochs`, stop once the evaluations reach this many times n.
        sampler: "rr", "shuffle_once", "cyclic", "flipflop" or "iid", a `Sampler`, or an array of
            rows that every epoch repeats. None is the method's default.
        m: Rows per epoch. None is exact mode, and less than n is inexact mode.
        growth: In inexact mode, epoch t has min(n, ceil(m growth^t)) rows.
        measure: Metrics by name, each a function of (problem, w, test).
        batch: Rows per step.
        schedule: A name such as "cosine", a mapping like {"name": "inverse", "power": 0.5},
            or a function of (epoch, done) that returns the share of `lr`.
        resample: Repeat the long rows, with smaller weights. That lowers L, and keeps P.
        init: The start: one value for every weight, or a vector.
        log_every: Epochs between passes over all the data. The last epoch is always logged.
        inner_every: With s, measure moves 0, s, 2s and so on of each epoch, in `Result.inner`.
        optimum: Whether to compute the optimum, which the residual needs; or a known one.
        stop_residual: Stop at the first logged epoch whose residual is this low.
        test: The same kind of problem on held-out rows, scored at every logged epoch.
        arithmetic: "fast", "literal" (the method as written) or "ideal" (no rounding floor).
        compiled: False takes the plain NumPy path even for a linear model.
        skip_idle: With "literal", leave out steps that can no longer move w. Only seconds change.
        on_epoch: Called with the number and the iterate of each epoch, off the clock.
    """
    if unknown := keys.keys() - DEFAULTS.keys():
        raise unknown_choice("argument of solve", min(unknown), inspect.signature(solve).parameters)
    refuse_for_a_solver(method_named(method), keys | {"sampler": sampler, "m": m, "growth": growth})
    plan = make_plan(
        problem, method, sampler=sampler, m=m, growth=growth, measure=measure, test=test, **keys
    )
    caller = Caller(on_epoch, progress)
    (result,) = run([plan], caller)
    found = [about_rescue(result.rounding_check), caution(plan, result)]
    for message in filter(None, [*found, diagnose(plan, result, caller.trials)]):
        warnings.warn(in_python(message), stacklevel=3)
    return result


def _spelled_out(signature: inspect.Signature) -> inspect.Signature:
    """Show each key in place of **keys, for help() and for completion in a notebook."""
    *own, _ = signature.parameters.values()
    return signature.replace(parameters=[*own, *inspect.signature(RunKeys).parameters.values()])


solve.__signature__ = _spelled_out(inspect.signature(solve))  # type: ignore[attr-defined]


def make_plan(
    problem: FiniteSum,
    method: Method | str,
    *,
    sampler: Any = None,
    m: int | None = None,
    measure: Any = None,
    **keys: Any,
) -> Plan:
    method = method_named(method)
    if not isinstance(problem, FiniteSum):
        raise InputError(f"The problem must be a FiniteSum, not {type(problem).__name__}.")
    return Plan(
        problem=problem,
        method=method,
        sampler=make_sampler(method.samplers[0] if sampler is None else sampler),
        m=getattr(problem, "n", 0) if m is None else m,
        measure={} if measure is None else measure,
        **keys,
    )
