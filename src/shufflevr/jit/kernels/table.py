"""The fast kernels, by the name of the built-in method whose iterates each one gives.

A form is called with the run's copy of the method, for its settings and state, and with the
oracle, to which it adds the evaluations that the reference implementation would have made. Through
the oracle it also reaches the problem's `kernel_model`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from shufflevr.jit.kernels.corrected import Correction, corrected_epoch, slope_table
from shufflevr.jit.kernels.finito import finito_epoch, finito_table
from shufflevr.jit.kernels.ideal import ideal_sarah_epoch
from shufflevr.jit.kernels.literal import literal_sarah_epoch, literal_svrg_epoch
from shufflevr.jit.kernels.model import Model, Softmax
from shufflevr.jit.kernels.sarah import CorrectionWeights, sarah_epoch
from shufflevr.support.arrays import Indices, Vector

Epoch = Callable[[Any, Any, Vector, Indices, Any], Vector]
_SMALLEST_MEANINGFUL_CHANGE = 1e-13  # relative to w


def own_start(method: Any, oracle: Any, w: Vector, lr: Any) -> None:
    method.start(oracle, w, lr)


@dataclass(frozen=True)
class Kernel:
    epoch: Epoch
    start: Callable[[Any, Any, Vector, Any], None] = own_start
    ideal: Epoch | None = None  # the same recurrence, as over the real numbers
    # The reference implementation's bits, without JIT compilation. It also takes `may_skip`.
    literal: Callable[..., Vector] | None = None
    lanes: bool = True  # it takes a column of w per step size
    softmax: bool = False  # it takes a column of w per class, and an intercept
    any_term: bool = False  # it leaves the prox to the problem, and so takes more terms than l1
    slopes_suffice: bool = False  # its table is one number per row and class


def _corrections(
    method: Any, m: int, lr: Any, *, adjusted: bool, capped: bool
) -> CorrectionWeights:
    if not capped:
        return CorrectionWeights(m, adjusted)
    with np.errstate(divide="ignore"):  # a lane that is not in use has a step size of 0
        return CorrectionWeights(m, adjusted, cap=np.maximum(1.0, 1 / (lr * method.L)))


def _sarah(*, adjusted: bool, capped: bool = False) -> Kernel:
    def form(steps: Callable[..., Vector]) -> Epoch:
        def epoch(method: Any, oracle: Any, w: Vector, order: Any, lr: Any, **keys: bool) -> Vector:
            oracle.evaluations += 2 * len(order)
            corrections = _corrections(method, len(order), lr, adjusted=adjusted, capped=capped)
            v = oracle.batch_gradient(w, order)
            return steps(oracle, w, v, order, lr, corrections, **keys)

        return epoch

    return Kernel(
        form(lambda oracle, *rest: sarah_epoch(oracle.kernel_model, *rest)),
        ideal=form(
            lambda oracle, *rest: ideal_sarah_epoch(oracle.kernel_model, oracle.base, *rest)
        ),
        literal=form(
            lambda oracle, *rest, **keys: literal_sarah_epoch(oracle.kernel_model, *rest, **keys)
        ),
        softmax=True,
    )


def _isarah(method: Any, oracle: Any, w: Vector, order: Indices, lr: Any) -> Vector:
    v, m = method.first_estimate(oracle, w, order), len(order)
    updates = m + 1 if method.restart == "last" else method.rng.integers(m + 1)
    oracle.evaluations += 2 * (m if method.restart == "last" else m - 1)
    if updates == 0:
        return w
    return sarah_epoch(oracle.kernel_model, w, v, order[: updates - 1], lr, CorrectionWeights(m))


def _own_model(form: Callable[..., Vector], **keys: Any) -> Epoch:
    return lambda method, oracle, *arguments: form(oracle.kernel_model, oracle, *arguments, **keys)


def svrg_form(
    model: Model,
    oracle: Any,
    w: Vector,
    order: Indices,
    lr: Any,
    kind: Correction = Correction.ANCHOR,
) -> Vector:
    oracle.evaluations += 2 * len(order)
    mean = oracle.batch_gradient(w, order)
    # In inexact mode they would be there only after a log, and log_every must change no bit.
    margins = oracle.known_margins(w) if oracle.is_exact_mode else None
    return corrected_epoch(model, w, order, lr, kind, mean=mean, margins=margins)


def _literal_svrg(
    method: Any, oracle: Any, w: Vector, order: Indices, lr: float, *, may_skip: bool
) -> Vector:
    oracle.evaluations += 2 * len(order)
    mean = oracle.batch_gradient(w, order)
    return literal_svrg_epoch(oracle.kernel_model, w, mean, order, lr, may_skip=may_skip)


def _gd(method: Any, oracle: Any, w: Vector, order: Indices, lr: Any) -> Vector:
    return method.epoch(oracle, w, order, lr)  # the full gradient is compiled already


def sgd_form(model: Model, oracle: Any, w: Vector, order: Indices, lr: Any) -> Vector:
    oracle.evaluations += len(order)
    return corrected_epoch(model._replace(l1=0.0), w, order, lr, Correction.NONE)


def _sgd(method: Any, oracle: Any, w: Vector, order: Indices, lr: Any) -> Vector:
    w = sgd_form(oracle.kernel_model, oracle, w, order, lr)
    return oracle.prox(w, lr * len(order)) if oracle.has_term else w


def _nasg(method: Any, oracle: Any, w: Vector, order: Indices, lr: float) -> Vector:
    x = sgd_form(oracle.kernel_model, oracle, method.y, order, lr)
    method._extrapolate(w, x)
    return x


def _from_own_anchor(
    method: Any, oracle: Any, w: Vector, order: Indices, lr: float, margins: Vector | None = None
) -> Vector:
    if len(order) == 0:
        return w
    oracle.evaluations += 2 * len(order)
    state = {"anchor": method.anchor, "mean": method.mean, "margins": margins}
    return corrected_epoch(oracle.kernel_model, w, order, lr, Correction.ANCHOR, **state)


def _svrg_bb(method: Any, oracle: Any, w: Vector, order: Indices, lr: float) -> Vector:
    """At the rounding floor the reference implementation rests, and a kernel drifts by an ulp.

    The change of the gradient is then noise, and a step size taken from it could be huge.
    """
    step, moved = method.step, np.linalg.norm(w - method.anchor)
    method._move_anchor(oracle, w, len(order))
    if moved < _SMALLEST_MEANINGFUL_CHANGE * np.linalg.norm(w):
        method.step = step
    return _from_own_anchor(method, oracle, w, order, method.step, oracle.known_margins(w))


def _l_svrg(method: Any, oracle: Any, w: Vector, order: Indices, lr: float) -> Vector:
    """The coins do not depend on w, so they are tossed first. Between heads, this is SVRG."""
    steps, done = partial(_from_own_anchor, method, oracle), 0
    for t in np.flatnonzero(method.rng.random(len(order)) < 1 / len(order)):
        previous = steps(w, order[done:t], lr)
        w, done = steps(previous, order[t : t + 1], lr), int(t) + 1
        method.anchor, method.mean = previous, oracle.gradient(previous)
    return steps(w, order[done:], lr)


def _no_mean_yet(method: Any, oracle: Any, w: Vector, lr: Any) -> None:
    method.v, method.first = np.zeros(w.shape), True


def _carried_sarah(
    method: Any, oracle: Any, w: Vector, order: Indices, lr: Any, *, damped: bool
) -> Vector:
    oracle.evaluations += 2 * oracle.n
    total = np.zeros(w.shape)
    corrections = CorrectionWeights(oracle.n, constant=1 / oracle.n if damped else 1.0)
    follow_mean = method.first and not damped
    w = sarah_epoch(
        oracle.kernel_model,
        w,
        method.v,
        order,
        lr,
        corrections,
        total=total,
        follow_mean=follow_mean,
    )
    method.carry(total, oracle.n)
    return w


def _carried_svrg(method: Any, oracle: Any, w: Vector, order: Indices, lr: Any) -> Vector:
    oracle.evaluations += 2 * oracle.n if method.corrects() else oracle.n
    total = np.zeros(w.shape)
    correction = Correction.ANCHOR if method.corrects() else Correction.NONE
    w = corrected_epoch(oracle.kernel_model, w, order, lr, correction, mean=method.v, total=total)
    method.carry(total, oracle.n)
    return w


def _with_slope_table(correction: Correction) -> Kernel:
    def start(method: Any, oracle: Any, w: Vector, lr: Any) -> None:
        oracle.evaluations += oracle.n
        method.table, method.mean = slope_table(oracle.kernel_model, w)

    def epoch(method: Any, oracle: Any, w: Vector, order: Indices, lr: Any) -> Vector:
        oracle.evaluations += len(order)
        state = {"mean": method.mean, "table": method.table}
        if isinstance(oracle.kernel_model, Softmax):  # reading w's first value costs a third more
            state |= {"anchor": np.zeros(w.shape), "margins": np.zeros(method.table.shape)}
        return corrected_epoch(oracle.kernel_model, w, order, lr, correction, **state)

    return Kernel(epoch, start, softmax=True, slopes_suffice=True)


def _finito_start(method: Any, oracle: Any, w: Vector, lr: float) -> None:
    oracle.evaluations += oracle.n
    method.table = finito_table(oracle.kernel_model, w, lr)
    method.mean = method.table.mean(axis=0)


def _finito(method: Any, oracle: Any, w: Vector, order: Indices, lr: float) -> Vector:
    oracle.evaluations += oracle.n
    moved = finito_epoch(oracle.kernel_model, method.table, method.mean, order, lr, method.theta)
    return method.end_epoch(oracle, moved, lr)


KERNELS = {
    "adj_sarah": _sarah(adjusted=True),
    "adj_sarah_capped": _sarah(adjusted=True, capped=True),
    "rr_sarah": _sarah(adjusted=False),
    "isarah": Kernel(_isarah, softmax=True),
    "shuffled_sarah": Kernel(partial(_carried_sarah, damped=False), _no_mean_yet),
    "nfg_sarah": Kernel(partial(_carried_sarah, damped=True), _no_mean_yet),
    "rr_svrg": Kernel(
        _own_model(svrg_form),
        ideal=_own_model(svrg_form, kind=Correction.IDEAL),
        literal=_literal_svrg,
        softmax=True,
    ),
    "svrg_bb": Kernel(_svrg_bb, lanes=False, softmax=True),
    "l_svrg": Kernel(_l_svrg, lanes=False, softmax=True),
    "nfg_svrg": Kernel(_carried_svrg, _no_mean_yet),
    "avrg": Kernel(_carried_svrg, _no_mean_yet),
    "gd": Kernel(_gd, softmax=True, any_term=True),
    "sgd": Kernel(_sgd, softmax=True, any_term=True),
    "nasg": Kernel(_nasg, lanes=False, softmax=True),
    "saga": _with_slope_table(Correction.SAGA),
    "iag": _with_slope_table(Correction.IAG),
    "piag": _with_slope_table(Correction.IAG),
    "diag": Kernel(_finito, _finito_start, lanes=False),
    "prox_dfinito": Kernel(_finito, _finito_start, lanes=False),
}
