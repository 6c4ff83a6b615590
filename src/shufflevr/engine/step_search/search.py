"""lr=auto: choose a step size from a few short trial runs.

The error is not unimodal in the step (the adjusted method has an unstable band), so a first round
scans a coarse grid. The best step and its neighbours then run longer, as instability can show late.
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
_ENOUGH_DECADES = 14  # finalists that gain this many have shown their rates
_REPEATS = 3
_BLOWN_UP = 1.0  # a score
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
        steps = [2 / L / 2**k for k in range(halvings + 1)]
        firsts = _up_to_the_band(judge, steps) if banded and not real else []
        ceiling = min((trial.lr for trial in firsts if trial.score > 0), default=math.inf)
        below = [steps[-1] / 2 ** (k + 1) for k in range(_MOST_EXTRA_STEPS)]
        firsts = firsts or _from_the_top(judge, (steps if plan.problem.L else steps + below)[::2])
        if not plan.problem.L:  # the grid is a guess, so it may go on below the theory's step
            steps += below
        elif min(trial.score for trial in firsts) > _BLOWN_UP:  # the stated L is too small
            firsts, steps = firsts + _from_the_top(judge, below[::2]), steps + below
        above = [steps[0] * 2 ** (k + 1) for k in range(_MOST_EXTRA_STEPS)]
        best = _final_round(judge, firsts, [lr for lr in steps + above if lr < ceiling], way)
    return (best.lr if math.isfinite(best.score) else steps[-1]), judge.trials


def _from_the_top(judge: "_Judge", steps: list[float]) -> list[Trial]:
    """Go down until a step makes progress, but less than the step before it."""
    trials: list[Trial] = []
    for part in chunks(len(steps), entries=judge.width):
        trials += judge.attempt(steps[part], _FIRST_ROUND_EPOCHS)
        if len(trials) > 2 and trials[-2].score < trials[-1].score < 0:
            break
    return trials


def _up_to_the_band(judge: "_Judge", steps: list[float]) -> list[Trial]:
    """With no ideal kernel, all that can be done is to stay under every step that fails.

    Return no trial if even the smallest step fails.
    """
    trials: list[Trial] = []
    rising = steps[:-2][::-1] or steps  # up to 2/(mL), no correction weight can magnify anything
    for part in chunks(len(rising), entries=judge.width):
        trials += judge.attempt(rising[part], _FIRST_ROUND_EPOCHS)
        if any(trial.score > 0 for trial in trials):
            break
    return [] if trials[0].score > 0 else trials


def _final_round(judge: "_Judge", firsts: list[Trial], allowed: list[float], way: Way) -> Trial:
    """Return a step that beats both its neighbours, and that holds up when it is repeated."""
    leader = min((trial for trial in firsts if trial.lr <= max(allowed)), key=_rank)
    epochs, largest = judge.epochs_to_decide(leader), max(trial.lr for trial in firsts)
    standing: dict[float, Trial] = {}
    confirmed = set()
    while leader.lr not in confirmed:
        lr = leader.lr
        # L may be far too cautious, as when one row is much longer than the rest.
        may_pass_the_grid = lr >= largest and lr in standing and leader.score < 0
        untried = [s for s in allowed if s not in standing and (s <= largest or may_pass_the_grid)]
        untried.sort(key=lambda step: abs(math.log2(step / lr)))
        if untried and lr / 2 <= untried[0] <= 2 * lr:
            standing |= {t.lr: t for t in judge.attempt(untried[: judge.width], epochs)}
        else:
            standing[lr] = _repeated(judge, leader, way)
            confirmed.add(lr)
        leader = min(standing.values(), key=_rank)
    return leader


def _repeated(judge: "_Judge", leader: Trial, way: Way) -> Trial:
    """Try other seeds, and the run's own arithmetic. Return a repeat that falls short, if any."""
    lr, failed = leader.lr, [trial.lr for trial in judge.trials if trial.score > 0]
    # Near a step that failed, or past 2/L, a step may work on some seeds only.
    is_risky = any(lr / _NEAR <= other <= _NEAR * lr for other in failed) or lr * judge.L > 2
    suspect = judge.pseudocode_if_suspect(lr, way) if way.name == "kernel" else None
    if suspect:  # its rounding fails in some epochs only, so nothing less would show that
        ways = [suspect] * _REPEATS
    elif is_risky:
        ways = [way if way.name == judge.way.name else judge.way] * (_REPEATS - 1) + [way]
    else:
        ways = [] if way.name == judge.way.name else [way]
    epochs = leader.epochs if suspect or is_risky else _FIRST_ROUND_EPOCHS
    for seed, on_way in enumerate(ways, 1):
        (again,) = judge.attempt([lr], epochs, seed, on_way)
        expected = leader.score * min(1.0, again.epochs / leader.epochs) ** 2
        if again.score > _PROGRESS_TO_KEEP * expected:  # scores are negative
            return again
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
        # Without strong convexity, a small gradient may only mean that a trial sits on a plateau.
        self._judges_by_loss = problem.mu is None and self._first_loss is not None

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

    def epochs_to_decide(self, first: Trial) -> int:
        """Finalists need not go on to the rounding floor, if the first round's best is fast."""
        if self._judges_by_loss or not first.score < 0:
            return _FINAL_ROUND_EPOCHS
        needed = math.ceil(first.epochs * _ENOUGH_DECADES / -first.score)
        return min(max(needed, first.epochs + 1), _FINAL_ROUND_EPOCHS)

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
        if self._judges_by_loss:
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
