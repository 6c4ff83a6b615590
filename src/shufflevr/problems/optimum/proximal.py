"""The certified optimum of a convex problem with any convex term, from its prox alone.

It takes accelerated proximal gradient steps, whose length adapts and whose momentum restarts when
it points uphill. Each step yields a subgradient of P where it ends, which bounds the gap there.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from shufflevr.problems.optimum import NoOptimum, Optimum
from shufflevr.problems.term_checks import check_term
from shufflevr.problems.with_term import apply_prox, objective, on_all_weights, projected
from shufflevr.support.arrays import Vector
from shufflevr.terms import ProximalTerm

# As fractions of the loss at the start: the gap that strong convexity must prove, or else
# convexity.
_LARGEST_GAP, _LARGEST_GAP_NEARBY = 1e-18, 1e-13
_EPS = float(np.finfo(float).eps)
_LONGER, _MOST_HALVINGS, _LEAST_PATIENCE = 1.1, 60, 30


@np.errstate(all="ignore")
def minimise_with_term(
    problem: Any, term: ProximalTerm, most_steps: int, on_pass: Callable[[], object] = lambda: None
) -> Optimum:
    """Go on until rounding stops the progress. Raise NoOptimum unless the gap is then tiny."""
    check_term(problem)
    if not problem._term_is_convex:
        raise NoOptimum("none is known with a regulariser or constraint that is not convex")
    term, start = on_all_weights(problem, term), projected(problem, np.zeros(problem.d))
    scale = abs(objective(problem, start)) or 1.0
    best, shortest, last_halved, halved_at = start, math.inf, math.inf, 0
    for count, (w, length) in zip(range(most_steps), _steps(problem, term, start), strict=False):
        on_pass()
        if length < shortest:
            best, shortest = w, length
        if length < last_halved / 2:
            last_halved, halved_at = length, count
        has_stalled = count - halved_at > max(_LEAST_PATIENCE, count // 4)
        if not math.isfinite(length) or (
            has_stalled and _is_proved(problem, best, shortest, scale)
        ):
            break
    if not _is_proved(problem, best, shortest, scale):
        raise NoOptimum(
            "proximal gradient steps could not certify an optimum. The problem is ill-conditioned, "
            "or has no minimiser. Raise lam, or standardise the columns"
        )
    return Optimum(best, objective(problem, best), problem.gradient(best))


def _is_proved(problem: Any, w: Vector, length: float, scale: float) -> bool:
    """`length` is that of a subgradient at w."""
    if problem.mu and length**2 / (2 * problem.mu) <= _LARGEST_GAP * scale:
        return True
    return bool(length * (1 + np.linalg.norm(w)) <= _LARGEST_GAP_NEARBY * scale)


def _steps(problem: Any, term: ProximalTerm, w: Vector) -> Iterator[tuple[Vector, float]]:
    """Yield each iterate with a bound on the length of a subgradient there, rounding included."""
    safe_step = 1 / problem.L if problem.L else 0.0
    ahead, gradient, step, momentum = w, problem.gradient(w), safe_step or 1.0, 1.0
    while True:
        for _ in range(_MOST_HALVINGS):
            following = apply_prox(term, ahead - step * gradient, step)
            move, at_the_end = following - ahead, problem.gradient(following)
            change = at_the_end - gradient
            if step <= safe_step or step * (change @ move) <= move @ move:
                break
            step = max(step / 2, safe_step)
        rounding = _EPS * (np.linalg.norm(following) / step + np.linalg.norm(gradient))
        yield following, float(np.linalg.norm(change - move / step) + rounding)
        if move @ (following - w) < 0:
            momentum = 1.0
        earlier, momentum = momentum, (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        w, ahead = following, following + (earlier - 1) / momentum * (following - w)
        gradient = at_the_end if earlier == 1 else problem.gradient(ahead)
        step *= _LONGER
