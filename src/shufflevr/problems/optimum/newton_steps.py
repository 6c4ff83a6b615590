"""Two ways to find a Newton step: by products with the Hessian, and by factorising it."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy  # it loads scipy.linalg, which is slow, on first use

from shufflevr.support.arrays import Indices, Vector

_EPS = float(np.finfo(float).eps)
_LEAST_DAMPING, _CG_TOLERANCE = 1e-10, 1e-4
_LARGEST_GRAM, _WORST_GRAM = 2500, 1e-10  # its columns, and one over its condition number
_LASSO_DAMPING = 1e-12
_FLAT_STEP = 1e3  # where nothing curves the loss, the line search shortens this
_ENTERING = 50  # weights that leave zero at once


class Hessian(NamedTuple):
    """Of the mean loss at one point, without the penalty.

    `roots(free)` yields dense blocks B whose B'B add up to its part for the weights `free`.
    """

    diagonal: Vector
    times: Callable[[Vector], Vector]
    roots: Callable[[Indices], Iterator[Vector]]


class Quadratic(NamedTuple):
    """The quadratic model of the objective at w, in the weights that may move."""

    hessian: Hessian
    free: Indices
    w: Vector
    gradient: Vector  # of the smooth part
    steepest: Vector  # the least subgradient
    lam: Vector  # these two are 0 for an intercept
    l1: Vector

    @property
    def diagonal(self) -> Vector:
        entries = self.hessian.diagonal[self.free] + self.lam
        return np.where(entries > 0, entries, 1.0)

    def widened(self, entries: Vector) -> Vector:
        vector = np.zeros(len(self.hessian.diagonal))
        vector[self.free] = entries
        return vector


class Step(NamedTuple):
    direction: Vector
    decrement: float  # twice what the model can gain, or infinite if that is not known
    products: int = 0


def by_products(model: Quadratic, most: int, on_pass: Callable[[], object]) -> Step:
    """Preconditioned conjugate gradients. With an l1 term, the step holds within one orthant."""
    from scipy.sparse import linalg

    diagonal, steepest, products = model.diagonal, model.steepest, 0
    # Without lam the Hessian may be singular, and rounding would send the step down its kernel.
    damping = min(1.0, float(np.abs(steepest).max())) if model.l1.any() else 0.0
    ridge = np.where(model.lam > 0, model.lam, diagonal * (_LEAST_DAMPING + damping))

    def product(entries: Vector) -> Vector:
        nonlocal products
        products += 1
        on_pass()
        return model.hessian.times(model.widened(entries))[model.free] + ridge * entries

    shape = (len(steepest),) * 2
    step, unconverged = linalg.cg(
        linalg.LinearOperator(shape, product, dtype=np.float64),
        -steepest,
        rtol=_CG_TOLERANCE,
        maxiter=most,
        M=linalg.LinearOperator(shape, lambda entries: entries / diagonal, dtype=np.float64),
    )
    return Step(model.widened(step), np.inf if unconverged else abs(steepest @ step), products)


def by_factoring(model: Quadratic, slope_scale: float) -> Step:
    """Scale the Hessian to a unit diagonal first. `slope_scale` is the size of a row's slope."""
    scales = np.sqrt(model.diagonal)
    if model.l1.any():
        gram, w = _gram(model, scales), model.w * scales
        gram[np.diag_indices_from(gram)] += _LASSO_DAMPING
        step = _lasso_step(gram, model.gradient / scales, w, model.l1 / scales)
        is_flat = _LASSO_DAMPING * np.linalg.norm(step) > 10 * _EPS * slope_scale  # it held it back
        # Scaling back must leave a weight that the step takes to zero exactly there.
        step = np.where(step == -w, -model.w, step / scales)
        return Step(model.widened(step), np.inf if is_flat else abs(float(model.steepest @ step)))
    gradient = model.gradient / scales
    if len(scales) <= _LARGEST_GRAM:
        solved = _by_cholesky(_gram(model, scales), gradient)
        if solved is not None:
            return Step(model.widened(solved / scales), abs(float(gradient @ solved)))
    values, vectors = _singular(model, scales)
    cut = _EPS * len(scales) * max(values[0], 1.0)
    values, vectors = values[values > cut], vectors[values > cut]
    along = vectors @ gradient
    step, flat = -(along / values**2) @ vectors, gradient - along @ vectors
    if np.linalg.norm(flat) > 10 * cut * slope_scale:  # more than rounding can put there
        return Step(model.widened((step - _FLAT_STEP * flat) / scales), np.inf)
    return Step(model.widened(step / scales), float(np.sum((along / values) ** 2)))


def _gram(model: Quadratic, scales: Vector) -> Vector:
    gram = np.diag(model.lam)
    for block in model.hessian.roots(model.free):
        gram += block.T @ block
    return gram / np.outer(scales, scales)


def _by_cholesky(gram: Vector, gradient: Vector) -> Vector | None:
    with suppress(np.linalg.LinAlgError):
        factor = scipy.linalg.cholesky(gram, check_finite=False)
        if scipy.linalg.lapack.dpocon(factor, np.abs(gram).sum(axis=0).max())[0] > _WORST_GRAM:
            return -scipy.linalg.cho_solve((factor, False), gradient)
    return None


def _singular(model: Quadratic, scales: Vector) -> tuple[Vector, Vector]:
    """Decompose a root of the Hessian, which loses half as many digits as the Hessian would."""
    triangle: Any = (
        np.diag(np.sqrt(model.lam) / scales) if model.lam.any() else np.empty((0, len(scales)))
    )
    for block in model.hessian.roots(model.free):
        triangle = np.linalg.qr(np.vstack([triangle, block / scales]), mode="r")
    _, values, vectors = scipy.linalg.svd(triangle, full_matrices=False, lapack_driver="gesvd")
    return values, vectors


def _lasso_step(gram: Vector, gradient: Vector, w: Vector, l1: Vector) -> Vector:
    """Minimise g's + s'Hs/2 + l1 |w + s| over s, by an active set."""

    def value(step: Vector) -> float:
        return float(step @ (gradient + gram @ step / 2) + l1 @ (np.abs(w + step) - np.abs(w)))

    step, signs, is_settled, lowest = np.zeros(len(w)), np.sign(w), False, np.inf
    for _ in range(20 * len(w) + 100):
        slopes = gradient + gram @ step
        if is_settled or not signs.any():  # no step with these signs does better, so let more in
            excess = np.where(signs == 0, np.abs(slopes) - l1, 0.0)
            if excess.max() <= 0 or value(step) >= lowest:
                break
            lowest, entering = value(step), np.argsort(-excess)[:_ENTERING]
            entering = entering[excess[entering] > 0]
            signs[entering] = -np.sign(slopes[entering])
        (active,) = signs.nonzero()
        change, here = np.zeros(len(w)), w + step
        change[active] = -np.linalg.solve(
            gram[np.ix_(active, active)], (slopes + l1 * signs)[active]
        )
        crossing = signs * (here + change) < 0
        is_settled = not crossing.any()
        if is_settled:
            step = step + change
        elif (refusing := crossing & (here == 0)).any():
            signs[refusing] = 0.0
        else:
            shares = np.where(crossing, -here / np.where(crossing, change, 1.0), np.inf)
            first = np.where(shares == shares.min(), -w, step + shares.min() * change)
            step = min(first, np.where(crossing, -w, step + change), key=value)
            signs = np.sign(w + step)
    return step
