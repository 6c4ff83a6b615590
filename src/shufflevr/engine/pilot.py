"""lr=auto: choose a step size from a few short trial runs.

The error is not unimodal in the step (the adjusted method has an unstable band), so a whole
grid is tried. The best few then run longer, since instability can show late.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from shufflevr.arrays import Indices, chunks
from shufflevr.engine.epochs.kernel_choice import ideal_way, lane_way, width_for
from shufflevr.engine.epochs.way import Way
from shufflevr.engine.epochs.written import Written
from shufflevr.engine.parts.copies import own_copy
from shufflevr.engine.parts.sampling import rows_in_epoch
from shufflevr.engine.parts.schedules import BUILT_IN, Constant, Schedule, share_in
from shufflevr.engine.plan import Plan
from shufflevr.engine.result import Trial
from shufflevr.engine.rounding.suspicion import Suspicion
from shufflevr.engine.rounding.twins import MOST_WORK, pseudocode_way, work_of_a_twin
from shufflevr.engine.stepping import Stepper
from shufflevr.methods import AdjustedSarah
from shufflevr.methods.base import has_unstable_band
from shufflevr.problems.bounds import step_size
from shufflevr.problems.with_term import objective
from shufflevr.terminal.progress import progress_bar

# A seed of its own gives every seed of a sweep the same step.
_PILOT_SEED = 2**31 - 1
_FIRST_ROUND_EPOCHS, _FINAL_ROUND_EPOCHS = 3, 10
_FIRST_ROUND_STEPS, _FINALISTS = 16, 4
_REPEATS = 3
_NEAR = 4  # two steps within this factor may fail alike
_PROGRESS_TO_KEEP = 0.75  # the share of its first trial's progress that a repeat must make
_FLOOR = 1e-26  # relative to the start: below it, steps differ only in their rounding
_L_IF_UNKNOWN = 1.0
_MOST_SHARES = 100_000
_MOST_EXTRA_STEPS = 40  # at either end of the grid
_PROBE_ROWS, _PROBE_EPOCHS = 1 << 17, 16  # a probe has this many rows, or this many epochs' worth


def choose_step(plan: Plan, way: Way, *, progress: bool) -> tuple[float, list[Trial]]:
    """Return the step for a run on `way`, and every trial that led to it."""
    L, banded = plan.problem.L or _L_IF_UNKNOWN, has_unstable_band(plan.method)
    halvings = math.ceil(math.log2(2 / L / step_size(plan.problem.n, plan.m, L)))
    # Rounding can make a step in the band converge, and the real recurrence cannot be fooled so.
    real = ideal_way(plan) if banded or way.name == "ideal" else None
    in_lanes = lane_way(plan) if plan.compiled else None
    quick = real or in_lanes or way
    with progress_bar("Choosing lr", None, "epoch", show=progress) as bar:
        schedule = _from_its_peak(plan, way, 2 / L / 2**halvings)
        judge = _Judge(plan, schedule, quick, bar.update)
        if not judge.at_start > 0:
            return 2 / L / 2**halvings, []
        # Without L the grid is a guess, so it may go on below the theory's step.
        extra = 0 if plan.problem.L else _MOST_EXTRA_STEPS
        firsts = _first_round(judge, [2 / L / 2**k for k in range(halvings + extra + 1)], halvings)
        failed = [trial.lr for trial in firsts if trial.score > 0]
        eligible = firsts
        if banded and not real:  # all that can be done is to stay under every step that failed
            eligible = [t for t in firsts if t.lr < min(failed, default=math.inf)] or firsts
        finalists = [t.lr for t in sorted(eligible, key=_rank)[: max(_FINALISTS, judge.width)]]
        standing = {t.lr: t for t in judge.attempt(finalists, _FINAL_ROUND_EPOCHS)}
        _go_on_upward(judge, standing, firsts[0].lr)
        best = _confirm(judge, standing, failed, way)
    return (best.lr if math.isfinite(best.score) else firsts[-1].lr), judge.trials


def _first_round(judge: "_Judge", steps: list[float], halvings: int) -> list[Trial]:
    """Try the largest steps, and go on down while the smallest is not clearly beaten."""
    trials = judge.attempt(steps[: min(_FIRST_ROUND_STEPS, halvings + 1)], _FIRST_ROUND_EPOCHS)
    while len(trials) < len(steps):
        if min(trial.score for trial in trials[:-2]) < min(trials[-2].score, trials[-1].score, 0):
            break
        trials += judge.attempt(steps[len(trials) :][: judge.width], _FIRST_ROUND_EPOCHS)
    return trials


def _go_on_upward(judge: "_Judge", standing: dict[float, Trial], largest: float) -> None:
    """L may be far too cautious, as when one row is much longer than the rest."""
    for _ in range(_MOST_EXTRA_STEPS // judge.width):
        leader = min(standing.values(), key=_rank)
        if leader.lr < largest or not leader.score < 0:
            return
        larger = [largest * 2 ** (k + 1) for k in range(judge.width)]
        standing |= {trial.lr: trial for trial in judge.attempt(larger, _FINAL_ROUND_EPOCHS)}
        largest = larger[-1]


def _confirm(judge: "_Judge", standing: dict[float, Trial], failed: list[float], way: Way) -> Trial:
    """Return the best step that holds up on other seeds, and in the run's own arithmetic."""
    confirmed = set()
    while (leader := min(standing.values(), key=_rank)).lr not in confirmed:
        confirmed.add(leader.lr)
        lr, checks = leader.lr, []
        # Near a step that failed, or past 2/L, a step may work on some seeds only.
        if any(lr / _NEAR <= other <= _NEAR * lr for other in failed) or lr * judge.L > 2:
            ways = [judge.way] if way.name == judge.way.name else [judge.way, way]
            checks = [(p, _FINAL_ROUND_EPOCHS, k + 1) for p in ways for k in range(_REPEATS)]
        elif way.name != judge.way.name:
            checks = [(way, _FINAL_ROUND_EPOCHS // 2, 1)]
        if way.name == "kernel" and (pseudocode := judge.pseudocode_if_suspect(lr, way)):
            checks += [(pseudocode, _FINAL_ROUND_EPOCHS, k + 1) for k in range(_REPEATS)]
        for on_way, epochs, repeat in checks:
            (again,) = judge.attempt([lr], epochs, repeat, on_way)
            expected = leader.score * min(1.0, again.epochs / leader.epochs) ** 2
            if again.score > _PROGRESS_TO_KEEP * expected:  # scores are negative
                standing[lr] = again
                break
    return leader


class _Judge:
    def __init__(
        self, plan: Plan, schedule: Schedule, way: Way, on_epoch: Callable[[], object]
    ) -> None:
        problem, w = plan.problem, replace(plan, seed=_PILOT_SEED).start()
        self._plan = replace(
            plan,
            init=w,
            epochs=max(plan.epochs, _FINAL_ROUND_EPOCHS),
            schedule=schedule,
        )
        self._probe, self._on_epoch = _probe_rows(plan), on_epoch
        self.way, self.width = way, width_for(plan) if way.lanes else 1
        self.L = problem.L or 0.0
        self.trials: list[Trial] = []
        self._compiled_instead: dict[Way, Way] = {}  # so that only one trial has a slow epoch
        self.at_start = problem.stationarity(w, problem.gradient(w, self._probe))
        self._first_loss = objective(problem, w) if self._probe is None else None

    def attempt(
        self, steps: Sequence[float], epochs: int, repeat: int = 0, way: Way | None = None
    ) -> list[Trial]:
        plan, trials = replace(self._plan, seed=_PILOT_SEED + repeat), []
        for part in chunks(len(steps), entries=self.width):
            # Idle lanes cost little, and a kernel of another width would have to be compiled.
            idle = [0.0] * (self.width - len(steps[part]))
            way = way or self.way
            stepper = Stepper(plan, self._compiled_instead.get(way, way), [*steps[part], *idle])
            with np.errstate(all="ignore"):
                scores = np.nan_to_num(self._scores(stepper, epochs), nan=np.inf, posinf=np.inf)
            if isinstance(stepper.way, Written):
                self._compiled_instead[way] = stepper.way
            trials += [
                Trial(lr, epochs, float(s)) for lr, s in zip(steps[part], scores, strict=False)
            ]
        self.trials += trials
        return trials

    def pseudocode_if_suspect(self, lr: float, kernel: Way) -> Way | None:
        """Return the way on which to try a step too, if the kernel's rounding may flatter it."""
        plan = replace(self._plan, seed=_PILOT_SEED)
        if not isinstance(plan.method, AdjustedSarah) or work_of_a_twin(plan) > MOST_WORK:
            return None
        stepper, suspicion = Stepper(plan, kernel, [lr]), Suspicion(plan)
        stepper.advance()
        if epoch := stepper.adjusted_epoch(0):
            suspicion.follow(epoch, 1, stepper.weights(0))
        return pseudocode_way(plan) if suspicion.is_raised else None

    def _scores(self, stepper: Stepper, epochs: int) -> Any:
        """Average the later half of a trial, so that one lucky epoch does not win."""
        scores, alive = [], stepper.finite()
        for epoch in range(1, epochs + 1):
            while stepper.epochs < epoch:  # it may go back to its start, and to NumPy
                stepper.advance()
            self._on_epoch()
            alive &= stepper.finite()
            if not alive.any():
                return np.full(len(alive), np.inf)
            for run in np.flatnonzero(~alive):
                stepper.retire(int(run))
            if epoch > (epochs + 1) // 2:
                scores.append(np.atleast_1d(self._measure(stepper)))
        late = np.maximum(np.mean(scores, axis=0), np.mean(scores[-2:], axis=0))
        return np.where(alive & (self._loss_change(stepper) <= 0), late, np.inf)

    def _measure(self, stepper: Stepper) -> Any:
        problem, probe, w = stepper.problem, self._probe, stepper.w
        # Without strong convexity, a small gradient may only mean that a trial sits on a plateau.
        if problem.mu is None and self._first_loss is not None:
            return self._loss_change(stepper)
        gradient = stepper.oracle.monitor(w) if probe is None else problem.gradient(w, probe)
        return np.log10(np.maximum(problem.stationarity(w, gradient) / self.at_start, _FLOOR))

    def _loss_change(self, stepper: Stepper) -> Any:
        loss: Any = None if self._first_loss is None else objective(stepper.problem, stepper.w)
        return 0.0 if loss is None else loss - self._first_loss


def _from_its_peak(plan: Plan, way: Way, small_step: float) -> Schedule:
    """Trials are short, so they would take a warm-up for a reason to raise the step."""
    if type(plan.schedule) in BUILT_IN.values():
        return plan.schedule
    own, budget = own_copy(plan.schedule), max(plan.budget, 1)
    spent = _evaluations_before(plan, way, small_step) if plan.max_passes else itertools.count()
    within = itertools.takewhile(lambda each: each < budget, itertools.islice(spent, _MOST_SHARES))
    shares = [share_in(own, epoch, each / budget) for epoch, each in enumerate(within)]
    later = shares[int(np.argmax(shares)) :]
    return lambda epoch, done: later[min(epoch, len(later) - 1)]


def _evaluations_before(plan: Plan, way: Way, lr: float) -> Iterator[float]:
    """Yield the count before each epoch: that of two real ones, and then at the second's rate."""
    stepper, counts = Stepper(replace(plan, schedule=Constant()), way, [lr]), [0.0]
    while stepper.epochs < 2:
        stepper.advance()
        counts[stepper.epochs :] = [stepper.spent]  # it may go back to its start
    yield from counts
    rows = partial(rows_in_epoch, plan.m, plan.growth, n=plan.problem.n)
    spent, per_row = counts[2], (counts[2] - counts[1]) / rows(1)
    for epoch in itertools.count(2):
        spent += per_row * rows(epoch)
        yield spent


def _rank(trial: Trial) -> tuple[float, float]:
    return trial.score, trial.lr


def _probe_rows(plan: Plan) -> Indices | None:
    """In inexact mode on large data, judge trials on a fixed sample, which keeps them O(m)."""
    size = max(_PROBE_ROWS, _PROBE_EPOCHS * plan.m)
    if size >= plan.problem.n:
        return None
    return np.sort(np.random.default_rng(0).choice(plan.problem.n, size, replace=False))
