"""Taking one epoch at a time, for one step size or for several in lanes."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from shufflevr.arrays import Indices, Vector
from shufflevr.compiler import Doubt, Obstacle
from shufflevr.compiler.loading import require_compiler
from shufflevr.engine.clock import stopwatch
from shufflevr.engine.epochs.choice import CodePath, choose_path, plain_path
from shufflevr.engine.epochs.inherited import InheritedEpochs
from shufflevr.engine.epochs.parent_epochs import AdjustedEpoch
from shufflevr.engine.oracle import Oracle
from shufflevr.engine.parts.sampling import Orders, rows_in_epoch
from shufflevr.engine.parts.schedules import share_in
from shufflevr.engine.plan import Plan, check_l1, reads_order
from shufflevr.errors import InputError
from shufflevr.kernels.lanes import WIDTH
from shufflevr.methods.base import Method, as_shipped, name_of
from shufflevr.methods.sarah import AdjustedSarah, respect_own_correction_weight
from shufflevr.problems import FiniteSum, Optimum
from shufflevr.problems.in_lanes import LaneProblem

_METHOD_STREAM = 1
_MOST_UNCOUNTED_EPOCHS = 10
_ABOUT_TO_OVERFLOW = 1e100
_EDITED = "The problem was changed during the run"


def own_copy_of_method(plan: Plan) -> Method:
    method = copy.deepcopy(plan.method)
    method.rng = np.random.default_rng([plan.seed, _METHOD_STREAM])
    return method


def _written_epochs(batch: int, vouched: dict[Any, set[int]]) -> Any:
    require_compiler()
    from shufflevr.engine.epochs.written import WrittenEpochs

    return WrittenEpochs(batch, vouched)


class Stepper:
    """Runs in progress that differ only in their step. `w` is always the end of a whole epoch.

    `problem` is the one to ask about `w`. With an `origin`, `w` is the distance from it.
    """

    def __init__(
        self, plan: Plan, path: CodePath, steps: Sequence[float], origin: Optimum | None = None
    ) -> None:
        self.plan, self.path, self._start = plan, path, plan.start()
        self.problem: FiniteSum = plan.problem
        self._lr: Any = steps[0]
        if path.lanes:
            self.problem = LaneProblem(plan.problem, origin)
            # Kernels are compiled for one lane and for all of them. Idle lanes get a step of 0.
            self._lr = np.zeros(1 if len(steps) == 1 else WIDTH)
            self._lr[: len(steps)] = steps
            start = self._start if origin is None else self._start - origin.weights
            self._start = np.repeat(start[:, None], len(self._lr), axis=1)
        self.oracle = Oracle(
            self.problem, exact=plan.m == plan.problem.n, compiled=path.name == "as_written"
        )
        self._compiled: Any = None  # takes the epochs of a method that has no kernel of its own
        if path.inherits or path.compiles:
            written = partial(_written_epochs, plan.batch, path.vouched)
            if path.inherits:
                self._compiled = InheritedEpochs(self.oracle, written, grow=plan.growth > 1)
            else:
                self._compiled = written()
            self.path = replace(path, epoch=self._compiled)
        self._for_sampler = Oracle(plan.problem, exact=self.oracle._exact)  # it sees no lanes
        self._new_method()
        self._rewind()

    def _new_method(self) -> None:
        self.method = own_copy_of_method(self.plan)
        self._after_start: tuple[int, float] | None = None  # its evaluations and seconds

    def _rewind(self) -> None:
        plan = self.plan
        self.w, self.epochs, self._evaluations, self._latest_counted = self._start, 0, 0, 0
        self.oracle.evaluations, self.oracle.seconds = self._after_start or (0, 0.0)
        self._orders = Orders(plan.sampler, plan.method, plan.seed, exact=self.oracle._exact)
        self._schedule = copy.deepcopy(plan.schedule)
        self._share = 1.0
        self._taken: list[tuple[Any, int]] = []  # the steps and rows of the first and latest epochs
        self._order: Indices | None = None  # of the epoch under way
        self._latest_order: Indices = np.empty(0, np.uint32)

    @property
    def audit(self) -> dict[str, Any] | None:
        return None if self._compiled is None else self._compiled.record()

    @property
    def ignores_l1(self) -> bool:
        """Tell whether there is an l1 term, and a user's epochs have never taken its prox."""
        is_due = self.problem.l1 > 0 and self.epochs > 0 and not as_shipped(self.method)
        return is_due and not self.oracle._prox_calls[0]

    @property
    def work(self) -> dict[str, float]:
        return {"grad_evals": self.oracle.evaluations, "seconds": self.oracle.seconds}

    @property
    def spent(self) -> int:
        """How much of the plan's budget the whole epochs so far have used."""
        return self.epochs if self.plan.max_passes is None else self._evaluations

    def advance(self) -> None:
        """Take an epoch. Or, if compiled code is in doubt, go back to epoch 0 and to NumPy."""
        try:
            self._advance()
        except Doubt as doubt:
            self.path = plain_path(self.plan, f"{doubt}. The run was begun again")
            if not self._compiled.back_to_start():
                self._new_method()
            self._rewind()
        except ZeroDivisionError:
            if self._share:
                raise
            raise InputError(
                f"The schedule gives epoch {self.epochs} a step of 0, by which "
                f"{name_of(self.method)} divides. Keep its share above 0."
            ) from None
        except Obstacle as obstacle:
            self.path = plain_path(self.plan, str(obstacle))
            self.advance()

    def follow_edit(self) -> None:
        """Go on with a problem that was changed between two epochs."""
        if self.path.name == "ideal":
            raise InputError("arithmetic=ideal cannot follow a change to the problem during a run.")
        check_l1(self.plan.method, l1=self.plan.problem.l1 > 0)
        self.oracle.refresh()
        self._for_sampler.refresh()
        # Beginning again, after a doubt, would change its past.
        if self.path.name == "as_written" and self._compiled:
            self.path = plain_path(self.plan, _EDITED)
        elif self.path.inherits:
            self._compiled.may_compile = False

    def start(self) -> None:
        """Call the method's `start`, unless that has been done."""
        if self._after_start is None:
            with stopwatch(self.oracle.add_time), np.errstate(all="ignore"):
                self.path.start(self.method, self.oracle, self.w.copy(), self._lr)
            self.oracle._prox_calls[0] = 0  # only the epochs' count
            respect_own_correction_weight(self.method)
            self._after_start = self.oracle.evaluations, self.oracle.seconds

    def _advance(self) -> None:
        method, oracle, plan = self.method, self.oracle, self.plan
        self.start()
        if self._order is None:  # or else this epoch is being tried again, in NumPy
            self._share = share_in(self._schedule, self.epochs, min(self.spent / plan.budget, 1.0))
        # Dividing by a step of 0 must give infinity, and not raise.
        lr = self._lr * (self._share or np.float64(0.0))
        with stopwatch(oracle.add_time), np.errstate(all="ignore"):
            if self._order is None:
                self._order = self._draw() if reads_order(method) else np.empty(0, np.uint32)
            w = np.array(self.path.epoch(method, oracle, self.w.copy(), self._order, lr), float)
        if self.path.inherits:
            self.path = replace(self.path, **self._compiled.path)
        if w.shape != self.w.shape:
            raise InputError(
                f"{name_of(method)}.epoch must return the new iterate, "
                f"an array of shape {self.w.shape}."
            )
        self._taken[1:] = [(lr, len(self._order) or plan.m)]
        self._latest_order = self._order
        self.w, self.epochs, self._order = w, self.epochs + 1, None
        if oracle.evaluations > self._evaluations:
            self._evaluations, self._latest_counted = oracle.evaluations, self.epochs
        if plan.max_passes and self.epochs - self._latest_counted >= _MOST_UNCOUNTED_EPOCHS:
            raise InputError(
                f"{name_of(method)} counts no gradient evaluations, so max_passes would never end "
                "its run. Call problem.count(k) in its epoch, or set epochs instead."
            )

    def _draw(self) -> Indices:
        plan, problem = self.plan, self._for_sampler
        w = self.weights(0).copy() if plan.sampler.reads_w else None
        m, problem.evaluations = rows_in_epoch(plan.m, plan.growth, self.epochs, problem.n), 0
        order = self._orders.draw(problem, w, self.epochs, m)
        self.oracle.evaluations += problem.evaluations
        return order

    def of_the_epoch(self, run: int, *, first: bool = False) -> dict[str, float]:
        """Return the latest or the first epoch's step and rows, unless neither can vary."""
        if self.plan.is_steady or not self._taken:
            return {}
        lr, rows = self._taken[0 if first else -1]
        return {"epoch_lr": float(np.ravel(lr)[run]), "epoch_m": float(rows)}

    def adjusted_epoch(self, run: int) -> AdjustedEpoch | None:
        """Return the latest epoch if its correction weights grew and it was rounded."""
        if self.path.inherits and (steepest := self._compiled.parents.steepest):
            return steepest
        if isinstance(self.method, AdjustedSarah) and self.path.name != "ideal" and self.epochs:
            lr = float(np.ravel(self._taken[-1][0])[run])
            return AdjustedEpoch(self.method, self._latest_order, lr)
        return None

    def leave_the_kernel(self) -> None:
        """Take the remaining epochs of a single run as the pseudocode does."""
        path = choose_path(replace(self.plan, arithmetic="literal"))
        self.path = plain_path(self.plan, _EDITED) if path.compiles else path

    def finite(self) -> Any:
        """Tell for each run whether its weights are finite."""
        return np.atleast_1d(np.isfinite(self.w).all(axis=0))

    def weights(self, run: int) -> Vector:
        if isinstance(self.problem, LaneProblem):
            return self.problem.weights(self.w)[:, run].copy()
        return self.w

    def retire(self, run: int) -> None:
        """Bring a lane to rest, so that a run that has ended costs the others no time."""
        if self.path.lanes:
            self._lr[run] = 0.0
            if not np.abs(self.w[:, run]).max() < _ABOUT_TO_OVERFLOW:
                self.w[:, run] = 0.0
