"""An optimum that a user states, checked against its problem."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from shufflevr.problems.base import FiniteSum
from shufflevr.problems.linear.base import Compiled
from shufflevr.problems.optimum import NoOptimum, Optimum
from shufflevr.problems.term_checks import fingerprint
from shufflevr.problems.with_term import describe_term, objective, projected
from shufflevr.support.arrays import Vector
from shufflevr.support.errors import InputError
from shufflevr.support.inputs.numbers import finite, numbers, vector

_LOSS_TOLERANCE = 1e-6
_EXACT = 1e-24  # of the squared gradient at 0
_NO_MINIMISER = 1e-4  # of the suboptimality at 0


class Approximate(Optimum):
    """Not exact enough for a residual that assumes a zero gradient there. Subtract its loss."""


def fitted(problem: FiniteSum, given: Any, name: str) -> Optimum:
    if not isinstance(given, Optimum):
        raise InputError(
            f"{name} must be Optimum(weights, loss, gradient), not {type(given).__name__}."
        )
    weights = vector(f"{name}.weights", given.weights, problem.d, "weights")
    stated = finite(f"{name}.loss", numbers(f"{name}.loss", given.loss))
    if stated.size != 1:
        raise InputError(f"{name}.loss must be one number.")
    origin = projected(problem, np.zeros(problem.d))
    if not np.allclose(projected(problem, weights), weights, rtol=_LOSS_TOLERANCE, atol=1e-9):
        raise InputError(
            f"{name}.weights lie outside the problem's constraint. Solve it with that."
        )
    weights = projected(problem, weights)
    loss, gradient = objective(problem, weights), problem.gradient(weights)
    if loss is not None:
        slack = 1e-12 * abs(objective(problem, origin) or 0.0)
        if not math.isclose(stated.item(), loss, rel_tol=_LOSS_TOLERANCE, abs_tol=slack):
            raise InputError(
                f"{name} does not fit the problem: its loss is {stated.item():.9g}, and the "
                f"problem's at its weights is {loss:.9g}. Give each problem its own."
            )
    has_other_term_than_l1 = problem.has_term and not problem.l1
    if not isinstance(problem, Compiled) or loss is None:
        if has_other_term_than_l1:
            _require_stationary(problem, name, weights, origin)
        return Optimum(weights, float(stated.item()), gradient)
    is_known = problem._optimums_term == fingerprint(problem)
    if problem._optimum and is_known and np.array_equal(weights, problem._optimum.weights):
        return problem._optimum
    left = problem.stationarity(weights, gradient)
    at_origin = problem.stationarity(origin, problem.gradient(origin))
    is_exact = problem.convex and left <= _EXACT * min(at_origin, 1.0)
    allowed = _NO_MINIMISER * abs((objective(problem, origin) or 0.0) - loss) + slack
    is_proved = (
        problem.mu is not None and left / (2 * problem.mu) <= allowed and not has_other_term_than_l1
    )
    if problem.convex and not is_exact and not is_proved:  # a small gradient alone says little
        with suppress(NoOptimum):
            if loss - (least := problem._minimise(progress=False).loss) > allowed:
                raise InputError(
                    f"{name} does not fit the problem: its weights are no minimiser, as the loss "
                    f"goes down to {least:.9g}. Solve further, or leave it out."
                )
    return (Optimum if is_exact else Approximate)(weights, loss, gradient)


def _require_stationary(problem: FiniteSum, name: str, weights: Vector, origin: Vector) -> None:
    left, at_origin = (problem.stationarity(w, problem.gradient(w)) for w in (weights, origin))
    if left > _NO_MINIMISER * at_origin > 0:
        raise InputError(
            f"{name} does not fit the problem: with {describe_term(problem)}, its weights are no "
            f"minimiser, as grad_norm_sq is {left:.3g} there. Solve it with that."
        )
