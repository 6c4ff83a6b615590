"""Taking one epoch at a time, for one step size or for several in lanes."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from shufflevr.arrays import Indices, Vector
from shufflevr.compiler import Outdated, Stumble
from shufflevr.engine.oracle import Oracle, stopwatch
from shufflevr.engine.paths import Path, plain_path
from shufflevr.engine.plan import Plan, reads_order
from shufflevr.engine.sampling import orders
from shufflevr.errors import InputError
from shufflevr.kernels.lanes import WIDTH
from shufflevr.methods.base import name_of
from shufflevr.problems import FiniteSum, Optimum
from shufflevr.problems.bundle import Bundle

_METHOD_STREAM = 1


class Stepper:
    """Runs in progress that differ only in their step. `w` is always the end of a whole epoch.

    `problem` is the one to ask about `w`. With an `origin`, `w` is the distance from it.
    """

    def __init__(
        self, plan: Plan, path: Path, steps: Sequence[float], origin: Optimum | None = None
    ) -> None:
        self.plan, self.path, self._start = plan, path, plan.start()
        self.problem: FiniteSum = plan.problem
        self._lr: Any = steps[0]
        if path.lanes:
            self.problem = Bundle(plan.problem, origin)
            self._lr = np.pad(np.array(steps, float), (0, len(steps) > 1 and WIDTH - len(steps)))
            start = self._start if origin is None else self._start - origin.weights
            self._start = np.repeat(start[:, None], len(self._lr), axis=1)
        self.oracle = Oracle(self.problem)
        self._rewind()

    def _rewind(self) -> None:
        plan = self.plan
        self.w, self.epochs, self.oracle.evaluations = self._start, 0, 0
        self._method = copy.deepcopy(plan.method)
        self._method.rng = np.random.default_rng([plan.seed, _METHOD_STREAM])
        self._orders = orders(plan.sampler, plan.problem.n, plan.m, plan.seed)
        self._order: Indices | None = None  # of the epoch under way

    def advance(self) -> None:
        seconds, done = self.oracle.seconds, self.epochs
        try:
            self._advance()
            return
        except Stumble as stumble:
            obstacle, began = str(stumble), not isinstance(stumble, Outdated)
        if began or done == 0:  # it may have changed the state halfway, so do the others again
            self._rewind()
            for _ in range(done):
                self._advance()
        self.path, self.oracle.seconds = plain_path(self.plan, obstacle), seconds
        self._advance()

    def _advance(self) -> None:
        method, oracle, plan = self._method, self.oracle, self.plan
        lr = self._lr * plan.schedule.share(self.epochs, plan.epochs)
        with stopwatch(oracle.add_time), np.errstate(all="ignore"):
            if self.epochs == 0:
                self.path.start(method, oracle, self.w.copy(), lr)
            if self._order is None:
                self._order = next(self._orders) if reads_order(method) else np.empty(0, np.uint32)
            w = np.array(self.path.epoch(method, oracle, self.w.copy(), self._order, lr), float)
        if w.shape != self.w.shape:
            raise InputError(
                f"{name_of(method)}.epoch must return the new iterate, "
                f"an array of shape {self.w.shape}."
            )
        self.w, self.epochs, self._order = w, self.epochs + 1, None

    def finite(self) -> Any:
        """Tell for each run whether its weights are finite."""
        return np.atleast_1d(np.isfinite(self.w).all(axis=0))

    def weights(self, run: int) -> Vector:
        if isinstance(self.problem, Bundle):
            return self.problem.weights(self.w)[:, run].copy()
        return self.w

    def retire(self, run: int) -> None:
        """Bring a lane to rest, so that a run that has ended costs the others no time."""
        if self.path.lanes:
            self._lr[run] = 0.0
            if not np.abs(self.w[:, run]).max() < 1e100:
                self.w[:, run] = 0.0
