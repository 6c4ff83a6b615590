"""The upper limit on the step size of a method whose correction weights grow within an epoch.

Under it, the end of an epoch amplifies an error only moderately. In exact mode, a step size must
also pass a stress test, since such a method fails when rows of high curvature happen to come last,
and an ordinary trial seldom shows that.
"""

import itertools
import math
from functools import cache, cached_property, partial

import numpy as np

from shufflevr.engine.backends.base import AdjustedEpoch
from shufflevr.engine.parts.samplers import Cyclic, Sampler, is_built_in
from shufflevr.engine.parts.sampling import rows_in_epoch
from shufflevr.engine.result import Trial
from shufflevr.engine.rounding.amplification import amplification, random_direction
from shufflevr.engine.step_search.trials import MOST_EXTRA_STEPS, SEARCH_SEED, Trials
from shufflevr.engine.stepper import Stepper
from shufflevr.problems.base import FiniteSum, epsilon
from shufflevr.problems.linear.base import Compiled
from shufflevr.problems.with_term import objective
from shufflevr.support.arrays import Indices, Vector

_MOST_AMPLIFICATION = 1e6
_DRAWS = 8
_EVEN = 0.7  # the least fall of the loss in a first epoch, as a fraction of the largest
_MARGIN = math.sqrt(2)  # for the orders that the test has not seen
_HEADROOM = 4  # for a curvature that was measured at the start alone
_RARITY = 1e5


class StabilityLimit:
    """It `applies` only to a method with an unstable band, and allows others any step size."""

    def __init__(self, trials: Trials) -> None:
        self._trials, plan = trials, trials.plan
        self.applies = plan.method.unstable_band
        self._multiplier, self._m = _steepest_epoch(trials) if self.applies else (1.0, plan.m)
        self._is_exact = self._m == plan.problem.n
        self._passed: dict[float, AdjustedEpoch] = {}

    def largest_step(self, guess: float) -> float:
        """Return the limit, which is looked for among `guess` times the powers of two."""
        highest, plan = guess * 2**MOST_EXTRA_STEPS, self._trials.plan
        if not self.applies:
            return highest
        if plan.problem.L and self._is_exact:  # past this, one row alone can make the error grow
            highest = plan.batch / self._largest_curvature(plan.problem.L) / self._multiplier
        lowest, passes = self._trials.cautious_step / 2**MOST_EXTRA_STEPS, cache(self._passes)
        lr = min(guess, highest)
        while lr < highest and passes(lr):
            lr = min(16 * lr, highest)
        while lr > lowest and not passes(lr):
            lr /= 2
        return lr / _MARGIN if self._is_exact else lr

    def _largest_curvature(self, L: float) -> float:
        """A user's L may be far too cautious."""
        measured = 0.0 if self._curvatures is None else float(self._curvatures.max())
        return min(L, _HEADROOM * measured) if measured > 0 else L

    def holds_at(self, w: Vector, lr: float) -> bool:
        """Tell whether the amplification is small at w too, where the curvature may be higher."""
        if not self._passed:
            return True
        tested, epoch = max(self._passed.items())
        return self._amplifies_little(epoch._replace(lr=epoch.lr * lr / tested), [w])

    def _passes(self, lr: float) -> bool:
        stepper = self._start(lr, 0)
        stepper = self._trials.advanced(stepper)
        epoch = stepper.backend.steepest_call() or stepper.latest_epoch(0)
        problem = self._trials.plan.problem
        # A linear model that starts far out, where its loss is flat, meets its curvature near 0.
        is_linear = isinstance(problem, Compiled)
        points = [stepper.w, np.zeros(problem.d) if is_linear else self._trials.plan.start()]
        if self._amplifies_little(epoch, points) and (
            not self._is_exact or self._is_steady(lr, stepper)
        ):
            self._passed[lr] = epoch
        else:
            self._trials.done.append(Trial(lr, 0, math.inf))
        return lr in self._passed

    def _start(self, lr: float, repeat: int) -> Stepper:
        """Return a run in which every epoch is like the real run's steepest."""
        steady = {"m": self._m, "growth": 1.0, "schedule": "constant", "max_passes": None}
        keys = steady | {"sampler": self._sampler, "seed": SEARCH_SEED + repeat, "epochs": 2}
        return self._trials.start([lr * self._multiplier], **keys)

    def _amplifies_little(self, epoch: AdjustedEpoch, points: list[Vector]) -> bool:
        """Try the epoch's rows in random orders, and in their own if the run might have that."""
        rng, most = np.random.default_rng(0), _MOST_AMPLIFICATION
        measure = partial(amplification, self._trials.plan, harmless=most, enough=most)
        own = [] if isinstance(self._sampler, _HighCurvatureLast) else [epoch.rows]
        orders = itertools.chain(own, (rng.permutation(epoch.rows) for _ in range(_DRAWS)))
        return all(measure(epoch._replace(rows=rows), points) <= most for rows in orders)

    def _is_steady(self, lr: float, first: Stepper) -> bool:
        """The stress test: two epochs must each lower the loss, the first by an even amount.

        `first` is its first run, after one epoch.
        """
        problem, start, falls = first.problem, self._trials.plan.start(), []
        for repeat in range(_DRAWS):
            stepper = self._start(lr, repeat) if repeat else first
            if repeat:
                stepper = self._trials.advanced(stepper)
            between = stepper.w
            falls.append(_fall_of_the_loss(problem, start, between))
            if min(falls) < _EVEN * max(*falls, 0.0):
                return False
            stepper = self._trials.advanced(stepper)
            if _fall_of_the_loss(problem, between, stepper.w) < 0:
                return False
        return True

    @cached_property
    def _curvatures(self) -> Vector | None:
        """Of each row. With batches, measuring them one by one would take too long."""
        plan = self._trials.plan
        if isinstance(row_L := getattr(plan.problem, "row_L", None), np.ndarray):
            return row_L
        if plan.batch > 1:
            return None
        w, rows = plan.start(), range(plan.problem.n)
        return np.nan_to_num([_curvature(plan.problem, w, i) for i in rows], posinf=0.0)

    @cached_property
    def _sampler(self) -> Sampler:
        """An order that is not left to chance is tested as it is."""
        usual = self._trials.plan.sampler
        is_random = is_built_in(usual) and not isinstance(usual, Cyclic)
        if self._is_exact and is_random and self._curvatures is not None and self._curvatures.any():
            return _HighCurvatureLast(usual, self._curvatures)
        return usual


class _HighCurvatureLast(Sampler):
    """Moves some rows to the end of an order, drawing each in proportion to its curvature.

    It moves so many that the usual sampler would end an epoch as badly once in `_RARITY` times.
    """

    reads_w = False

    def __init__(self, usual: Sampler, curvatures: Vector) -> None:
        self._usual, self._curvatures = usual, curvatures
        ratios = curvatures[curvatures > 0] / curvatures.mean()
        divergence = float(ratios @ np.log(ratios)) / len(curvatures)  # Kullback and Leibler's
        self._count = math.ceil(math.log(_RARITY) / max(divergence, 0.01))

    def order(self, problem: FiniteSum, w: Vector | None, epoch: int, m: int) -> Indices:
        self._usual.rng = self.rng
        rows, count = self._usual.order(problem, w, epoch, m), min(self._count, m)
        keys = self._curvatures[rows] / self.rng.standard_exponential(m)
        last = np.argpartition(keys, -count)[-count:]
        return np.append(np.delete(rows, last), rows[last[np.argsort(keys[last])]])


def _curvature(problem: FiniteSum, w: Vector, i: int) -> float:
    """Estimate the norm of one row's Hessian, by two steps of the power method."""
    distance, here = 1e-4 * (np.linalg.norm(w) or 1.0), problem.gradient(w, i)
    change = random_direction(len(w))
    for _ in range(2):
        change = problem.gradient(w + distance * change / (np.linalg.norm(change) or 1.0), i) - here
    return float(np.linalg.norm(change) / distance)


def _fall_of_the_loss(problem: FiniteSum, before: Vector, after: Vector) -> float:
    """One within rounding counts as 0. With no loss, the trapezoid rule estimates it."""
    if not np.isfinite(after).all():
        return -math.inf
    with np.errstate(all="ignore"):
        first, last = objective(problem, before), objective(problem, after)
        if first is None or last is None:
            gradients = problem.gradient(before) + problem.gradient(after)
            fall = float(gradients @ (before - after)) / 2
        else:
            rounding = max(1e-13, 10 * epsilon(problem)) * abs(first)
            fall = 0.0 if abs(first - last) <= rounding else first - last
    return fall if math.isfinite(fall) else -math.inf


def _steepest_epoch(trials: Trials) -> tuple[float, int]:
    """Return the schedule's multiplier and the rows of the epoch in which their product peaks."""
    plan = trials.plan
    if plan.has_constant_step and plan.growth == 1:
        return 1.0, plan.m
    epochs = [
        (multiplier, rows_in_epoch(plan.m, plan.growth, epoch, plan.problem.n))
        for epoch, multiplier in enumerate(trials.multipliers)
    ]
    multiplier, m = max(epochs, key=math.prod)
    return multiplier or 1.0, m
