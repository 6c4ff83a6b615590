"""Importance resampling: Mishchenko, Khaled and Richtarik, arXiv 2102.06704.

Row i is repeated k_i = ceil(L_i / mean L) times, and each copy's loss is weighted by N / (n k_i),
where N is the sum of the k_i. P stays the same, N < 2n, and L falls to about twice the mean.
"""

from typing import Any

import numpy as np

from shufflevr.problems.base import FiniteSum, l2_strength
from shufflevr.problems.linear import matrix, passes
from shufflevr.problems.linear.base import COMPUTED_BY_KERNELS, Compiled, PassCache
from shufflevr.problems.linear.by_length import by_length
from shufflevr.support.arrays import Indices
from shufflevr.support.errors import InputError
from shufflevr.support.machine.memory import require_memory
from shufflevr.support.overrides import is_overridden
from shufflevr.support.terminal.messages import setting

_ROUNDING = 1e-9  # rows of one length are not to be doubled for their last bits
_BYTES_PER_ENTRY = 28  # while they are copied


def copies_of_each_row(problem: FiniteSum) -> Indices:
    is_linear = isinstance(problem, Compiled) and not is_overridden(problem, COMPUTED_BY_KERNELS)
    row_L = getattr(problem, "row_L", None) if is_linear else None
    if row_L is None:
        raise InputError(
            "resample needs each row's L, and so a linear problem, whose loss has a known "
            f"curvature. Use {setting('resample', False)}."
        )
    copies = np.maximum(np.ceil(row_L / (row_L.mean() or 1.0) - _ROUNDING), 1).astype(np.int64)
    # Among rows of nearly one length, those that stay single would gain weight, and raise L.
    of_the_loss = row_L - (l2_strength(problem) or 0.0)
    lowers_L = np.max(of_the_loss / copies) * copies.mean() < of_the_loss.max()
    return copies if lowers_L else np.ones_like(copies)


def resampled(problem: Any) -> Compiled:
    """Return the problem on its repeated rows. It shares them with the next such call."""
    copies, model = copies_of_each_row(problem), problem.kernel_model
    cached = vars(problem).get("_resampled")
    if cached is None or not np.array_equal(cached[0], copies):
        cached = problem._resampled = copies, _of_the_repeated_rows(problem, copies)
    duplicate = _shallow_copy(problem)
    vars(duplicate).update(cached[1])
    data = {
        name: getattr(duplicate._stored_model, name) for name in ("rows", "labels", "row_weights")
    }
    duplicate._stored_model = model._replace(**data)
    vars(duplicate)["L"] = problem._curvature * duplicate._longest_sq + problem.lam or None
    return duplicate


def _shallow_copy(problem: Any) -> Any:
    """A user's loss stays compiled, which it would not in copy.copy."""
    duplicate = object.__new__(type(problem))
    vars(duplicate).update(vars(problem), _remembered=PassCache(), _resampled=None)
    vars(duplicate).pop("row_L", None)
    return duplicate


def _of_the_repeated_rows(problem: Any, copies: Indices) -> dict[str, Any]:
    """Return the attributes that follow from them."""
    model, chosen = problem.kernel_model, np.repeat(np.arange(problem.n), copies)
    starts = getattr(model.rows, "starts", None)
    entries = len(chosen) * model.rows.d if starts is None else copies @ np.diff(starts)
    size = entries * (model.rows.values.itemsize if starts is None else _BYTES_PER_ENTRY)
    require_memory(
        size, "A copy of the data with its rows repeated", f"Use {setting('resample', False)}."
    )
    fractions = len(chosen) / (problem.n * copies)
    weights = matrix.read_only(passes.weighted(model, slice(None), fractions)[chosen])
    rows, labels = matrix.some_rows(model.rows, chosen), matrix.read_only(model.labels[chosen])
    duplicate = _shallow_copy(problem)
    duplicate._set_constants(rows, problem.d, problem._slope_sq, weights)
    duplicate._stored_model = model._replace(rows=rows, labels=labels, row_weights=weights)
    duplicate._by_length = by_length(duplicate._stored_model)
    names = ("n", "sigma_sq", "sample_weight", "_longest_sq", "_stored_model", "_by_length")
    return {name: value for name, value in vars(duplicate).items() if name in names}
