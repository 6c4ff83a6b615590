"""The certified optimum of a convex linear model, by Newton's method.

Steps come from conjugate gradients, which need no Hessian matrix. Once those have cost as much as
a few factorisations would, the Hessian is factorised instead, which no conditioning slows.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from shufflevr.arrays import Indices, Vector, chunks
from shufflevr.kernels.model import Model, OwnLoss
from shufflevr.problems import matrix
from shufflevr.problems.base import FiniteSum, NoOptimum, Optimum
from shufflevr.problems.newton_steps import Hessian, Quadratic, Step, by_factoring, by_products

_MOST_STEPS, _MOST_CG_STEPS = 200, 1000
_MOST_PASSES = 6000  # over the data, in all
_STEPS_BY_PRODUCTS = 30  # where it could factorise
# As shares of the loss at zero: the certified gap, and the most where rounding allows no less.
_LARGEST_GAP, _LOSS_NOISE = 1e-18, 1e-14
_FLAT = 1e-24  # a squared gradient that has vanished
_NEAR = 1e-11  # from here on, the loss's rounding could mislead a line search
_ARMIJO_SHARE, _MOST_HALVINGS = 1e-4, 50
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
    iterate = partial(_iterate, problem, model, hessian_at, on_pass)
    if model.l1 == 0:
        return iterate(factorises=False)
    # With an l1 term the two kinds of step do not mix: products leave too few weights at zero.
    patience = _patience(problem, model, min(problem.d, _LEAST_WORKING_SET))
    if patience is None:
        return iterate(factorises=False)
    if model.lam > 0 or patience > _MOST_CG_STEPS:
        with suppress(NoOptimum):
            return iterate(factorises=False, most_passes=min(patience, _MOST_PASSES))
    try:
        return iterate(factorises=True)
    except NoOptimum:
        if not isinstance(model, OwnLoss):
            raise
    return iterate(factorises=False)  # its damping copes with a loss that is straight in places


def _iterate(
    problem: FiniteSum,
    model: Model,
    hessian_at: Callable[[Vector], Hessian],
    on_pass: Callable[[], object],
    *,
    factorises: bool,
    most_passes: int = _MOST_PASSES,
) -> Optimum:
    """Go on until rounding stops the progress."""
    point = _evaluate(problem, np.zeros(problem.d))
    scale, unpenalised = abs(point.loss) or 1.0, model.logistic and model.lam == model.l1 == 0
    products, gap, is_receding = 0, np.inf, False
    flat = _FLAT * min(1.0, float(point.gradient @ point.gradient))
    # A total logistic loss this low leaves no row on the wrong side, but those that are empty.
    separated = 0.5 + point.loss * _empty_rows(model) if unpenalised else -np.inf
    for count in range(_MOST_STEPS):
        if point.loss * problem.n < separated and count:
            raise NoOptimum("the data is separable and lam is 0, so no minimiser exists")
        steepest = _least_subgradient(point, model.l1)
        if not steepest.any():
            return point
        (free,) = np.nonzero((point.weights != 0) | (steepest != 0))
        chosen = _working_set(point.weights, steepest) if model.l1 > 0 else free
        patience = _patience(problem, model, len(chosen)) if factorises or not model.l1 else None
        if patience is None:
            factorises = False
        elif products >= patience or count >= _STEPS_BY_PRODUCTS:
            factorises = True
        moving = chosen if factorises else free
        parts = (point.weights[moving], point.gradient[moving], steepest[moving])
        quadratic = Quadratic(hessian_at(point.weights), moving, *parts, model.lam, model.l1)
        if factorises:
            on_pass()
            step = by_factoring(quadratic, np.sqrt(2 * scale))
        else:
            left = (patience or most_passes) - products
            step = by_products(quadratic, min(left, _MOST_CG_STEPS), on_pass)
        products += step.products

        earlier_gap, gap = (
            gap,
            float(steepest @ steepest) / (2 * model.lam) if model.lam else np.inf,
        )
        # Strong convexity may prove far too little. Conjugate gradients may miss a flat direction.
        has_decrement = len(moving) == len(free) and (
            factorises or (patience is None and not model.lam)
        )
        is_receding = False
        if has_decrement and step.decrement <= _NEAR * scale:
            # It holds only while the curvature does, which a row far out on its slope soon loses.
            is_receding = _largest_margin(model, step.direction) > 0.5
            if not is_receding:
                gap = min(gap, step.decrement)
            elif (
                unpenalised
                and step.decrement <= _LARGEST_GAP * scale
                and steepest @ steepest <= flat
            ):
                return point  # the infimum, which no weights attain
        if factorises and gap <= _NEAR * scale:
            following = _evaluate(problem, point.weights + step.direction)
        else:
            following = _line_search(problem, point, step, steepest, in_orthant=not factorises)
        remaining = _least_subgradient(following, model.l1)
        has_stalled = remaining @ remaining > 0.25 * (steepest @ steepest)
        allowed = _LOSS_NOISE if factorises and gap >= earlier_gap else _LARGEST_GAP
        if has_stalled and gap <= allowed * scale:
            return point
        is_stuck = following is point or products >= most_passes
        if is_stuck and (patience is None or (factorises and following is point)):
            break
        if patience is not None and (
            is_stuck or (not model.lam and step.decrement <= _NEAR * scale)
        ):
            factorises = True
        point = following
    if is_receding and unpenalised:
        raise NoOptimum("some rows are separable and lam is 0, so no minimiser exists")
    raise NoOptimum(f"Newton's method could not certify an optimum, as {_cause(model, factorises)}")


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


def _empty_rows(model: Model) -> int:
    return sum(int(np.sum(each == 0)) for _, each in matrix.squared_lengths(model.rows))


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


def _least_subgradient(point: Optimum, l1: float) -> Vector:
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
        allowed = _ARMIJO_SHARE * (steepest @ (trial - w)) + _LOSS_NOISE * abs(point.loss)
        if candidate.loss - point.loss <= allowed:
            return candidate
    return point
