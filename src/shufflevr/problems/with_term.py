"""A problem's non-smooth term, however it was stated, and what follows from it."""

import math
from typing import Any

import numpy as np

from shufflevr.support.arrays import Vector
from shufflevr.support.errors import InputError
from shufflevr.support.inputs.expressions import evaluate
from shufflevr.support.overrides import is_overridden
from shufflevr.terms import L1, ProximalTerm

THE_L1_TERM = "the l1 penalty"
NO_STEP = 1e-30  # at this step a prox only projects
_ROUNDING = 1e-12


class OwnProx(ProximalTerm):
    """What a problem's own `prox` stands for. Its value is part of the problem's own loss."""

    def __init__(self, problem: Any) -> None:
        self._problem = problem

    def value(self, w: Vector) -> float:
        return math.nan

    def prox(self, w: Vector, lr: float) -> Vector:
        return self._problem.prox(w, lr)


class SparingIntercepts(ProximalTerm):
    """A term that acts on all weights but the last `count`."""

    def __init__(self, term: ProximalTerm, count: int) -> None:
        self._term, self._count = term, count

    def value(self, w: Vector) -> float:
        return self._term.value(w[: -self._count])

    def prox(self, w: Vector, lr: float) -> Vector:
        return np.append(self._term.prox(w[: -self._count], lr), w[-self._count :])


def intercepts(problem: Any) -> int:
    """Return how many of the last weights are intercepts. Only a linear problem has any."""
    return getattr(problem, "_intercepts", 0)


def on_all_weights(problem: Any, term: ProximalTerm) -> ProximalTerm:
    """Return a problem's term as a function of the whole of w."""
    return SparingIntercepts(term, count) if (count := intercepts(problem)) else term


def _l1_of_each_weight(problem: Any, term: L1) -> Any:
    count = intercepts(problem)
    return np.repeat([term.strength, 0.0], [problem.d - count, count]) if count else term.strength


def either_term(l1: float | str, term: Any, n: int) -> ProximalTerm | None:
    """Return the term that the arguments `l1` and `term` give."""
    strength = evaluate("l1", l1, n=n)
    if not isinstance(term, ProximalTerm | None):
        raise InputError(
            f"term must be an instance of a ProximalTerm, such as terms.Ball(1), not {term!r:.40}."
        )
    if strength > 0 and term is not None:
        raise InputError(
            "l1 is short for term=L1(...). Give either l1 or term, or write one class for both."
        )
    term = L1(strength) if term is None else term
    return None if type(term) is L1 and term.strength == 0 else term


def stated_term(problem: Any) -> ProximalTerm | None:
    """Return the term that `term` or `l1` states, or None. An overridden `prox` is not one."""
    term = problem.term
    if term is not None:
        return None if type(term) is L1 and term.strength == 0 else term
    return L1(float(problem.l1)) if problem.l1 > 0 else None


def effective_term(problem: Any) -> ProximalTerm | None:
    return OwnProx(problem) if is_overridden(problem, ["prox"]) else stated_term(problem)


def l1_strength(problem: Any) -> float:
    return problem.term.strength if type(problem.term) is L1 else problem.l1


def term_text(term: ProximalTerm) -> str:
    return f"the regulariser or constraint {type(term).__name__}"


def describe_term(problem: Any) -> str | None:
    """Return the words for it in a message, or None if there is none."""
    term = effective_term(problem)
    if term is None:
        return None
    if l1_strength(problem) > 0:
        return THE_L1_TERM
    return "the problem's own prox" if isinstance(term, OwnProx) else term_text(term)


def apply_prox(term: ProximalTerm, w: Vector, lr: float) -> Vector:
    """Return the prox at a copy of w, since a user's prox may write to its argument."""
    return np.asarray(term.prox(np.array(w, float), lr), float)


def _is_near(a: Vector, b: Vector) -> bool:
    return bool(np.linalg.norm(a - b) <= _ROUNDING * max(float(np.linalg.norm(a)), 1e-3))


def finite_value_near(term: ProximalTerm, w: Vector) -> float:
    """Return the value at w, or at a point within rounding of it. It is infinite if none is."""
    value = float(term.value(w.copy()))
    if value != math.inf:
        return value
    inward, rng = apply_prox(term, 0 * w, NO_STEP) - w, np.random.default_rng(0)
    moves = [fraction * inward for fraction in (1e-15, 1e-13)]
    moves += [4e-16 * w * rng.uniform(-1, 1, len(w)) for _ in range(40)]
    values = (float(term.value(w + move)) for move in moves)
    return next((value for value in values if value != math.inf), math.inf)


def term_value(problem: Any, w: Vector) -> float:
    """Return h(w). A point that is a rounding error outside a constraint counts as inside."""
    term = stated_term(problem)
    if term is None:
        return 0.0
    term = on_all_weights(problem, term)
    value = float(term.value(np.array(w, float)))
    if value == math.inf and _is_near(w, projection := apply_prox(term, w, NO_STEP)):
        value = finite_value_near(term, projection)
        return 0.0 if value == math.inf else value
    return value


def objective(problem: Any, w: Vector) -> Any:
    """Return P(w), or None. A user's `loss` has an `l1` term in it, but not a `term`."""
    loss = problem.loss(w)
    if loss is None or problem._loss_has_the_term or problem.term is None:
        return loss
    return loss + term_value(problem, w)


def projected(problem: Any, w: Vector) -> Vector:
    """Return w, or its projection if it lies outside a constraint."""
    term = effective_term(problem)
    if term is None or math.isfinite(on_all_weights(problem, term).value(w.copy())):
        return w
    projection = apply_prox(on_all_weights(problem, term), w, NO_STEP)
    return w if isinstance(term, OwnProx) and _is_near(w, projection) else projection


def gradient_mapping(problem: Any, w: Vector, gradient: Vector) -> Vector:
    """Return L (w - prox(w - gradient / L)), which is the gradient itself if there is no term."""
    term, L = effective_term(problem), problem.L or 1.0
    if term is None:
        return gradient
    if type(term) is L1:  # arranged so that w is not subtracted from itself
        l1 = _l1_of_each_weight(problem, term)
        return np.clip(L * w, gradient - l1, gradient + l1)
    return L * (w - apply_prox(on_all_weights(problem, term), w - gradient / L, 1 / L))


def term_excess(problem: Any, w: Vector, best: Vector, gradient: Vector) -> float:
    """Return the term's height above its tangent at the optimum, whose slope is -gradient."""
    term = stated_term(problem)
    if term is None:
        return 0.0
    if type(term) is L1:  # entry by entry, nothing cancels
        l1 = _l1_of_each_weight(problem, term)
        subgradient = np.where(best == 0, np.clip(-gradient, -l1, l1), l1 * np.sign(best))
        return float(np.sum(l1 * np.abs(w) - subgradient * w))
    height = term_value(problem, w) - term_value(problem, best) + gradient @ (w - best)
    return float(np.maximum(height, 0.0))


def has_residual(problem: Any) -> bool:
    """Tell whether its suboptimality can be computed, given an optimum."""
    return is_overridden(problem, ["residual"]) or problem.loss(np.zeros(problem.d)) is not None
