"""A linear model as the kernels see it: f_i(w) = s_i loss(x_i . w, y_i) + penalty(w).

Kernels name a row by its number. Its label y_i and its weight s_i are read here.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import numpy as np

from shufflevr.jit.kernels import elementary  # noqa: F401 - it teaches Numba math's functions in lanes
from shufflevr.jit.kernels.jit import Function, by_type, inline
from shufflevr.jit.kernels.lanes import (
    any_lane,
    call_per_lane,
    lane_max,
    lane_numbers,
    lane_sum,
    where,
)
from shufflevr.jit.kernels.memory import prefetch
from shufflevr.jit.kernels.rows import Rows, add
from shufflevr.support.arrays import Vector, chunks

# A kernel cannot be interrupted, so each call gets a fraction of a second of work.
_ENTRIES_PER_CALL = 1 << 27
_STEP_OVERHEAD = 100
_SERIES_BELOW = 1e-2
SIMPSON_BELOW = 1e-4


class Model(NamedTuple):
    rows: Rows
    labels: Vector
    logistic: bool  # or else squared error
    l2: bool  # the l2 penalty, or else the bounded one
    lam: float
    l1: float
    radius: float  # the largest norm of a row
    # Only for OwnLoss: the addresses of two C functions of a margin and a label.
    own_loss: int = 0
    own_slope: int = 0
    row_weights: Vector | None = None  # kernels are compiled apart for None, which costs nothing
    intercepts: int = 0  # the last weights, which belong to a column of ones and have no penalty


class Softmax(Model):
    """Labels number the classes from 0, and each feature has a weight per class, in lanes."""


class OwnLoss(Model):
    """A user's loss. As a type of its own, it adds nothing to the other kernels' compilation."""


def by_model(kind: type[Model], special: Callable[..., Any], usual: Function) -> Function:
    """Return a helper that compiles to `special` for this kind of model, and else to `usual`."""
    helper = by_type(
        (lambda model: model.instance_class is not kind, usual, set()),
        (lambda model: model.instance_class is kind, special, set()),
    )
    return cast(Function, helper)


def _by_weights(without: Callable[..., Any], with_them: Callable[..., Any]) -> Any:
    def has_them(model: Any) -> bool:
        return hasattr(model.types[Model._fields.index("row_weights")], "dtype")

    return by_type(
        (lambda model: not has_them(model), without, set()), (has_them, with_them, set())
    )


def _as_it_is(model: Any, i: int, value: Any) -> Any:
    return value


def _times_its_weight(model: Any, i: int, value: Any) -> Any:
    return model.row_weights[i] * value


def _over_its_weight(model: Any, i: int, value: Any) -> Any:
    return value / model.row_weights[i] if model.row_weights[i] > 0.0 else 0.0


def _prefetch_one(model: Any, i: int) -> None:
    prefetch(model.labels, i)


def _prefetch_both(model: Any, i: int) -> None:
    prefetch(model.labels, i)
    prefetch(model.row_weights, i)


weighted = _by_weights(_as_it_is, _times_its_weight)
_unweighted = _by_weights(_as_it_is, _over_its_weight)
prefetch_label = _by_weights(_prefetch_one, _prefetch_both)


def per_feature(model: Model, w: Vector) -> Vector:
    return w.reshape(model.rows.d, -1) if isinstance(model, Softmax) else w


def penalised(model: Model, w: Vector) -> Vector:
    """Return w with zeros for the intercepts. It may be flat, or have a row for each feature."""
    if not model.intercepts:
        return w
    rest = np.array(w, float)
    rest.reshape(model.rows.d, -1)[-1] = 0.0
    return rest


def intercept_column(model: Model) -> int | None:
    """Kernels are compiled apart for None, so only a model that has an intercept pays for it."""
    return model.rows.d - 1 if model.intercepts else None


def calls(model: Model, steps: int, *, lazy: bool) -> Iterator[slice]:
    """Split this many updates over kernel calls. Unless `lazy`, an update touches all d weights."""
    rows = model.rows
    width = len(rows.values) / len(rows.scales) if lazy else 4 * rows.d
    return chunks(steps, width + _STEP_OVERHEAD, _ENTRIES_PER_CALL)


def _loss(model: Model, margin: Any, label: float) -> Any:
    if model.logistic:
        wrong_by = -label * margin
        return where(wrong_by < 0.0, 0.0, wrong_by) + math.log1p(math.exp(-abs(margin)))
    return 0.5 * (margin - label) * (margin - label)


def _own_loss(model: Model, margin: Any, label: float) -> Any:
    return call_per_lane(model.own_loss, margin, label)


def _slope(model: Model, margin: Any, label: float) -> Any:
    if model.logistic:
        return -label / (1.0 + math.exp(label * margin))
    return margin - label


def _own_slope(model: Model, margin: Any, label: float) -> Any:
    return call_per_lane(model.own_slope, margin, label)


def _softmax_slope(model: Model, margin: Any, label: float) -> Any:
    odds = math.exp(margin - lane_max(margin))
    return odds / lane_sum(odds) - where(lane_numbers(margin) == label, 1.0, 0.0)


_loss_for_label = by_model(OwnLoss, _own_loss, _loss)
slope_for_label = by_model(OwnLoss, _own_slope, _slope)  # the loss derivative in one margin
_slopes_for_label = by_type(
    (lambda model: model.instance_class is Model, _slope, set()),
    (lambda model: model.instance_class is OwnLoss, _own_slope, set()),
    (lambda model: model.instance_class is Softmax, _softmax_slope, set()),
)


@inline
def loss(model: Model, margin: Any, i: int) -> Any:
    return weighted(model, i, _loss_for_label(model, margin, model.labels[i]))


@inline
def slope(model: Model, margin: Any, i: int) -> Any:
    """Return the loss derivative in the margin. With a softmax, each class has a lane."""
    return weighted(model, i, _slopes_for_label(model, margin, model.labels[i]))


@inline
def slope_quotient(model: Model, margin: Any, h: Any, i: int) -> Any:
    """(slope(margin + h) - slope(margin)) / h, with no subtraction of slopes.

    For a above b, sigma(a) - sigma(b) = sigma(a) sigma(-b) (1 - exp(b - a)).
    """
    if not model.logistic:
        return weighted(model, i, 1.0)
    above, below = where(h > 0.0, margin + h, margin), where(h > 0.0, margin, margin + h)
    gap = where(abs(h) < 1e-200, 1e-200, abs(h))
    quotient = -math.expm1(-gap) / (gap * (1.0 + math.exp(-above)) * (1.0 + math.exp(below)))
    return weighted(model, i, quotient)


def _own_excess(model: Model, gap: Any, best: float, best_slope: float, label: float) -> Any:
    """Near `best` the losses would cancel, so Simpson's rule integrates the slope's change."""
    height = 0.0 * gap
    if any_lane(abs(gap) < SIMPSON_BELOW):
        middle = slope_for_label(model, best + 0.5 * gap, label) - best_slope
        end = slope_for_label(model, best + gap, label) - best_slope
        height = gap * (4.0 * middle + end) * (1 / 6)
    if any_lane(abs(gap) >= SIMPSON_BELOW):
        far = (
            _loss_for_label(model, best + gap, label)
            - _loss_for_label(model, best, label)
            - best_slope * gap
        )
        height = where(abs(gap) >= SIMPSON_BELOW, far, height)
    return where(height < 0.0, 0.0, height)


def _excess(model: Model, gap: Any, best: float, best_slope: float, label: float) -> Any:
    """The loss's height above its tangent at the margin `best`, `gap` away, to full precision."""
    if not model.logistic:
        return 0.5 * gap * gap
    # It is the centred cumulant function of a coin with chance p, at x.
    p, x = abs(best_slope), -label * gap
    var, skew = p * (1.0 - p), 1.0 - 2.0 * p
    series = (1.0 - 30.0 * var + 120.0 * var * var) * (1 / 720)
    series = skew * (1.0 - 12.0 * var) * (1 / 120) + x * series
    series = (1.0 - 6.0 * var) * (1 / 24) + x * series
    height = var * x * x * (0.5 + x * (skew * (1 / 6) + x * series))
    if any_lane(abs(x) >= _SERIES_BELOW):
        height = where(abs(x) >= _SERIES_BELOW, math.log1p(p * math.expm1(x)) - p * x, height)
    if any_lane(abs(x) >= 4.0):
        far = (
            _loss_for_label(model, best + gap, label) - _loss_for_label(model, best, label) - p * x
        )
        height = where(abs(x) >= 4.0, far, height)
    return height


_excess_for_label = by_model(OwnLoss, _own_excess, _excess)


@inline
def excess(model: Model, gap: Any, best: float, best_slope: float, i: int) -> Any:
    height = _excess_for_label(model, gap, best, _unweighted(model, i, best_slope), model.labels[i])
    return weighted(model, i, height)


@inline
def penalty(model: Model, weight: float) -> float:
    square = weight * weight
    return 0.5 * model.lam * (square if model.l2 else square / (1.0 + square))


@inline
def penalty_slope(model: Model, weight: Any) -> Any:
    if model.l2:
        return model.lam * weight
    bump = 1.0 + weight * weight
    return model.lam * weight / (bump * bump)


@inline
def add_gradient(model: Model, i: int, w: Vector, slope: Any, total: Vector) -> None:
    """total += the gradient of f_i at w, where the row has this slope."""
    for j in range(len(w)):
        total[j] += penalty_slope(model, w[j])
    add(model.rows, i, total, slope)


@inline
def shrink(weight: Any, threshold: Any) -> Any:
    """The prox of threshold * |.|, written so that NaN passes through."""
    return where(abs(weight) <= threshold, 0.0, weight - where(weight < 0.0, -threshold, threshold))
