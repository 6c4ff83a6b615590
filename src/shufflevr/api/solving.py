"""`solve`: a plan from keyword arguments."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from shufflevr.engine.callbacks import Callbacks
from shufflevr.engine.keys import DEFAULTS, RunKeys
from shufflevr.engine.loop import run
from shufflevr.engine.parts.metrics import Measure
from shufflevr.engine.parts.samplers import Sampler
from shufflevr.engine.parts.sampling import make_sampler
from shufflevr.engine.plan import Plan, refuse_for_a_solver
from shufflevr.engine.result import Result, Trial
from shufflevr.methods import method_named
from shufflevr.methods.base import Method
from shufflevr.problems import FiniteSum
from shufflevr.runs.diagnosis import ROUNDING_WARNINGS, STILL_CONVERGING, caution, diagnose
from shufflevr.runs.on_disk import read_start
from shufflevr.support.arrays import Vector
from shufflevr.support.errors import InputError, unknown_choice
from shufflevr.support.terminal.messages import warn

# In Python these keys take more than on the command line.
_ACCEPTED = {
    "schedule": "str | Mapping[str, Any] | Callable[[int, float], float]",
    "init": "float | ArrayLike | str | PathLike[str]",
    "diverged_above": "float | None",
    "optimum": "bool | Optimum",
}


@dataclass
class Caller(Callbacks):
    on_epoch: Callable[[int, Vector], None] | None = None
    progress: bool = False
    trials: Sequence[Trial] = ()

    def __post_init__(self) -> None:
        self.may_edit = self.on_epoch is not None

    def step_search(
        self, choose: Callable[[], tuple[float, list[Trial]]]
    ) -> tuple[float, list[Trial]]:
        step, self.trials = choose()
        return step, self.trials

    def after_epoch(self, epoch: int, w: Callable[[], Vector], so_far: object) -> None:
        if self.on_epoch is not None:
            self.on_epoch(epoch, w().copy())


def solve(
    problem: FiniteSum,
    method: Method | str = "adj_sarah",
    *,
    sampler: str | Sampler | ArrayLike | None = None,
    m: int | None = None,
    growth: float = 1.0,
    measure: Mapping[str, Measure] | None = None,
    test: FiniteSum | None = None,
    progress: bool = False,
    on_epoch: Callable[[int, Vector], None] | None = None,
    **keys: Any,
) -> Result:
    """Run one method on one problem.

    Divergence is a result, and not an error. A run that has not solved its problem gives a
    `ShufflevrWarning` with the likeliest cause, unless you set its length and it is still
    converging. The arguments from `lr` on are also keys of the command line.

    Args:
        problem: What to minimise, such as a `Logistic`.
        method: A name such as "rr_svrg", or an instance of a `Method` or a `Solver`. Default
            "adj_sarah".
        sampler: The order of the rows: "rr" (a new permutation in each epoch), "shuffle_once",
            "cyclic" (file order), "flipflop" (every second epoch reverses the one before), "iid"
            (with replacement), a `Sampler`, or an array of rows that every epoch repeats. The
            default, None, means the method's own.
        m: The rows in an epoch. Fewer than n is inexact mode, which draws them afresh in each
            epoch. The default, None, is exact mode.
        growth: In inexact mode, epoch t = 0, 1, ... has min(n, ceil(m growth^t)) rows. Default 1.
        measure: Metrics of your own by name, each a function of (problem, w, test). Default None.
        test: The same kind of problem on held-out rows, scored at every logged epoch. Default None.
        progress: Whether to show a progress bar. Default False.
        on_epoch: Called after each epoch, off the clock, with the number of epochs done and a copy
            of the iterate. Default None.
        lr: The step size, before any schedule: a number, an expression in n, m, L, L_mean, mu and
            epochs such as "0.5/L", "theory" for the step of the method's theorem, or "auto", the
            default, which makes trial runs.
        batch: The rows in an update. An epoch's order is cut into batches of this size, the last
            perhaps shorter. A batch's mean gradient takes the place of one row's, so the m in the
            correction weights counts batches. A mean over an epoch is still a mean over its rows.
            Default 1.
        schedule: The multiplier of `lr` in epoch t = 0, ..., T - 1. "constant" is the default.
            "inverse" is 1 / (1 + t / offset)^power, where both default to 1. "exponential" is
            rate^t, where rate defaults to 0.9. "cosine" is (1 + cos(pi t / T)) / 2. It may also be
            a dict such as {"name": "inverse", "power": 0.5}, or a function of (epoch, done).
        epochs: The length of the run. Default 30.
        max_passes: Gives methods equal budgets, in place of `epochs`: the run ends with the first
            epoch that brings its gradient evaluations to this many times n. The cosine schedule
            then goes by evaluations. Default None.
        seed: Decides the order of the rows, so with one seed all methods see the same permutations.
            A repeated run gives the same weights, bit for bit, on one machine. Default 0.
        resample: Whether to repeat the rows of large norm with smaller weights, which keeps the
            objective and can lower L. Default False.
        init: The start: one value for every weight, the path of a `.npy` file or of a run's folder,
            or in Python a vector. The method's own state starts afresh. Default 0.
        log_every: The metrics need a pass over all the data, and are logged once in this many
            epochs. The last epoch is always logged. Default 1.
        inner_every: With s, also measure inner iterations 0, s, 2s and so on of each epoch. The
            default, 0, measures none.
        optimum: Whether to compute the optimum, which the residual and the distance need. In Python
            it may also be a known `Optimum`. Default True.
        stop_residual: Stop at the first logged epoch whose residual, the loss less its minimum, is
            this low. Default None.
        diverged_above: A run has diverged if it ends above this loss, or is not finite. It may be
            infinite. The default, None, means the larger of the losses at its start and at init=0.
        arithmetic: "fast", the default; "literal", the reference implementation; or "ideal", which
            rounding does not stop, and which needs `compiled`.
        compiled: False runs in the interpreter even on a linear problem. Default True.
        skip_idle: With "literal", SARAH and SVRG leave out the steps that can no longer change w.
            Every number but the seconds stays the same. Tables show no seconds for such runs, and
            a study against seconds refuses it. Default False.

    Returns:
        The run's `Result`.

    Examples:
        >>> problem = shufflevr.Logistic(*shufflevr.load_data("digits"))
        >>> result = shufflevr.solve(problem, "rr_svrg", lr=0.1, epochs=10)
        >>> bool(result.history["loss_residual"][-1] < 1e-15)
        True
    """
    if unknown := keys.keys() - DEFAULTS.keys():
        raise unknown_choice("argument of solve", min(unknown), inspect.signature(solve).parameters)
    refuse_for_a_solver(method_named(method), keys | {"sampler": sampler, "m": m, "growth": growth})
    plan = make_plan(
        problem, method, sampler=sampler, m=m, growth=growth, measure=measure, test=test, **keys
    )
    caller = Caller(on_epoch, progress)
    (result,) = run([plan], caller)
    found = [ROUNDING_WARNINGS.get(result.rounding_check), caution(plan, result)]
    advice = diagnose(plan, result, caller.trials) or ""
    if STILL_CONVERGING not in advice or not keys.keys() & {"epochs", "max_passes"}:
        found.append(advice)
    for message in filter(None, found):
        warn(message)
    return result


def _spelled_out(signature: inspect.Signature) -> inspect.Signature:
    """Show each key in place of **keys, for help() and for completion in a notebook."""
    *own, _ = signature.parameters.values()
    keys = [
        key.replace(annotation=_ACCEPTED.get(key.name, key.annotation))
        for key in inspect.signature(RunKeys).parameters.values()
    ]
    return signature.replace(parameters=[*own, *keys])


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
    keys["init"] = read_start(keys.get("init", DEFAULTS["init"]), Path())
    return Plan(
        problem=problem,
        method=method,
        sampler=make_sampler(method.samplers[0] if sampler is None else sampler),
        m=getattr(problem, "n", 0) if m is None else m,
        measure={} if measure is None else measure,
        **keys,
    )
