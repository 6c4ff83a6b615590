"""The SARAH family and SVRG, rounded as their reference implementations are, in O(d) an update."""

import numpy as np

from shufflevr.jit.kernels.gradients import EpochCursor, new_cursor, of_row
from shufflevr.jit.kernels.jit import kernel
from shufflevr.jit.kernels.memory import aligned
from shufflevr.jit.kernels.model import Model, calls
from shufflevr.jit.kernels.sarah import CorrectionWeights, correction_weight
from shufflevr.support.arrays import Indices, Vector


def new_scratch(model: Model, w: Vector, order: Indices) -> tuple[EpochCursor, Vector, Vector]:
    cursor = new_cursor(order.astype(np.int64), len(w) // model.rows.d)
    return cursor, aligned(w), aligned(w)


def literal_sarah_epoch(
    model: Model,
    w: Vector,
    v: Vector,
    order: Indices,
    lr: float,
    corrections: CorrectionWeights,
    *,
    may_skip: bool = False,
) -> Vector:
    """Give the same bits as the JIT-compiled reference implementation.

    Once an update leaves w as it was, the next difference of gradients is exactly zero. Then v
    stays, and so does w for the rest of the epoch. With `may_skip`, those updates are left out.
    """
    previous, w, v = aligned(w), aligned(w - lr * v), aligned(v)
    scratch, setting = new_scratch(model, w, order), (float(lr), corrections, may_skip)
    for part in calls(model, len(order), lazy=False):
        if not _literal_steps(model, *scratch, w, previous, v, order[part], part.start, *setting):
            break
    return w


@kernel
def _literal_steps(
    model: Model,
    cursor: EpochCursor,
    here: Vector,
    there: Vector,
    w: Vector,
    previous: Vector,
    v: Vector,
    order: Indices,
    done: int,
    lr: float,
    corrections: CorrectionWeights,
    may_skip: bool,
) -> bool:
    """Return whether there is any reason to go on."""
    for t in range(len(order)):
        c = correction_weight(corrections, done + t + 1)
        of_row(model, cursor, w, np.int64(order[t]), here)
        of_row(model, cursor, previous, np.int64(order[t]), there)
        has_moved = False
        for j in range(len(w)):
            v[j] += c * (here[j] - there[j])
            previous[j], w[j] = w[j], w[j] - lr * v[j]
            has_moved |= w[j] - previous[j] != 0.0  # also true of infinity and NaN
        if may_skip and not has_moved:
            return False
    return True


def literal_svrg_epoch(
    model: Model, w: Vector, mean: Vector, order: Indices, lr: float, *, may_skip: bool
) -> Vector:
    """Take an SVRG epoch. It may be skipped if the update at the anchor leaves w as it is."""
    anchor, w, mean = aligned(w), aligned(w), aligned(mean)
    if may_skip and np.array_equal(w - lr * mean, w) and np.isfinite(w).all():
        return w
    scratch = new_scratch(model, w, order)
    for part in calls(model, len(order), lazy=False):
        _literal_svrg_steps(model, *scratch, w, anchor, mean, order[part], float(lr))
    return w


@kernel
def _literal_svrg_steps(
    model: Model,
    cursor: EpochCursor,
    here: Vector,
    there: Vector,
    w: Vector,
    anchor: Vector,
    mean: Vector,
    order: Indices,
    lr: float,
) -> None:
    for i in order:
        of_row(model, cursor, w, np.int64(i), here)
        of_row(model, cursor, anchor, np.int64(i), there)
        for j in range(len(w)):
            w[j] -= lr * (here[j] - there[j] + mean[j])
