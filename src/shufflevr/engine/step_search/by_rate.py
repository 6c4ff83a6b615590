"""The search for a run that converges linearly, whose best step size shows in a few epochs.

A first round scans a coarse grid. The best step size and its neighbours then run for longer, as
instability can show late.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from shufflevr.engine.backends.kernel_selection import lane_backend, lane_count
from shufflevr.engine.result import Trial
from shufflevr.engine.step_search.stability import StabilityLimit
from shufflevr.engine.step_search.trials import MOST_EXTRA_STEPS, SEARCH_SEED, Trials
from shufflevr.engine.stepper import Stepper
from shufflevr.problems.with_term import objective
from shufflevr.support.arrays import Vector, chunks

_FIRST_ROUND_EPOCHS, _FINAL_ROUND_EPOCHS = 3, 10
_ENOUGH_DECADES = 14  # finalists that gain this many have shown their rates
_REPEATS = 3
_BLOWN_UP = 1.0  # a score
_NEAR = 4  # two step sizes within this factor may fail alike
_PROGRESS_TO_KEEP = 0.75  # the fraction of its first trial's progress that a repeat must make
_FLOOR = 1e-26  # relative to the start: below it, step sizes differ only in their rounding


def search_by_rate(trials: Trials, limit: StabilityLimit) -> float:
    """Return the step size that does best in short trials, or the smallest if all of them fail."""
    scorer, largest = _Scorer(trials, limit), limit.largest_step(trials.bold_step)
    top = min(largest, trials.bold_step)
    halvings = max(0, round(math.log2(top / trials.cautious_step)))
    steps = [top / 2**k for k in range(halvings + 1)]
    below = [steps[-1] / 2 ** (k + 1) for k in range(MOST_EXTRA_STEPS)]
    if not trials.plan.problem.L:  # the grid is a guess, so it may go on below the theorem's step
        steps, below = steps + below, []
    firsts = _first_round(scorer, steps[::2])
    if min(trial.score for trial in firsts) > _BLOWN_UP:  # the stated L is too small
        firsts, steps = firsts + _first_round(scorer, below[::2]), steps + below
    above = [top * 2 ** (k + 1) for k in range(MOST_EXTRA_STEPS)]
    best = _final_round(scorer, firsts, steps + [lr for lr in above if lr <= largest])
    return best.lr if math.isfinite(best.score) else steps[-1]


def _first_round(scorer: "_Scorer", steps: list[float]) -> list[Trial]:
    """Go down until a step size makes progress, but less than the one before it."""
    found: list[Trial] = []
    for part in chunks(len(steps), entries=scorer.width):
        found += scorer.attempt(steps[part], _FIRST_ROUND_EPOCHS)
        if len(found) > 2 and found[-2].score < found[-1].score < 0:
            break
    return found


def _final_round(scorer: "_Scorer", firsts: list[Trial], allowed: list[float]) -> Trial:
    """Return a step size that beats both its neighbours, and that holds up when it is repeated."""
    leader = min(firsts, key=_rank)
    epochs, largest = scorer.epochs_to_decide(leader), max(trial.lr for trial in firsts)
    finalists: dict[float, Trial] = {}
    confirmed = set()
    while leader.lr not in confirmed:
        lr = leader.lr
        # L may be far too cautious, as when one row's norm is much larger than the others'.
        may_pass_the_grid = lr >= largest and lr in finalists and leader.score < 0
        untried = [s for s in allowed if s not in finalists and (s <= largest or may_pass_the_grid)]
        untried.sort(key=lambda step: abs(math.log2(step / lr)))
        if untried and lr / 2 <= untried[0] <= 2 * lr:
            finalists |= {t.lr: t for t in scorer.attempt(untried[: scorer.width], epochs)}
        else:
            finalists[lr] = scorer.confirm(leader)
            confirmed.add(lr)
        leader = min(finalists.values(), key=_rank)
    return leader


def _rank(trial: Trial) -> tuple[float, float]:
    return trial.score, trial.lr


class _Scorer:
    """Runs short trials, `width` at a time. A score below 0 means progress."""

    def __init__(self, trials: Trials, limit: StabilityLimit) -> None:
        self._trials, self._limit, plan = trials, limit, trials.plan
        # Under a limit, so few step sizes are left that lanes would not repay their compilation.
        self._in_lanes = lane_backend(plan) if plan.compiled and not limit.applies else None
        self.width = lane_count(plan) if self._in_lanes else 1
        self._first_loss = objective(plan.problem, plan.start())
        # Without strong convexity, a small gradient may only mean that a trial sits on a plateau.
        self._scores_the_loss = plan.problem.mu is None and self._first_loss is not None
        self._last_iterates: dict[float, Vector] = {}

    def attempt(self, steps: Sequence[float], epochs: int, repeat: int = 0) -> list[Trial]:
        """Score up to `width` step sizes. Each `repeat` has a seed of its own."""
        trials = self._trials
        # Idle lanes cost little, and a kernel of another width would have to be compiled.
        idle = [0.0] * (self.width - len(steps))
        stepper = trials.start(
            [*steps, *idle],
            self._in_lanes,
            seed=SEARCH_SEED + repeat,
            epochs=max(trials.plan.epochs, _FINAL_ROUND_EPOCHS),
            schedule=trials.schedule_from_its_peak,
        )
        with np.errstate(all="ignore"):
            scores = np.nan_to_num(self._scores(stepper, epochs), nan=np.inf, posinf=np.inf)
        self._last_iterates |= {lr: stepper.weights(k) for k, lr in enumerate(steps)}
        found = [Trial(lr, epochs, float(score)) for lr, score in zip(steps, scores, strict=False)]
        trials.done += found
        return found

    def epochs_to_decide(self, first: Trial) -> int:
        """Return the length of the final trials, which may be short if the best so far is fast."""
        if self._scores_the_loss or not first.score < 0:
            return _FINAL_ROUND_EPOCHS
        needed = math.ceil(first.epochs * _ENOUGH_DECADES / -first.score)
        return min(max(needed, first.epochs + 1), _FINAL_ROUND_EPOCHS)

    def confirm(self, leader: Trial) -> Trial:
        """Return the leader, or else a further trial of its step size that falls short."""
        lr, done = leader.lr, self._trials.done
        if not self._limit.holds_at(self._last_iterates[lr], lr):
            done.append(Trial(lr, 0, math.inf))
            return done[-1]
        # Near a step size that failed, or past 2/L, one may work on some seeds only.
        failed = [trial.lr for trial in done if trial.epochs and trial.score > 0]
        is_near_a_failure = any(lr / _NEAR <= other <= _NEAR * lr for other in failed)
        if is_near_a_failure or lr * (self._trials.plan.problem.L or 0.0) > 2:
            for repeat in range(1, _REPEATS + 1):
                (again,) = self.attempt([lr], leader.epochs, repeat)
                if again.score > _PROGRESS_TO_KEEP * leader.score:  # scores are negative
                    return again
        return leader

    def _scores(self, stepper: Stepper, epochs: int) -> Any:
        """Average the later half of a trial, so that one lucky epoch does not win."""
        scores, alive = [], stepper.finite()
        for epoch in range(1, epochs + 1):
            stepper = self._trials.advanced(stepper)
            alive &= stepper.finite()
            if not alive.any():
                return np.full(len(alive), np.inf)
            for run in np.flatnonzero(~alive):
                stepper.retire(int(run))
            if epoch > (epochs + 1) // 2:
                scores.append(np.atleast_1d(self._error(stepper)))
        late = np.maximum(np.mean(scores, axis=0), np.mean(scores[-2:], axis=0))
        return np.where(alive & (self._loss_change(stepper) <= 0), late, np.inf)

    def _error(self, stepper: Stepper) -> Any:
        if self._scores_the_loss:
            return self._loss_change(stepper)
        norm_sq = stepper.problem.stationarity(stepper.w, stepper.oracle.monitor(stepper.w))
        return np.log10(np.maximum(norm_sq / self._trials.first_grad_norm_sq, _FLOOR))

    def _loss_change(self, stepper: Stepper) -> Any:
        loss: Any = None if self._first_loss is None else objective(stepper.problem, stepper.w)
        return 0.0 if loss is None else loss - self._first_loss
