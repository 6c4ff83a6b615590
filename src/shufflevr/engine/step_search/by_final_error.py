"""The search for a run that ends on a noise floor, whose best step size depends on its length.

Trials of one epoch scan the powers of two. Then come rounds, each four times as long as the one
before and the last as long as the run, which look for a minimum near the previous best.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from shufflevr.engine.plan import Plan
from shufflevr.engine.result import Trial
from shufflevr.engine.step_search.stability import StabilityLimit
from shufflevr.engine.step_search.trials import MOST_EXTRA_STEPS, Trials
from shufflevr.problems import Optimum
from shufflevr.problems.with_term import objective
from shufflevr.support.arrays import Vector

_MOST_COST = 5  # of all trials together, as a multiple of the run's
_LONGER_BY = 4
_EPOCHS_IF_NONE = 10  # the length to plan for, if the run has epochs=0
_LATE_PART, _MOST_POINTS = 0.5, 8  # where in a trial its error is measured, and how often
_SOLVED = 1e-14  # relative to the first suboptimality: below it, losses differ by their rounding


class _Outcome(NamedTuple):
    """`score` is the expected change of the error, or infinity if the trial made no progress."""

    score: float
    lr: float
    is_noisy: bool
    w: Vector


def search_by_final_error(trials: Trials, limit: StabilityLimit, optimum: Optimum | None) -> float:
    """Return the step size at which the run is expected to end lowest."""
    search, epochs = _Search(trials, limit), _epochs(trials.plan)
    best, length = search.scan(), 1.0
    shorter_rounds = max(0, int(math.log2(epochs)) // 2 - 1)  # none has under four epochs
    for longer in (epochs / _LONGER_BY**k for k in range(shorter_rounds, -1, -1)):
        if optimum and _is_solved(trials.plan, best.w, optimum):
            break  # a longer trial would favour a step size that gets there later
        # The best step size stays as it is, or falls as 1 / length, or does something between.
        best = search.round(best.lr / 2 ** round(math.log2(longer / length) / 2), longer)
        length = longer
    lr = best.lr
    while not limit.holds_at(best.w, lr) and lr > trials.cautious_step:
        lr /= 2
    return lr


def _epochs(plan: Plan) -> float:
    """With `max_passes` this is an estimate."""
    if plan.max_passes:
        return max(1.0, plan.budget / (2 * plan.m))
    return plan.epochs or _EPOCHS_IF_NONE


def _is_solved(plan: Plan, w: Vector, optimum: Optimum) -> bool:
    with np.errstate(all="ignore"):
        first, last = (plan.given_problem.residual(x, optimum) for x in (plan.start(), w))
    return bool(last <= max(plan.stop_residual or 0.0, _SOLVED * first))


class _Search:
    def __init__(self, trials: Trials, limit: StabilityLimit) -> None:
        self._trials = trials
        top = 2.0 ** math.floor(math.log2(trials.bold_step))
        self._largest = limit.largest_step(top)
        self._top = min(top, self._largest)
        self._smallest = trials.cautious_step / 2**MOST_EXTRA_STEPS
        self._first_error = self._error(trials.plan.start())
        self._epochs_left = _MOST_COST * _epochs(trials.plan)

    def scan(self) -> _Outcome:
        """Go down by quarters until a step size makes progress, but less than the one before."""
        tried = [self._attempt(self._top, 1)]
        while (lr := tried[-1].lr / 4) > self._smallest:
            tried.append(self._attempt(lr, 1))
            if tried[-2].score < tried[-1].score < 0:
                break
        return min(tried)

    def round(self, guess: float, epochs: float) -> _Outcome:
        """Extend a range of step sizes from `guess` until the best lies within it."""
        tried = [self._attempt(guess, epochs)]  # in rising order
        while True:
            best, lowest, highest = min(tried), tried[0], tried[-1]
            if best.score < 0 and self._epochs_left < epochs and len(tried) > 1:
                return best
            may_go_down = lowest.lr / 2 > self._smallest
            # Noise makes false minima, so only a steady trial can close the range from below.
            if lowest.is_noisy and may_go_down:
                tried.insert(0, self._attempt(lowest.lr / 2, epochs))
            elif best is highest and 2 * highest.lr <= self._largest:
                tried.append(self._attempt(2 * highest.lr, epochs))
            elif best is lowest and may_go_down:
                tried.insert(0, self._attempt(lowest.lr / 2, epochs))
            else:
                return best

    def _attempt(self, lr: float, epochs: float) -> _Outcome:
        trials, plan = self._trials, self._trials.plan
        keys: dict[str, Any] = {"epochs": round(epochs)}
        if plan.max_passes:
            keys["max_passes"] = plan.max_passes * epochs / _epochs(plan)
        if epochs < _epochs(plan) or not plan.budget:
            keys["schedule"] = trials.schedule_from_its_peak
        stepper, errors, steps = trials.start([lr], **keys), [], []
        # Each point takes a pass over all the data, which in inexact mode may dwarf the trial.
        points = min(_MOST_POINTS, math.ceil(_MOST_POINTS * epochs * plan.m / plan.problem.n))
        marks = np.linspace(1, 1 - _LATE_PART, points) * stepper.plan.budget
        while stepper.finite().all() and not stepper.is_spent():
            before = stepper.spent
            stepper = trials.advanced(stepper)
            if ((before < marks) & (marks <= stepper.spent)).any():
                errors.append(self._error(stepper.w))
                steps.append(stepper.latest_epoch(0).lr)
        self._epochs_left -= epochs * stepper.spent / stepper.plan.budget
        score, is_noisy = math.inf, True
        if stepper.is_spent() and np.isfinite(errors).all() and errors[-1] < self._first_error:
            noise = _noise(errors, steps)
            score, is_noisy = min(errors) + noise - self._first_error, noise > 0
        trials.done.append(Trial(lr, stepper.epochs, score))
        return _Outcome(score, lr, is_noisy, stepper.w)

    def _error(self, w: Vector) -> float:
        """Return the loss, or with none the squared norm of the gradient."""
        problem = self._trials.plan.problem
        with np.errstate(all="ignore"):
            loss = objective(problem, w)
            return problem.stationarity(w, problem.gradient(w)) if loss is None else loss


def _noise(errors: list[float], steps: list[float]) -> float:
    """Return the mean rise between a trial's late errors, scaled to its last step size.

    On a noise floor one error can be two decades off its mean over seeds. The least of the late
    errors plus this noise is a steadier estimate, and is the last error if they only fall.
    """
    changes = zip(np.diff(errors), steps[1:], strict=True)
    rises = [change * steps[-1] / step for change, step in changes if change > 0 and step > 0]
    return float(np.mean(rises)) if rises else 0.0
