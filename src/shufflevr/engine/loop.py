"""Run a method on a problem and record what happens."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from shufflevr.arrays import Vector
from shufflevr.engine.pilot import choose_step
from shufflevr.engine.stepping import Pairing, Stepper, pair, starting_point
from shufflevr.errors import InputError, require_count, require_number
from shufflevr.methods import AdjustedSarah
from shufflevr.methods.base import Method
from shufflevr.problems import FiniteSum, Optimum
from shufflevr.problems.linear import find_optimum
from shufflevr.progress import progress_bar
from shufflevr.theory import bounds_for_run

Status = Literal["finished", "diverged", "interrupted"]

_ROUNDING = 1e-12
_SECONDS_TO_LOG_AFTER_INTERRUPT = 0.5


@dataclass(frozen=True, eq=False)
class Result:
    """The end of a run.

    `history` maps each metric to an array with one entry per logged epoch. A metric that
    cannot be known is absent; `no_residual` says why `loss_residual` is.
    """

    weights: Vector
    history: dict[str, Any]
    status: Status
    epochs: int
    lr: float
    m: int
    label: str
    optimal_loss: float | None
    no_residual: str | None


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during `solve`. `result` holds the epochs that were done."""

    def __init__(self, result: Result) -> None:
        super().__init__()
        self.result = result


def solve(
    problem: FiniteSum,
    method: Method | str = "adj_sarah",
    *,
    lr: float | Literal["auto", "theory"] = "auto",
    epochs: int = 30,
    sampler: str | None = None,
    m: int | None = None,
    seed: int = 0,
    init: float | Vector = 0.0,
    log_every: int = 1,
    optimum: bool | Optimum = True,
    stop_residual: float | None = None,
    test: FiniteSum | None = None,
    compiled: bool = True,
    progress: bool = False,
    on_epoch: Callable[[int, Vector], None] | None = None,
) -> Result:
    """Minimise `problem`. Divergence is a result, not an error.

    Args:
        method: A name such as "rr_svrg", or an instance of a `Method`.
        lr: A step size, "auto" for a short pilot, or "theory".
        sampler: "rr", "shuffle_once", "cyclic" or "iid". None takes the method's default.
        m: Rows per epoch. None is exact mode, and less than n is inexact mode.
        init: The start: one value for every weight, or a vector.
        log_every: Epochs between passes over all the data. The last epoch is always logged.
        optimum: Whether to compute the optimum, which the residual needs; or a known one.
        stop_residual: Stop at the first logged epoch whose residual is this low.
        test: The same kind of problem on held-out rows, scored at every logged epoch.
        compiled: False takes the plain NumPy path even for a linear model.
        on_epoch: Called with the number and the iterate of each epoch, off the clock.
    """
    pairing = pair(problem, method, sampler, m, compiled=compiled)
    require_count("epochs", epochs, 0)
    require_count("log_every", log_every, 1)
    start = starting_point(problem, init, require_count("seed", seed, 0))
    if test is not None and test.d != problem.d:
        raise InputError(f"The test problem has {test.d} weights, not {problem.d}.")
    best, no_residual = _optimum_or_reason(problem, optimum, progress)
    if stop_residual is not None and best is None:
        raise InputError(f"stop_residual needs the optimum, but {no_residual}.")
    step = _step_size(pairing, lr, init, progress)
    stepper = Stepper(pairing, start, step, seed)
    monitor = _Monitor(problem, best, test, stepper)

    def result(status: Status) -> Result:
        history, label = monitor.history(), pairing.method.label(pairing.sampler)
        if type(pairing.method) is AdjustedSarah and pairing.sampler != "iid" and history:
            history |= bounds_for_run(problem, history, step, pairing.m)
        optimal_loss = None if best is None else best.loss
        return Result(
            stepper.w,
            history,
            status,
            stepper.epochs,
            step,
            pairing.m,
            label,
            optimal_loss,
            no_residual,
        )

    try:
        with progress_bar("Solving", epochs, "epoch", show=progress) as bar:
            monitor.log()
            while stepper.epochs < epochs and not monitor.should_stop(stop_residual):
                stepper.advance()
                last = stepper.epochs == epochs or not np.isfinite(stepper.w).all()
                if last or stepper.epochs % log_every == 0:
                    monitor.log()
                bar.update()
                if on_epoch is not None:
                    on_epoch(stepper.epochs, stepper.w.copy())
    except KeyboardInterrupt:
        if monitor.seconds_per_log < _SECONDS_TO_LOG_AFTER_INTERRUPT:
            monitor.log()
        raise Interrupted(result("interrupted")) from None
    return result("diverged" if monitor.diverged() else "finished")


def _optimum_or_reason(
    problem: FiniteSum, optimum: bool | Optimum, progress: bool
) -> tuple[Optimum | None, str | None]:
    if isinstance(optimum, Optimum):
        if optimum.weights.shape != (problem.d,):
            raise InputError("The optimum belongs to a problem with another number of weights.")
        return optimum, None
    if not optimum:
        return None, "the optimum is switched off"
    found = find_optimum(problem, progress=progress)
    return (found, None) if isinstance(found, Optimum) else (None, str(found))


def _step_size(pairing: Pairing, lr: float | str, init: float | Vector, progress: bool) -> float:
    if lr == "theory":
        return pairing.theory_step()
    if lr == "auto":
        return choose_step(pairing, init, progress=progress)[0]
    return require_number("lr (if not 'auto' or 'theory')", lr, positive=True)


class _Monitor:
    """Measures the iterate on all the data, off the clock."""

    def __init__(
        self, problem: FiniteSum, best: Optimum | None, test: FiniteSum | None, stepper: Stepper
    ) -> None:
        self._problem, self._best, self._test, self._stepper = problem, best, test, stepper
        self._rows: list[dict[str, float]] = []
        self.seconds_per_log = np.inf

    def log(self) -> None:
        stepper, started = self._stepper, time.perf_counter()
        if self._rows and self._rows[-1]["epoch"] == stepper.epochs:
            return
        oracle = stepper.oracle
        row = {"epoch": stepper.epochs, "grad_evals": oracle.evaluations, "seconds": oracle.seconds}
        with np.errstate(all="ignore"):
            self._rows.append(row | self._measure(stepper.w, oracle.monitor(stepper.w)))
        self.seconds_per_log = time.perf_counter() - started

    def _measure(self, w: Vector, gradient: Vector) -> dict[str, float]:
        problem, best, row = self._problem, self._best, {}
        if best is not None:
            residual = problem.residual(w, best)
            row = {"loss": best.loss + residual, "loss_residual": residual}  # saves a pass
        elif (loss := problem.loss(w)) is not None:
            row = {"loss": loss}
        row["grad_norm_sq"] = problem.stationarity(w, gradient)
        if self._test is not None:
            row |= {f"test_{name}": value for name, value in self._test.scores(w).items()}
        return row

    def _is_finite(self) -> bool:
        return bool(np.isfinite(list(self._rows[-1].values())).all())

    def should_stop(self, target: float | None) -> bool:
        reached = target is not None and self._rows[-1]["loss_residual"] <= target
        return reached or not self._is_finite()

    def diverged(self) -> bool:
        first, last = self._rows[0], self._rows[-1]
        measure = "loss" if "loss" in first else "grad_norm_sq"
        rise = last[measure] - first[measure]
        return not self._is_finite() or rise > _ROUNDING * abs(first[measure])

    def history(self) -> dict[str, Any]:
        names = self._rows[0] if self._rows else ()
        return {name: np.array([row[name] for row in self._rows]) for name in names}
