"""The certified optimum of a convex linear model, by Newton's method without a Hessian matrix.

With an l1 term, each step stays inside one orthant, where the objective is smooth.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from shufflevr.arrays import Vector
from shufflevr.kernels.model import Model
from shufflevr.problems.base import FiniteSum, NoOptimum, Optimum

_MOST_STEPS = 100
_MOST_CG_STEPS = 1000
_MOST_PASSES = 6000  # over the data, in all
# The certified gap to the true minimum, as a share of the loss at zero.
_LARGEST_GAP = 1e-18
_LOSS_NOISE = 1e-14
_LEAST_DAMPING, _CG_TOLERANCE = 1e-10, 1e-4
_ARMIJO_SHARE, _MOST_HALVINGS = 1e-4, 50


class Hessian(NamedTuple):
    """Of the mean loss at one point, without the penalty."""

    diagonal: Vector
    times: Callable[[Vector], Vector]


def minimise(
    problem: FiniteSum,
    model: Model,
    hessian_at: Callable[[Vector], Hessian],
    on_pass: Callable[[], object],
) -> Optimum:
    """Iterate until rounding stops the progress, and raise NoOptimum unless the gap is tiny."""
    point = _evaluate(problem, np.zeros(problem.d))
    tolerance = _LARGEST_GAP * (abs(point.loss) or 1.0)
    passes_left = _MOST_PASSES
    for _ in range(_MOST_STEPS):
        # A mean logistic loss this low leaves no row on the wrong side, or on the boundary.
        if model.logistic and model.lam == model.l1 == 0 and point.loss < 0.5 / problem.n:
            raise NoOptimum("the data is separable and lam is 0, so no minimiser exists")
        steepest = _least_subgradient(point, model.l1)
        if not steepest.any():
            return point
        hessian = hessian_at(point.weights)
        direction, products = _newton_direction(model, hessian, point.weights, steepest, on_pass)
        passes_left -= products
        if model.lam > 0:
            gap = float(steepest @ steepest) / (2 * model.lam)
        else:  # no strong convexity to bound it: take the Newton decrement
            gap = abs(float(steepest @ direction)) if products < _MOST_CG_STEPS else np.inf
        following = _line_search(problem, point, direction, steepest)
        remaining = _least_subgradient(following, model.l1)
        if gap <= tolerance and remaining @ remaining > 0.25 * (steepest @ steepest):
            return point
        if following is point or passes_left <= 0:
            break
        point = following
    raise NoOptimum(
        "Newton's method could not certify an optimum: the data is badly scaled, or partly "
        "separable with lam at 0 (set dataset.normalize=rows or raise lam), or the loss has a kink"
    )


def _evaluate(problem: FiniteSum, w: Vector) -> Optimum:
    gradient, loss = problem.gradient(w), problem.loss(w)
    assert loss is not None
    return Optimum(w, loss, gradient)


def _least_subgradient(point: Optimum, l1: float) -> Vector:
    at_zero = point.gradient - np.clip(point.gradient, -l1, l1)
    return np.where(point.weights == 0, at_zero, point.gradient + l1 * np.sign(point.weights))


def _newton_direction(
    model: Model, hessian: Hessian, w: Vector, steepest: Vector, on_pass: Callable[[], object]
) -> tuple[Vector, int]:
    """Solve for the step by preconditioned conjugate gradients, on the weights that may move.

    Return it with the number of Hessian products taken.
    """
    from scipy.sparse import linalg

    free = np.flatnonzero((w != 0) | (steepest != 0))

    def widen(entries: Vector) -> Vector:
        vector = np.zeros(len(w))
        vector[free] = entries
        return vector

    diagonal = hessian.diagonal[free] + model.lam
    diagonal[diagonal == 0] = 1.0
    # Without lam the Hessian may be singular, and rounding would send the step down its kernel.
    damping = min(1.0, float(np.abs(steepest).max())) if model.l1 > 0 else 0.0
    ridge = model.lam if model.lam > 0 else diagonal * (_LEAST_DAMPING + damping)

    def product(entries: Vector) -> Vector:
        on_pass()
        return hessian.times(widen(entries))[free] + ridge * entries

    shape = (len(free), len(free))
    products = 0

    def count(_: Vector) -> None:
        nonlocal products
        products += 1

    step, _ = linalg.cg(
        linalg.LinearOperator(shape, product, dtype=np.float64),
        -steepest[free],
        rtol=_CG_TOLERANCE,
        callback=count,
        maxiter=_MOST_CG_STEPS,
        M=linalg.LinearOperator(shape, lambda entries: entries / diagonal, dtype=np.float64),
    )
    return widen(step), products


def _line_search(
    problem: FiniteSum, point: Optimum, direction: Vector, steepest: Vector
) -> Optimum:
    """Halve the step until the loss falls, or rises by no more than its own rounding."""
    w = point.weights
    orthant = np.where(w == 0, -np.sign(steepest), np.sign(w))
    for halvings in range(_MOST_HALVINGS):
        trial = w + 0.5**halvings * direction
        if problem.l1 > 0:
            trial[trial * orthant < 0] = 0.0
        candidate = _evaluate(problem, trial)
        allowed = _ARMIJO_SHARE * (steepest @ (trial - w)) + _LOSS_NOISE * abs(point.loss)
        if candidate.loss - point.loss <= allowed:
            return candidate
    return point
