"""Logging a method's own `diagnostics`, in a way that cannot change its run."""

import copy
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from shufflevr.engine.oracle import Oracle
from shufflevr.engine.parts.metrics import as_number, checked_name, without_side_effects
from shufflevr.methods.base import Method, method_name
from shufflevr.problems import FiniteSum
from shufflevr.support.arrays import Vector
from shufflevr.support.terminal.messages import warn


def copy_method(method: Method, stand_ins: dict[int, Any]) -> Any:
    """Copy all that can be copied, apart from the objects whose ids are in `stand_ins`."""
    duplicate = copy.copy(method)
    copies = {id(method): duplicate} | stand_ins
    for name, value in vars(method).items():
        with suppress(TypeError):  # an open file, say, has no copy
            vars(duplicate)[name] = copy.deepcopy(value, copies)
    return duplicate


def evaluate_diagnostics(
    method: Method, oracle: Oracle, problem: FiniteSum, w: Vector
) -> dict[str, float]:
    """Ask a copy of the method, and hand it an oracle whose counts are thrown away."""
    uncounted = Oracle(problem, exact=oracle.is_exact_mode)
    duplicate = copy_method(method, {id(oracle): uncounted, id(problem): problem})
    with without_side_effects(problem):
        values = duplicate.diagnostics(uncounted, w.copy())
    source = f"{method_name(method)}.diagnostics"
    if not isinstance(values, Mapping):
        warn(f"{source} returned no dict, so nothing of it is logged.", once=True)
        return {}
    return {
        checked_name(name, f"{source} returns", values): as_number(
            np.nan if v is None else v, name, source
        )
        for name, v in values.items()
    }
