"""The certified optimum of a convex linear model, by Newton's method.

Steps come from conjugate gradients, which need no Hessian matrix. Once those have cost as much as
a few factorisations would, the Hessian is factorised instead, which no conditioning slows.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from shufflevr.jit.kernels.model import Model, OwnLoss, penalised
from shufflevr.problems.base import FiniteSum
from shufflevr.problems.linear import matrix, passes
from shufflevr.problems.optimum import NoOptimum, Optimum
from shufflevr.problems.optimum.newton_steps import (
    Hessian,
    Quadratic,
    Step,
    by_factoring,
    by_products,
)
from shufflevr.support.arrays import Indices, Vector, chunks

_MOST_STEPS, _MOST_CG_STEPS = 200, 1000
_MOST_PASSES = 6000  # over the data, in all
_STEPS_BY_PRODUCTS = 30  # where it could factorise
# As fractions of the loss at zero: the certified gap, and the most where rounding allows no less.
_LARGEST_GAP, _LOSS_NOISE = 1e-18, 1e-14
_FLAT = 1e-24  # a squared gradient that has vanished
_NEAR = 1e-11  # from here on, the loss's rounding could mislead a line search
_ARMIJO_FRACTION, _MOST_HALVINGS = 1e-4, 50
# What may be factorised: the shorter side of the Hessian's root, its entries, and the work.
_MOST_COLUMNS, _MOST_ENTRIES, _MOST_FLOPS = 2500, 2.5e7, 4e11
_FLOPS_PER_ENTRY = 16  # a factorisation does this many in the time that a product reads one entry
_ENTRIES_PER_CALL, _FREE_ENTRIES = 1e5, 1e8  # what a call costs, and what is too little to matter
_LEAST_WORKING_SET = 1000


def minimise(
    problem: FiniteSum,
    model: Model,
    hessian_at: Callable[[Vector], Hessian],
    on_pass: Callable[[], object],
) -> Optimum:
    """Raise NoOptimum unless the gap is tiny."""

    def iterate(*, factorises: bool, most_passes: int = _MOST_PASSES) -> Optimum:
        return _Newton(problem, model, hessian_at, on_pass, factorises, most_passes).run()

    if model.l1 == 0:
        return iterate(factorises=False)
    # With an l1 term the two kinds of step do not mix: products leave too few weights at zero.
    patience = _patience(problem, model, min(problem.d, _LEAST_WORKING_SET))
    if patience is None:
        return iterate(factorises=False)
    if _modulus(model) or patience > _MOST_CG_STEPS:
        with suppress(NoOptimum):
            return iterate(factorises=False, most_passes=min(patience, _MOST_PASSES))
    try:
        return iterate(factorises=True)
    except NoOptimum:
        if not isinstance(model, OwnLoss):
            raise
    return iterate(factorises=False)  # its damping copes with a loss that is straight in places


@dataclass
class _Newton:
    """One attempt. Once it `factorises`, it goes back to products only if it must."""

    problem: FiniteSum
    model: Model
    hessian_at: Callable[[Vector], Hessian]
    on_pass: Callable[[], object]
    factorises: bool
    most_passes: int

    def __post_init__(self) -> None:
        model = self.model
        self._start = start = _evaluate(self.problem, np.zeros(self.problem.d))
        self._scale = abs(start.loss) or 1.0
        self._flat = _FLAT * min(1.0, float(start.gradient @ start.gradient))
        self._may_be_separable = model.logistic and model.lam == model.l1 == 0
        self._separated = (
            _loss_if_separated(model, start.loss) if self._may_be_separable else -np.inf
        )
        self._penalised = penalised(model, np.ones(self.problem.d))
        self._l1, self._mu, self._products = model.l1 * self._penalised, _modulus(model), 0
        self._patience: int | None = None  # as `_patience` gives it for the current step

    def run(self) -> Optimum:
        """Go on until rounding stops the progress. `gap` bounds P(w) - P* at each point."""
        point, gap, is_receding = self._start, np.inf, False
        for count in range(_MOST_STEPS):
            if count and point.loss * self.problem.n < self._separated:
                raise NoOptimum("the data is separable and lam is 0, so no minimiser exists")
            steepest = _least_subgradient(point, self._l1)
            if not steepest.any():
                return point
            step, has_decrement = self._step(point, steepest, count)

            earlier_gap, gap = gap, self._gap_by_convexity(steepest)
            is_near = step.decrement <= _NEAR * self._scale
            # The decrement holds while the curvature does, which a row far out on its slope loses.
            is_receding = has_decrement and is_near and self._is_long(step)
            if has_decrement and is_near and not is_receding:
                gap = min(gap, step.decrement)
            if is_receding and self._is_at_the_infimum(step, steepest):
                return point

            following = self._following(point, step, steepest, gap)
            if self._has_stalled(steepest, following) and self._is_small_enough(gap, earlier_gap):
                return point
            if not self._can_go_on(has_moved=following is not point, is_near=is_near):
                break
            point = following
        if is_receding and self._may_be_separable:
            raise NoOptimum("some rows are separable and lam is 0, so no minimiser exists")
        cause = _cause(self.model, self.factorises)
        raise NoOptimum(f"Newton's method could not certify an optimum, as {cause}")

    def _step(self, point: Optimum, steepest: Vector, count: int) -> tuple[Step, bool]:
        """Return Newton's step, and whether its decrement may stand for the gap."""
        model = self.model
        (free,) = np.nonzero((point.weights != 0) | (steepest != 0))
        chosen = _working_set(point.weights, steepest) if model.l1 > 0 else free
        self._choose_the_kind_of_step(len(chosen), count)
        moving = chosen if self.factorises else free
        parts = (point.weights[moving], point.gradient[moving], steepest[moving])
        penalties = model.lam * self._penalised[moving], self._l1[moving]
        quadratic = Quadratic(self.hessian_at(point.weights), moving, *parts, *penalties)
        if self.factorises:
            self.on_pass()
            step = by_factoring(quadratic, np.sqrt(2 * self._scale))
            has_decrement = len(moving) == len(free)
        else:
            left = (self._patience or self.most_passes) - self._products
            step = by_products(quadratic, min(left, _MOST_CG_STEPS), self.on_pass)
            # Conjugate gradients may miss a flat direction, so theirs is the last resort.
            has_decrement = self._patience is None and not self._mu
        self._products += step.products
        return step, has_decrement

    def _choose_the_kind_of_step(self, columns: int, count: int) -> None:
        keeps_to_products = self.model.l1 > 0 and not self.factorises
        self._patience = None if keeps_to_products else _patience(self.problem, self.model, columns)
        if self._patience is None:
            self.factorises = False
        elif self._products >= self._patience or count >= _STEPS_BY_PRODUCTS:
            self.factorises = True

    def _gap_by_convexity(self, steepest: Vector) -> float:
        return float(steepest @ steepest) / (2 * self._mu) if self._mu else np.inf

    def _is_long(self, step: Step) -> bool:
        return _largest_margin(self.model, step.direction) > 0.5

    def _is_at_the_infimum(self, step: Step, steepest: Vector) -> bool:
        """No weights attain it, if some rows are separable."""
        has_vanished = step.decrement <= _LARGEST_GAP * self._scale
        return self._may_be_separable and has_vanished and bool(steepest @ steepest <= self._flat)

    def _following(self, point: Optimum, step: Step, steepest: Vector, gap: float) -> Optimum:
        if self.factorises and gap <= _NEAR * self._scale:
            return _evaluate(self.problem, point.weights + step.direction)
        return _line_search(self.problem, point, step, steepest, in_orthant=not self.factorises)

    def _has_stalled(self, steepest: Vector, following: Optimum) -> bool:
        remaining = _least_subgradient(following, self._l1)
        return bool(remaining @ remaining > 0.25 * (steepest @ steepest))

    def _is_small_enough(self, gap: float, earlier_gap: float) -> bool:
        is_at_rounding = self.factorises and gap >= earlier_gap
        return gap <= (_LOSS_NOISE if is_at_rounding else _LARGEST_GAP) * self._scale

    def _can_go_on(self, *, has_moved: bool, is_near: bool) -> bool:
        """Where products are stuck, or can certify nothing, this turns to factorising."""
        is_stuck = not has_moved or self._products >= self.most_passes
        if self._patience is None:
            return not is_stuck
        if self.factorises:
            return has_moved
        self.factorises = is_stuck or (is_near and not self._mu)
        return True


def _modulus(model: Model) -> float:
    """Return the strong convexity that the penalty proves, which is none along an intercept."""
    return 0.0 if model.intercepts else model.lam


def _cause(model: Model, factorised: bool) -> str:
    if not factorised:
        cause = "the problem is ill-conditioned, and too large to factorise. Raise lam"
    else:
        cause = "the problem is too ill-conditioned for double precision. Raise lam"
    return f"the loss has a kink, or {cause}" if isinstance(model, OwnLoss) else cause


def _patience(problem: FiniteSum, model: Model, columns: int) -> int | None:
    """Return how many products cost as much as a few factorisations, or None if those cannot be."""
    classes = problem.d // model.rows.d
    # Only without a penalty can a wide root stand in for the square matrix.
    side = columns if model.lam or model.l1 else min(problem.n * classes, columns)
    flops = (problem.n * classes + side) * columns * side
    if side > _MOST_COLUMNS or side * columns > _MOST_ENTRIES or flops > _MOST_FLOPS:
        return None
    product = len(model.rows.values) * classes + _ENTRIES_PER_CALL
    return int((3 * flops / _FLOPS_PER_ENTRY + _FREE_ENTRIES) / product)


def _working_set(w: Vector, steepest: Vector) -> Indices:
    """Return the weights that are not zero, and those that most want to leave zero."""
    urge = np.where(w == 0, np.abs(steepest), np.inf)
    size = min(np.count_nonzero(urge), max(2 * np.count_nonzero(w), _LEAST_WORKING_SET))
    return np.sort(np.argsort(-urge)[:size])


def _loss_if_separated(model: Model, at_zero: float) -> float:
    """A total logistic loss below this leaves only empty rows on the wrong side."""
    empty = (
        passes.weighted(model, part, each == 0) for part, each in matrix.squared_lengths(model.rows)
    )
    weights = model.row_weights
    lightest = 1.0 if weights is None else weights[weights > 0].min()
    return float(0.5 * lightest + at_zero * sum(each.sum() for each in empty))


def _largest_margin(model: Model, direction: Vector) -> float:
    """Near a minimiser a step moves no margin. On separable rows each step adds about 1."""
    rows = model.rows
    if not model.logistic and not isinstance(model, OwnLoss):
        return 0.0  # a square's curvature holds everywhere
    parts = chunks(len(rows.scales), len(rows.values) / len(rows.scales))
    per_class = direction.reshape(rows.d, -1)
    return max(float(np.abs(matrix.to_matrix(rows, part) @ per_class).max()) for part in parts)


def _evaluate(problem: FiniteSum, w: Vector) -> Optimum:
    gradient, loss = problem.gradient(w), problem.loss(w)
    assert loss is not None
    return Optimum(w, loss, gradient)


def _least_subgradient(point: Optimum, l1: Vector) -> Vector:
    at_zero = point.gradient - np.clip(point.gradient, -l1, l1)
    return np.where(point.weights == 0, at_zero, point.gradient + l1 * np.sign(point.weights))


def _line_search(
    problem: FiniteSum, point: Optimum, step: Step, steepest: Vector, *, in_orthant: bool
) -> Optimum:
    """Halve the step until the loss falls, or rises by no more than its own rounding."""
    w = point.weights
    orthant = np.where(w == 0, -np.sign(steepest), np.sign(w))
    for halvings in range(_MOST_HALVINGS):
        trial = w + 0.5**halvings * step.direction
        if problem.l1 > 0 and in_orthant:
            trial[trial * orthant < 0] = 0.0
        candidate = _evaluate(problem, trial)
        allowed = _ARMIJO_FRACTION * (steepest @ (trial - w)) + _LOSS_NOISE * abs(point.loss)
        if candidate.loss - point.loss <= allowed:
            return candidate
    return point
