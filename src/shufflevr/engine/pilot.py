"""lr=auto: choose a step size from a few short trial runs.

The error is not unimodal in the step (the adjusted method has an unstable band), so every
candidate is tried. The best few then run longer, since instability can show late.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from shufflevr.arrays import Indices, Vector
from shufflevr.engine.stepping import Pairing, Stepper, starting_point
from shufflevr.methods import AdjustedSarah
from shufflevr.progress import progress_bar
from shufflevr.theory import step_size

# A seed of its own gives every seed of a sweep the same step.
_PILOT_SEED = 2**31 - 1
_FIRST_ROUND_EPOCHS = 3
_FINAL_ROUND_EPOCHS = 10
_FINALISTS = 4
_REPEATS = 3
_FLOOR = 1e-26  # relative to the start: below it, steps differ only in their rounding
_L_IF_UNKNOWN = 1.0
_MOST_EXTRA_HALVINGS = 40
_PROBE_ROWS = 1 << 17


@dataclass(frozen=True)
class Trial:
    """`score` is the change in log10 grad_norm_sq, or in the loss. Lower is better."""

    lr: float
    epochs: int
    score: float


def choose_step(
    pairing: Pairing, init: float | Vector, *, progress: bool
) -> tuple[float, list[Trial]]:
    """Return the step, and every trial that led to it."""
    w = starting_point(pairing.problem, init, _PILOT_SEED)
    L = pairing.problem.L or _L_IF_UNKNOWN
    halvings = math.ceil(math.log2(2 / L / step_size(pairing.problem.n, pairing.m, L)))
    steps = [2 / L / 2**k for k in range(halvings + 1)]
    expected = len(steps) * _FIRST_ROUND_EPOCHS + (_FINALISTS + _REPEATS) * _FINAL_ROUND_EPOCHS
    with progress_bar("Choosing lr", expected, "epoch", show=progress) as bar:
        judge = _Judge(pairing, w, bar.update)
        if not judge.at_start > 0:
            return steps[-1], []
        firsts = [judge.attempt(lr, _FIRST_ROUND_EPOCHS) for lr in steps]
        # Without L the grid is a guess, so go on down while the smallest step is not beaten.
        for _ in range(0 if pairing.problem.L else _MOST_EXTRA_HALVINGS):
            if min(trial.score for trial in firsts[:-1]) < min(firsts[-1].score, 0):
                break
            firsts.append(judge.attempt(firsts[-1].lr / 2, _FIRST_ROUND_EPOCHS))
        eligible = _below_the_band(firsts) if isinstance(pairing.method, AdjustedSarah) else firsts
        best = _final_round(judge, [t.lr for t in sorted(eligible, key=_rank)[:_FINALISTS]])
    return (best.lr if math.isfinite(best.score) else firsts[-1].lr), judge.trials


def _below_the_band(trials: list[Trial]) -> list[Trial]:
    """Keep the steps under the smallest one that failed.

    Above its unstable band the adjusted method converges only where rounding happens to zero
    the last gradient differences. The plain path and exact arithmetic can both diverge there.
    """
    failed = min((trial.lr for trial in trials if trial.score > 0), default=math.inf)
    return [trial for trial in trials if trial.lr < failed] or trials


def _final_round(judge: "_Judge", steps: list[float]) -> Trial:
    """Near an unstable band a step works on some seeds only, so the leader is tried on more."""
    standing = {lr: judge.attempt(lr, _FINAL_ROUND_EPOCHS) for lr in steps}
    confirmed = set()
    while (leader := min(standing.values(), key=_rank)).lr not in confirmed:
        confirmed.add(leader.lr)
        again = [judge.attempt(leader.lr, _FINAL_ROUND_EPOCHS, k + 1) for k in range(_REPEATS)]
        worst = max(again, key=_rank)
        if worst.score > 0.75 * leader.score:  # it lost a quarter of its progress
            standing[leader.lr] = worst
    return leader


class _Judge:
    def __init__(self, pairing: Pairing, w: Vector, on_epoch: Callable[[], object]) -> None:
        self._pairing, self._start, self._on_epoch = pairing, w, on_epoch
        self._probe = _probe_rows(pairing)
        self.trials: list[Trial] = []
        problem = pairing.problem
        self.at_start = problem.stationarity(w, problem.gradient(w, self._probe))
        self._first_loss = problem.loss(w) if self._probe is None else None

    def attempt(self, lr: float, epochs: int, repeat: int = 0) -> Trial:
        stepper = Stepper(self._pairing, self._start, lr, _PILOT_SEED + repeat)
        with np.errstate(all="ignore"):
            score = self._score(stepper, epochs)
        self.trials.append(Trial(lr, epochs, math.inf if math.isnan(score) else score))
        return self.trials[-1]

    def _score(self, stepper: Stepper, epochs: int) -> float:
        """Average the later half of a trial, so that one lucky epoch does not win."""
        scores = []
        for epoch in range(1, epochs + 1):
            stepper.advance()
            self._on_epoch()
            if not np.isfinite(stepper.w).all():
                return math.inf
            if epoch > (epochs + 1) // 2:
                scores.append(self._measure(stepper))
        if not self._loss_change(stepper.w) <= 0:
            return math.inf
        return float(max(np.mean(scores), np.mean(scores[-2:])))

    def _measure(self, stepper: Stepper) -> float:
        problem, probe, w = self._pairing.problem, self._probe, stepper.w
        # Without strong convexity, a small gradient may only mean that a trial sits on a plateau.
        if problem.mu is None and self._first_loss is not None:
            return self._loss_change(w)
        gradient = stepper.oracle.monitor(w) if probe is None else problem.gradient(w, probe)
        return float(np.log10(max(problem.stationarity(w, gradient) / self.at_start, _FLOOR)))

    def _loss_change(self, w: Vector) -> float:
        if self._first_loss is None:
            return 0.0
        return (self._pairing.problem.loss(w) or 0.0) - self._first_loss


def _rank(trial: Trial) -> tuple[float, float]:
    return trial.score, trial.lr


def _probe_rows(pairing: Pairing) -> Indices | None:
    """In inexact mode on large data, judge trials on a fixed sample, which keeps them O(m)."""
    size = max(_PROBE_ROWS, 16 * pairing.m)
    if size >= pairing.problem.n:
        return None
    return np.sort(np.random.default_rng(0).choice(pairing.problem.n, size, replace=False))
