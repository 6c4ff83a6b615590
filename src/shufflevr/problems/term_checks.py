"""Hold a user's term to what a prox is, on some points and steps."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from shufflevr import terms
from shufflevr.problems.with_term import (
    NO_STEP,
    OwnProx,
    apply_prox,
    effective_term,
    either_term,
    finite_value_near,
    intercepts,
)
from shufflevr.support.arrays import Vector
from shufflevr.support.errors import InputError
from shufflevr.support.storage.digests import digest_bytes
from shufflevr.terms import ProximalTerm

_SIZES, _STEPS = (1e-2, 1.0, 1e2), (1e-3, 0.3, 30.0)
_EXTREME_SIZES = (1e-12, 1e12, -1e12)
_NEIGHBOURS = 4
_FRACTIONS = (1.0, 0.3, 0.03, 1e-3)  # of the way from a prox to another point
_TOLERANCE = 1e-7


def is_ours(term: ProximalTerm | None) -> bool:
    return term is None or type(term).__module__ == terms.__name__


def trial_points(d: int) -> Iterator[tuple[Vector, float]]:
    rng = np.random.default_rng(0)
    for size, lr in itertools.product(_SIZES, _STEPS):
        yield size * rng.normal(size=d), lr
    yield np.zeros(d), _STEPS[1]


@np.errstate(all="ignore")
def fingerprint(problem: Any) -> Any:
    """Return what changes with the term. A user's is known by its answers, whatever it reads."""
    term = effective_term(problem)
    if term is None or isinstance(term, OwnProx):
        return type(term)
    if is_ours(term):  # it cannot be changed
        return term.strength if isinstance(term, terms.L1) else term
    d = problem.d - intercepts(problem)
    points = itertools.islice(trial_points(d), 1, None, len(_STEPS))
    found = [_checked_prox(term, w, lr) for w, lr in points]
    with suppress(Exception):  # a bound may lie far beyond those, where a prox need not work
        ends = np.random.default_rng(0).normal(size=d) * np.array(_EXTREME_SIZES)[:, None]
        found += [apply_prox(term, w, _STEPS[1]) for w in ends]
    return digest_bytes(np.concatenate(found).tobytes()), term.convex


def has_changed(problem: Any) -> bool:
    """Tell whether a term of the user's answers otherwise than when it was tried."""
    return not is_ours(effective_term(problem)) and vars(problem).get("_tried_term") != fingerprint(
        problem
    )


def check_term(problem: Any) -> None:
    """Refuse a term that is wrong. It is tried again only once it has changed."""
    given = problem.term
    if isinstance(given, type) and issubclass(given, ProximalTerm):
        raise InputError(f"term must be an instance. Write {given.__name__}(...).")
    if isinstance(given, ProximalTerm) and not problem._loss_has_the_term:
        either_term(problem.l1, given, problem.n)
    term = effective_term(problem)
    if term is None or vars(problem).get("_tried_term") == (now := fingerprint(problem)):
        return
    term._for_size(d := problem.d - intercepts(problem))
    is_convex = is_ours(term) or _try(term, d)
    if isinstance(given, ProximalTerm) and not problem._loss_has_the_term:
        _refuse_a_loss_with_the_term(problem, given)
    vars(problem).update(_tried_term=now, _term_is_convex=is_convex and term.convex)


def _name(term: ProximalTerm) -> str:
    return type(term._problem if isinstance(term, OwnProx) else term).__name__


def _checked_prox(term: ProximalTerm, w: Vector, lr: float) -> Vector:
    found = term.prox(w.copy(), lr)
    if np.shape(found) != w.shape:
        what = "None" if found is None else f"the shape {np.shape(found)}"
        raise InputError(f"{_name(term)}.prox must return the shape {w.shape}, not {what}.")
    if not np.isfinite(found).all():
        raise InputError(
            f"{_name(term)}.prox returns NaN or infinity for lr={lr:g} and a w of length "
            f"{np.linalg.norm(w):.3g}. Mend it."
        )
    return np.asarray(found, float)


@np.errstate(all="ignore")
def _try(term: ProximalTerm, d: int) -> bool:
    """Return whether it looks convex."""
    trials = [(w, lr, _checked_prox(term, w, lr)) for w, lr in trial_points(d)]
    if isinstance(term, OwnProx):  # it has no value to be held to
        return False
    for w, lr, found in trials:
        candidates = [
            w,
            0 * w,
            apply_prox(term, w, lr / 2),
            apply_prox(term, w, 2 * lr),
            2 * found - w,
        ]
        candidates += [*(other for _, _, other in trials), *_neighbours(term, found)]
        _require_least(term, w, lr, found, candidates)
    return all(_is_convex_between(term, *pair) for pair in itertools.permutations(trials, 2))


def _neighbours(term: ProximalTerm, found: Vector) -> Iterator[Vector]:
    """Yield points of the term's domain on all sides. They catch a wrong point of a boundary."""
    moves = np.random.default_rng(0).normal(size=(_NEIGHBOURS, len(found)))
    for move, fraction in itertools.product(moves, (0.03, -0.03)):
        yield apply_prox(term, found * (1 + fraction * move), NO_STEP)


def _require_least(
    term: ProximalTerm, w: Vector, lr: float, found: Vector, candidates: list[Vector]
) -> None:
    name, where = _name(term), f"for lr={lr:g} and a w of length {np.linalg.norm(w):.3g}"
    if np.ndim(answer := term.value(found.copy())) or answer is None:
        raise InputError(f"{name}.value must return one number.")
    value = finite_value_near(term, found)
    if not math.isfinite(value):
        raise InputError(
            f"{name}.value is {value} at the point that its prox gives {where}. Mend one of them, "
            "or let an equality hold within a tolerance."
        )
    distance_sq = (found - w) @ (found - w)
    own, scale = lr * value + distance_sq / 2, lr * abs(value) + distance_sq + 1e-6 * (w @ w)
    for candidate, fraction in itertools.product(candidates, _FRACTIONS):
        u = found + fraction * (candidate - found)
        theirs = lr * float(term.value(u.copy())) + (u - w) @ (u - w) / 2
        if theirs < own - _TOLERANCE * scale - 1e-20:
            raise InputError(
                f"{name}.prox does not minimise lr * value(u) + |u - w|^2 / 2: {where} it gives "
                f"{own:.9g}, and another u gives {theirs:.9g}. Mend one of them."
            )


def _is_convex_between(term: ProximalTerm, first: Any, second: Any) -> bool:
    """(w - prox) / lr is a subgradient at the prox, and a convex term lies above that tangent."""
    (w, lr, a), (_, _, b) = first, second
    at_a, at_b = finite_value_near(term, a), finite_value_near(term, b)
    size = np.linalg.norm(w) + np.linalg.norm(a)
    slack = _TOLERANCE * (abs(at_a) + abs(at_b) + size * (np.linalg.norm(b - a) + 1e-6 * size) / lr)
    is_above = at_b >= at_a + (w - a) @ (b - a) / lr - slack
    return bool(is_above and finite_value_near(term, (a + b) / 2) <= (at_a + at_b) / 2 + slack)


@np.errstate(all="ignore")
def _refuse_a_loss_with_the_term(problem: Any, term: ProximalTerm) -> None:
    """Over a short way, the loss must change by what the gradient says."""
    w = np.random.default_rng(0).normal(size=problem.d)
    a, b = (apply_prox(term, factor * w, _STEPS[0]) for factor in (1.0, 1.0001))
    change = finite_value_near(term, b) - finite_value_near(term, a)
    if not change or (loss := problem.loss(a)) is None:
        return
    unexplained = problem.loss(b) - loss - problem.gradient((a + b) / 2) @ (b - a)
    if abs(unexplained - change) < 1e-2 * abs(change):
        raise InputError(
            f"{type(problem).__name__}.loss includes its term, which would count twice. Return "
            "the mean of the f_i alone."
        )
