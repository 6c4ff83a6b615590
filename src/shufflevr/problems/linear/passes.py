"""The passes over many rows that a problem needs: each a kernel, and NumPy where that fails."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import wraps
from typing import Any, cast

import numpy as np
import scipy  # it loads scipy.special, which is slow, on first use

from shufflevr.jit.compiler.margin_function import OfMarginAndLabel
from shufflevr.jit.kernels import gradients, passes
from shufflevr.jit.kernels.jit import Function, numpy_alternative
from shufflevr.jit.kernels.model import (
    SIMPSON_BELOW,
    Model,
    OwnLoss,
    Softmax,
    penalised,
    per_feature,
)
from shufflevr.problems.linear import matrix
from shufflevr.support.arrays import Indices, Matrix, Vector, chunks
from shufflevr.support.machine.signals import interrupts_held_back

_CHUNK_ENTRIES = 1 << 18


def _pass(compiled: Callable[..., Any]) -> Callable[[Function], Function]:
    def decorate(plain: Function) -> Function:
        either = numpy_alternative(compiled)(plain)

        @wraps(plain)
        def take(model: Model, *arguments: Any) -> Any:
            # A user's loss is called through C, which would drop Ctrl-C and that row's value.
            with interrupts_held_back() if isinstance(model, OwnLoss) else nullcontext():
                return either(model, *arguments)

        return cast(Function, take)

    return decorate


def _call_own(address: int, margins: Vector, labels: Vector) -> Vector:
    return np.fromiter(map(OfMarginAndLabel(address), margins.tolist(), labels.tolist()), float)


def weighted(model: Model, rows: Any, values: Any) -> Any:
    """Multiply `values` by the sample weights of `rows`, a slice or an array of row numbers."""
    if model.row_weights is None:
        return values
    return (model.row_weights[rows] * values.T).T


def row_losses(model: Model, margins: Vector, rows: Any) -> Vector:
    labels = model.labels[rows]
    if isinstance(model, OwnLoss):
        losses = _call_own(model.own_loss, margins, labels)
    elif isinstance(model, Softmax):
        of_the_label = margins[np.arange(len(labels)), labels.astype(int)]
        losses = scipy.special.logsumexp(margins, axis=1) - of_the_label
    elif model.logistic:
        losses = np.logaddexp(0.0, -labels * margins)
    else:
        losses = (margins - labels) ** 2 / 2
    return weighted(model, rows, losses)


def row_slopes(model: Model, margins: Vector, rows: Any) -> Vector:
    labels = model.labels[rows]
    if isinstance(model, OwnLoss):
        slopes = _call_own(model.own_slope, margins, labels)
    elif isinstance(model, Softmax):
        slopes = scipy.special.softmax(margins, axis=1)
        slopes[np.arange(len(labels)), labels.astype(int)] -= 1.0
    elif model.logistic:
        slopes = -labels * scipy.special.expit(-labels * margins)
    else:
        slopes = margins - labels
    return weighted(model, rows, slopes)


def _curvatures(model: Model, margins: Vector, rows: Any) -> Vector:
    if isinstance(model, OwnLoss):
        h = passes.DIFFERENCE * np.maximum(1.0, np.abs(margins))
        above, below = (row_slopes(model, margins + side, rows) for side in (h, -h))
        return (above - below) / (2 * h)
    if model.logistic:
        return weighted(model, rows, scipy.special.expit(margins) * scipy.special.expit(-margins))
    return weighted(model, rows, np.ones_like(margins))


def _parts(model: Model, count: int) -> Iterator[slice]:
    return chunks(count, len(model.rows.values) / len(model.labels), _CHUNK_ENTRIES)


def _between(model: Model, start: int, stop: int) -> Iterator[tuple[slice, Matrix, slice]]:
    """Visit the rows from start to stop. The first slices count from start, the last from 0."""
    for part in _parts(model, stop - start):
        rows = slice(start + part.start, start + part.stop)
        yield part, matrix.to_matrix(model.rows, rows), rows


def _among(model: Model, batch: Indices) -> Iterator[tuple[Matrix, Indices]]:
    for part in _parts(model, len(batch)):
        chosen = batch[part].astype(np.int64)
        yield matrix.to_matrix(matrix.some_rows(model.rows, chosen)), chosen


@_pass(passes.gradient_pass)
def gradient_pass(model: Model, w: Vector, chunk: slice) -> tuple[Vector, Vector, Vector]:
    size = chunk.stop - chunk.start
    margins, slopes, total = np.empty(size), np.empty(size), np.zeros(len(w))
    for part, X, rows in _between(model, chunk.start, chunk.stop):
        margins[part] = X @ w
        slopes[part] = row_slopes(model, margins[part], rows)
        total += X.T @ slopes[part]
    return margins, slopes, total


@_pass(passes.add_batch_gradients)
def add_batch_gradients(model: Model, w: Vector, batch: Indices, total: Vector) -> None:
    for X, rows in _among(model, batch):
        total += X.T @ row_slopes(model, X @ w, rows)


@_pass(gradients.of_rows)
def softmax_of_rows(model: Model, _: Any, w: Vector, batch: Indices, out: Vector) -> None:
    W = per_feature(model, w)
    total = sum(X.T @ row_slopes(model, X @ W, rows) for X, rows in _among(model, batch))
    out[:] = np.ravel(total) / len(batch) + model.lam * penalised(model, w)


@_pass(gradients.loss_of_rows)
def loss_of_rows(model: Model, _: Any, w: Vector, batch: Indices, out: Vector) -> None:
    W, squares = per_feature(model, w), penalised(model, w) ** 2
    losses = sum(row_losses(model, X @ W, rows).sum() for X, rows in _among(model, batch))
    penalties = squares if model.l2 else squares / (1.0 + squares)
    out[0] = losses / len(batch) + 0.5 * model.lam * penalties.sum()


@_pass(passes.fill_losses)
def fill_losses(model: Model, first: int, margins: Vector, losses: Vector) -> float:
    rows = slice(first, first + len(margins))
    losses[:] = row_losses(model, margins, rows)
    return float(weighted(model, rows, (margins > 0) == (model.labels[rows] > 0)).sum())


@_pass(passes.sum_excess)
def sum_excess(model: Model, first: int, margins: Vector, best: Vector, slopes: Vector) -> float:
    """Sum each loss's height above its tangent at `best`. Near it, Simpson's rule is used."""
    rows, gap = slice(first, first + len(margins)), margins - best
    if not model.logistic and not isinstance(model, OwnLoss):
        return float(weighted(model, rows, gap) @ gap) / 2
    middle = row_slopes(model, best + gap / 2, rows) - slopes
    end = row_slopes(model, margins, rows) - slopes
    far = row_losses(model, margins, rows) - row_losses(model, best, rows) - slopes * gap
    heights = np.where(np.abs(gap) < SIMPSON_BELOW, gap * (4.0 * middle + end) / 6, far)
    return float(np.maximum(heights, 0.0).sum())


@_pass(passes.add_hessian_products)
def add_hessian_products(
    model: Model, w: Vector, start: int, stop: int, direction: Vector, total: Vector
) -> None:
    for _, X, rows in _between(model, start, stop):
        total += X.T @ (_curvatures(model, X @ w, rows) * (X @ direction))


@_pass(passes.add_hessian_diagonals)
def add_hessian_diagonals(model: Model, w: Vector, start: int, stop: int, total: Vector) -> None:
    for _, X, rows in _between(model, start, stop):
        total += (X * X).T @ _curvatures(model, X @ w, rows)


@_pass(passes.fill_curvatures)
def fill_curvatures(model: Model, w: Vector, first: int, curvatures: Vector) -> None:
    for part, X, rows in _between(model, first, first + len(curvatures)):
        curvatures[part] = _curvatures(model, X @ w, rows)
