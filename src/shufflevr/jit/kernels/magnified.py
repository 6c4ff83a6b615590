"""The SARAH family as over the real numbers, for any linear problem, in O(d) an update.

An update that is too short for float64 to show is magnified before the two gradients are taken, and
their difference is shrunk again. So v is held as exp(log_scale) u, where lr u is never much
shorter than `shortest`. `ideal.py` is faster and exact, but needs a closed form for each loss.
"""

import math

import numpy as np

from shufflevr.jit.kernels.gradients import EpochCursor, of_row
from shufflevr.jit.kernels.jit import inline, kernel
from shufflevr.jit.kernels.literal import new_scratch
from shufflevr.jit.kernels.memory import aligned
from shufflevr.jit.kernels.model import Model, calls
from shufflevr.jit.kernels.sarah import CorrectionWeights, correction_weight
from shufflevr.support.arrays import Indices, Vector

_SHORTEST_UPDATE = 1e-6  # as a fraction of the largest entry of w
_SLACK = 16.0  # u is left alone while its update is within this factor of the shortest


def shortest_update(w: Vector) -> float:
    return _SHORTEST_UPDATE * float(np.abs(w).max())


def rescaling(update: float, shortest: float, log_scale: float) -> tuple[float, float]:
    """Take the largest entry of lr u. Return a factor for u, and the new log_scale."""
    is_too_short = 0.0 < update < shortest / _SLACK
    is_too_magnified = log_scale < 0.0 and _SLACK * shortest < update < math.inf
    if not (is_too_short or is_too_magnified):
        return 1.0, log_scale
    wanted = min(0.0, log_scale + math.log(update / shortest))
    return math.exp(log_scale - wanted), wanted


_rescaling = inline(rescaling)


def magnified_sarah_epoch(
    model: Model, w: Vector, v: Vector, order: Indices, lr: float, corrections: CorrectionWeights
) -> Vector:
    w, u, log_scale = aligned(w - lr * v), aligned(v), 0.0
    vectors = (*new_scratch(model, w, order), aligned(w), w, u)
    setting = (float(lr), corrections, shortest_update(w))
    for part in calls(model, len(order), lazy=False):
        log_scale = _steps(model, *vectors, order[part], part.start, *setting, log_scale)
    return w


@kernel
def _steps(
    model: Model,
    cursor: EpochCursor,
    here: Vector,
    there: Vector,
    behind: Vector,
    w: Vector,
    u: Vector,
    order: Indices,
    done: int,
    lr: float,
    corrections: CorrectionWeights,
    shortest: float,
    log_scale: float,
) -> float:
    for t in range(len(order)):
        largest = 0.0
        for j in range(len(w)):
            largest = max(largest, abs(u[j]))
        factor, log_scale = _rescaling(lr * largest, shortest, log_scale)
        for j in range(len(w)):
            u[j] *= factor
            behind[j] = w[j] + lr * u[j]
        of_row(model, cursor, w, np.int64(order[t]), here)
        of_row(model, cursor, behind, np.int64(order[t]), there)
        c, real_step = correction_weight(corrections, done + t + 1), lr * math.exp(log_scale)
        for j in range(len(w)):
            u[j] += c * (here[j] - there[j])
            w[j] -= real_step * u[j]
    return log_scale
