"""What all trial runs of one search share: their start, their seeds, their grid and their log."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from shufflevr.engine.backends.base import Backend
from shufflevr.engine.backends.jit_backend import JitBackend
from shufflevr.engine.parts.copies import own_copy
from shufflevr.engine.parts.sampling import rows_in_epoch
from shufflevr.engine.parts.schedules import BUILT_IN, Constant, Schedule, schedule_multiplier
from shufflevr.engine.plan import Plan
from shufflevr.engine.result import Trial
from shufflevr.engine.stepper import Stepper, advanced
from shufflevr.problems.bounds import step_size

# A seed of its own gives every seed of a sweep the same step size.
SEARCH_SEED = 2**31 - 1
MOST_EXTRA_STEPS = 40  # halvings or doublings past either end of the grid
_L_IF_UNKNOWN = 1.0
_MOST_LISTED_EPOCHS = 100_000


class Trials:
    """Starts the trial runs of `plan` on `backend`. `done` lists those that have been scored.

    `bold_step` is 2/L. Halving it leads to `cautious_step`, which the paper's theorem allows.
    """

    def __init__(self, plan: Plan, backend: Backend, on_epoch: Callable[[], object]) -> None:
        problem, w = plan.problem, replace(plan, seed=SEARCH_SEED).start()
        self.plan = replace(plan, seed=SEARCH_SEED, init=w)
        self.backend, self._on_epoch = backend, on_epoch
        self.done: list[Trial] = []
        L = problem.L or _L_IF_UNKNOWN
        halvings = math.ceil(math.log2(2 / L / step_size(problem.n, plan.m, L)))
        self.bold_step, self.cautious_step = 2 / L, 2 / L / 2**halvings
        self.first_grad_norm_sq = problem.stationarity(w, problem.gradient(w))

    def start(
        self, steps: Sequence[float], backend: Backend | None = None, /, **changes: Any
    ) -> Stepper:
        """Return a run at these step sizes, whose plan differs from ours in `changes`."""
        return Stepper(replace(self.plan, **changes), backend or self.backend, steps)

    def advanced(self, stepper: Stepper) -> Stepper:
        """Return the trial after one more epoch."""
        stepper = advanced(stepper)
        if isinstance(stepper.backend, JitBackend):  # so that only one trial has a slow epoch
            self.backend = stepper.backend
        self._on_epoch()
        return stepper

    @cached_property
    def multipliers(self) -> list[float]:
        """The schedule's factor on the step size, for each epoch of the whole run."""
        schedule, budget = own_copy(self.plan.schedule), max(self.plan.budget, 1)
        spent = self._evaluations_before_each_epoch() if self.plan.max_passes else itertools.count()
        listed = itertools.islice(spent, _MOST_LISTED_EPOCHS)
        within = itertools.takewhile(lambda each: each < budget, listed)
        return [
            schedule_multiplier(schedule, epoch, each / budget) for epoch, each in enumerate(within)
        ]

    @cached_property
    def schedule_from_its_peak(self) -> Schedule:
        """For short trials, which would take a warm-up for a reason to raise the step size."""
        if type(self.plan.schedule) in BUILT_IN.values():
            return self.plan.schedule
        later = self.multipliers[int(np.argmax(self.multipliers)) :]
        return lambda epoch, done: later[min(epoch, len(later) - 1)]

    def _evaluations_before_each_epoch(self) -> Iterator[float]:
        """Count two real epochs, and go on at the second one's cost for each row."""
        plan = self.plan
        stepper, counts = self.start([self.cautious_step], schedule=Constant()), [0.0]
        for _ in range(2):
            stepper = self.advanced(stepper)
            counts.append(stepper.spent)
        yield from counts
        rows = partial(rows_in_epoch, plan.m, plan.growth, n=plan.problem.n)
        spent, per_row = counts[2], (counts[2] - counts[1]) / rows(1)
        for epoch in itertools.count(2):
            spent += per_row * rows(epoch)
            yield spent
