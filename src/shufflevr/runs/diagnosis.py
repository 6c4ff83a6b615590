"""Say when a run has not solved its problem, with the likeliest cause and the override to try."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from shufflevr.engine.parts.schedules import Cosine
from shufflevr.engine.plan import Plan
from shufflevr.engine.result import Result, Trial
from shufflevr.methods.base import built_in, method_name
from shufflevr.problems import FiniteSum
from shufflevr.problems.base import l2_strength, mean_L
from shufflevr.problems.bounds import step_size
from shufflevr.problems.linear.base import compiled_model
from shufflevr.problems.linear.scales import Scales, data_scales
from shufflevr.problems.with_term import describe_term, intercepts, objective, term_value
from shufflevr.support.overrides import is_package_code
from shufflevr.support.terminal.messages import setting

LARGE_GAP = 0.01  # a run that leaves more of the initial suboptimality has not solved its problem
_LOSS_ROUNDING = 1e-14  # as a fraction of the loss
_SMALL_STEP = 0.01  # as a fraction of 1/L
_DECAYED = 0.1  # more epochs help little once a schedule has fallen to this multiplier
_SETBACK = 1.02  # a residual that grows by this factor in one epoch has lost ground
_AIM = 1e-4  # the fraction of the suboptimality that an advised number of epochs should leave
_MANY_EPOCHS, _MOST_ADVISED_EPOCHS = 60, 3000
_UNEVEN_COLUMNS, _LARGE_ENTRIES, _LARGE_NORM = 30.0, 30.0, 10.0
_SMALL_COLUMN, _FAR_ABOVE_THE_MEAN = 100.0, 5.0
_HOPELESS = 1000  # times n: resampling would not help if it left such a condition number
STILL_CONVERGING = "It is still converging."
ROUNDING_WARNINGS: dict[str | None, str] = {
    "rescued": "the run gets this far only thanks to rounding, as any plain float64 program would. "
    "Over the real numbers, its method does not converge at this step size.",
    "spoiled": "the run fails only because of rounding in float64. Over the real numbers, its "
    "method converges at this step size.",
}


def fraction_text(fraction: float) -> str:
    return f"{fraction:.0%}" if LARGE_GAP <= fraction < 100 else f"{fraction:.1e}"


def gap_left(history: dict[str, Any]) -> float | None:
    """Return the last P(w) - P* as a fraction of the first."""
    residuals = history.get("loss_residual")
    if residuals is None:
        return None
    return max(float(residuals[-1]), 0.0) / residuals[0] if residuals[0] > 0 else 0.0


def caution(plan: Plan, result: Result) -> str | None:
    """Say what may make the run wrong, even if it looks solved."""
    return " Also, ".join(_cautions(plan, result)) or None


def _cautions(plan: Plan, result: Result) -> Iterator[str]:
    name = method_name(plan.method)
    yield from result._cautions
    if result._why_unconfirmed:
        yield (
            f"rounding may decide whether {plan.label} converges at step size {result.lr:.3g}. "
            f"That is unconfirmed, as {result._why_unconfirmed}."
        )
    if result._ignores_l1:
        yield (
            f"the problem has {describe_term(plan.problem)}, but the epoch of {name} never called "
            "problem.prox. Call it, unless the method treats it in a way of its own."
        )
    for part in (plan.sampler, plan.method):
        if "rng" in vars(part) and not is_package_code(type(part)):
            yield (
                f"{type(part).__name__} has a self.rng of its own, which each run replaces by one "
                "that is made from `seed`. Remove it and set `seed`, or give it another name."
            )
    if plan.optimum and plan.problem.convex and result.no_residual:
        yield f"loss_residual is left empty: {result.no_residual}."


def problem_scales(problem: FiniteSum) -> Scales | None:
    model = compiled_model(problem)
    return data_scales(model.rows) if model else None


def diagnose(
    plan: Plan,
    result: Result,
    trials: Sequence[Trial],
    scales: Callable[[], Scales | None] | None = None,
    normalize: str = "none",
) -> str | None:
    """Return why the run has not solved its problem and what to try, or None if it has.

    `scales` and `normalize` describe the data, which a linear problem can also do itself.
    """
    if result.status == "interrupted" or not result.epochs:
        return None
    history, fraction, target = result.history, gap_left(result.history), plan.stop_residual
    run = _Run(plan, result, trials, scales, normalize)
    if np.isfinite(result.weights).all() and term_value(plan.problem, result.weights) == math.inf:
        return "the run ended outside its constraint. Let each epoch end with problem.prox."
    if result.status == "diverged":
        limit = "its starting loss" if plan.diverged_above is None else "diverged_above"
        return f"the run diverged: it ended above {limit}, or overflowed. {run.cause()}"
    if fraction is None:
        first, last = history["grad_norm_sq"][[0, -1]]
        if plan.optimum and plan.problem.convex and last > LARGE_GAP**2 * first:
            left = f"grad_norm_sq has fallen only from {first:.1e} to {last:.1e}"
            return f"the run is far from solved: {left}. {run.cause()}"
        return None
    last = history["loss_residual"][-1]
    at_rounding = last <= _LOSS_ROUNDING * abs(history["loss"][-1])
    is_warm = np.any(plan.init) and last <= LARGE_GAP * _default_gap(plan, result)
    if fraction <= LARGE_GAP or at_rounding or is_warm or (target is not None and last <= target):
        return None
    return f"{fraction_text(fraction)} of the initial suboptimality is left. {run.cause()}"


def _default_gap(plan: Plan, result: Result) -> float:
    """Return the suboptimality at the default start, by which a warm start is judged too."""
    loss = objective(plan.problem, replace(plan, init=0.0).start())
    return 0.0 if loss is None or result.optimal_loss is None else loss - result.optimal_loss


@dataclass
class _Run:
    plan: Plan
    result: Result
    trials: Sequence[Trial]
    scales: Callable[[], Scales | None] | None
    normalize: str

    @property
    def _errors(self) -> Any:
        return self.result.history.get("loss_residual", self.result.history["grad_norm_sq"])

    def cause(self) -> str:
        if self.plan.is_solver:
            budget = "passes" if self.plan.max_passes else "epochs"
            more = f"Give it more {budget}, or check its objective."
            more = more if self._unsteady() else f"{STILL_CONVERGING} {more}"
            return self._from_the_columns() or more
        if self.result._ignores_l1:
            return "The prox may be left out: see parent_takes_prox and problem.prox."
        # Uneven rows come last, as evening them out helps little while one of the others holds.
        causes = self._biased_order, self._from_the_columns, self._band, self._noise
        for cause in (*causes, self._from_the_rows):
            if found := cause():
                return found
        if self.plan.lr not in ("auto", "theory") and self._unsteady():
            return f"The step size is too large. Try {setting('lr', 'auto')}."
        if (
            self.plan.lr != "auto"
            and self.result.lr * (self.plan.problem.L or math.inf) < _SMALL_STEP
        ):
            return f"The step size is small for so few epochs. Try {setting('lr', 'auto')}."
        return self._slow()

    @cached_property
    def _scales(self) -> Scales | None:
        return self.scales() if self.scales else problem_scales(self.plan.problem)

    def _from_the_columns(self) -> str | None:
        if (scales := self._scales) is None:
            return None
        normalize, fix = self.normalize, f"Try {setting('dataset.normalize', 'standardize')}."
        if normalize != "standardize" and scales.uneven > _UNEVEN_COLUMNS:
            return f"The columns differ in scale, by {scales.uneven:,.0f} times. {fix}"
        # A penalty can hold a small column's weight down, and then nothing waits for it.
        is_free = scales.smallest**2 >= LARGE_GAP * (l2_strength(self.plan.problem) or 0.0)
        if (
            normalize != "standardize"
            and is_free
            and scales.typical > _SMALL_COLUMN * scales.smallest
        ):
            times = scales.typical / scales.smallest
            return (
                f"The columns differ in scale: one is {times:,.0f} times smaller than most. {fix}"
            )
        if normalize == "none" and scales.typical > _LARGE_ENTRIES:
            return f"The columns are far from unit scale, at about {scales.typical:,.0f}. {fix}"
        return None

    def _biased_order(self) -> str | None:
        if not self.result._favours_some_rows:
            return None
        return (
            f"The sampler {self.plan.sampler_name} takes some rows more often than others, which "
            f"changes the objective. To prefer rows of large norm, use {setting('resample', True)} "
            "instead."
        )

    def _from_the_rows(self) -> str | None:
        """A step size that was typed as a number would gain nothing from a lower L."""
        plan, mean, scales = self.plan, mean_L(self.plan.problem), self._scales
        if scales is None or not isinstance(plan.lr, str) or self.result.status == "diverged":
            return None
        times = plan.problem.L / mean if mean and plan.problem.L else 1.0
        is_hopeless = (
            plan.problem.mu and mean and mean / plan.problem.mu > _HOPELESS * plan.problem.n
        )
        if times >= _FAR_ABOVE_THE_MEAN and not is_hopeless:
            return (
                f"L is {times:,.0f} times its mean over the rows, which forces a small step size. "
                f"Try {setting('resample', True)}, which keeps the problem, or "
                f"{setting('dataset.normalize', 'rows')}."
            )
        if self.normalize != "rows" and scales.norm_ratio > _LARGE_NORM and not plan.resample:
            return (
                f"One row is {scales.norm_ratio:,.0f} times as long as most, which forces a small "
                f"step size. Try {setting('dataset.normalize', 'rows')}."
            )
        return None

    def _unsteady(self) -> bool:
        """Tell whether it diverged, or lost ground in its later half."""
        residuals = self._errors
        late = residuals[len(residuals) // 2 :]
        return self.result.status == "diverged" or bool((late[1:] > _SETBACK * late[:-1]).any())

    def _band(self) -> str | None:
        plan, lr = self.plan, self.result.lr
        L = plan.problem.L
        # No weight can overshoot under 1/(mL), and over 2/L the other methods may fail too.
        in_reach = L is None or 2 * step_size(plan.m, plan.m, L) < lr <= 2 / L
        held_down = any(lr < trial.lr <= 4 * lr and trial.score > 0 for trial in self.trials)
        noisy = plan.m < plan.problem.n and self.result.status != "diverged"
        if not plan.method.unstable_band or noisy:
            return None
        other = setting("algo", "rr_svrg")
        other += " (rr_sarah and adj_sarah_capped have no such band either)"
        if self._unsteady() and in_reach:
            first = "" if self.trials else f"{setting('lr', 'auto')}, or "
            return f"The step size lies in adj_sarah's unstable band. Try {first}{other}."
        if held_down and self._epochs_needed() > _MANY_EPOCHS:
            return f"The step size had to stay below adj_sarah's unstable band. Try {other}."
        return None

    def _noise(self) -> str | None:
        plan, method = self.plan, built_in(self.plan.method)
        if self.result.status == "diverged" and self.plan.lr != "auto":
            return None
        if not self._unsteady() and self._epochs_needed() < 100 * self.result.epochs:
            return None
        if method and method.noisy:  # it is a baseline, so another method is no answer
            fix = setting("schedule", "cosine") if plan.lr == "auto" else setting("lr", "auto")
            if plan.lr == "auto" and isinstance(plan.schedule, Cosine):
                fix = "many more epochs"
            return (
                f"{method.name} stalls at a noise floor, which falls with the step size. Try {fix}."
            )
        if plan.m < plan.problem.n:
            return (
                "Inexact mode stalls at a noise floor, which falls as m grows. Try "
                f"{setting('mode', 'exact')}."
            )
        return None

    def _epochs_needed(self) -> float:
        """Extend the rate of the later half."""
        epochs, residuals = self.result.history["epoch"], self._errors
        half = (len(epochs) - 1) // 2
        if not 0 < residuals[-1] < residuals[half]:
            return math.inf
        rate = math.log(residuals[half] / residuals[-1]) / (epochs[-1] - epochs[half])
        return float(epochs[-1] + math.log(residuals[-1] / residuals[0] / _AIM) / rate)

    def _slow(self) -> str:
        problem, needed = self.plan.problem, self._epochs_needed()
        if self.result.status == "diverged":
            return f"Try lr={self.result.lr / 10:.2g}."
        steps = self.result.history.get("epoch_lr", [1.0])
        if steps[-1] <= _DECAYED * max(steps) and not isinstance(self.plan.schedule, Cosine):
            return (
                "The schedule has left too small a step size. Try "
                f"{setting('schedule', 'constant')}."
            )
        if needed < _MOST_ADVISED_EPOCHS:
            # The rate slows as the easy directions are used up, so allow for more.
            key, length = "epochs", 3 * needed
            if self.plan.max_passes:
                spent = self.result.history["grad_evals"][-1] / self.plan.given_problem.n
                key, length = "max_passes", length / self.result.epochs * spent
            return f"{STILL_CONVERGING} Try {key}={math.ceil(_round_up(length))}."
        if self.plan.lr != "auto":
            return f"The step size may not suit the problem. Try {setting('lr', 'auto')}."
        lam = l2_strength(problem)
        mu = problem.mu or (lam if intercepts(problem) else None)
        if problem.L and lam is not None and (mu or 0) < problem.L / problem.n:
            ratio = "kappa" if problem.mu else "L/lam"
            kappa = f"{ratio} = {problem.L / mu:.3g}" if mu else "no penalty"
            return (
                f"The problem is ill-conditioned, with {kappa} and only {problem.n:,} rows. "
                f"Try {setting('problem.lam', 'L/n')}, or many more epochs."
            )
        return "The method is slow on this problem. Try many more epochs."


def _round_up(value: float) -> float:
    unit = 10 ** math.floor(math.log10(value))
    return float(math.ceil(value / unit) * unit)
