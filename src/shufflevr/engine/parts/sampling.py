"""Asking a sampler for each epoch's order. No user's order reaches a method unchecked."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from shufflevr.engine.parts.copies import own_copy
from shufflevr.engine.parts.samplers import (
    BUILT_IN,
    FixedOrder,
    Sampler,
    is_built_in,
    sampler_name,
)
from shufflevr.methods.base import Method, method_name
from shufflevr.problems import FiniteSum
from shufflevr.support.arrays import Indices, Vector
from shufflevr.support.errors import InputError, unknown_choice
from shufflevr.support.inputs.numbers import numbers
from shufflevr.support.terminal.messages import setting

_DEVIATIONS = 8
# For orders that take no memory until they are listed, such as a range:
_MOST_TIMES_N, _ALWAYS_ALLOWED_ROWS, _MOST_ROWS_AS_SAMPLER = 10, 10**7, 10**8


def _listed(rows: Any, most: int) -> Any:
    if isinstance(rows, range):
        rows = rows[: most + 1]
    elif isinstance(rows, Iterator):
        rows = list(itertools.islice(rows, most + 1))
    else:
        return rows
    if len(rows) > most:
        raise InputError(
            f"a range or an iterator may give at most {most:,} rows, and this one gives more. "
            "Give the rows of one epoch."
        )
    return rows


def make_sampler(given: Any) -> Sampler:
    if isinstance(given, str):
        if given not in BUILT_IN:
            raise unknown_choice("sampler", given, BUILT_IN)
        return BUILT_IN[given]()
    if not isinstance(given, Sampler):
        if not np.iterable(given):
            raise InputError(
                "sampler must be a name, an instance of a Sampler, or an array of rows."
            )
        rows = _listed(
            given, _MOST_ROWS_AS_SAMPLER if isinstance(given, range) else _ALWAYS_ALLOWED_ROWS
        )
        return FixedOrder(np.array(numbers("sampler", rows)))
    if not is_built_in(given) and (name := sampler_name(given)) in BUILT_IN:
        raise InputError(f"'{name}' is the name of a built-in sampler. Give yours another.")
    return given


def check_sampler(sampler: Sampler, method: Method, *, inexact: bool, growth: float) -> None:
    name = sampler_name(sampler)
    if inexact and (name in ("cyclic", "shuffle_once") or isinstance(sampler, FixedOrder)):
        raise InputError(
            f"Inexact mode with sampler={name} would reuse the same m rows for ever and never see "
            f"the others. Use {setting('sampler', 'rr')} or {setting('sampler', 'iid')}, or "
            f"{setting('mode', 'exact')}."
        )
    if is_built_in(sampler) and name not in method.samplers:
        allowed = " or ".join(method.samplers)
        raise InputError(
            f"{method_name(method)} is not defined for {setting('sampler', name)}. Use {allowed}."
        )
    if growth != 1 and name == "flipflop":
        raise InputError(
            f"flipflop repeats an epoch's rows, so m cannot grow. Use {setting('sampler', 'rr')}."
        )


def require_the_repeated_rows(sampler: Sampler, order: Indices, given: int, repeated: int) -> None:
    """Refuse a permutation of the `given` rows, which leaves out some of the `repeated` ones."""
    if (
        len(order) == given < repeated
        and order.max() < given
        and not isinstance(sampler, FixedOrder)
    ):
        raise InputError(
            f"{sampler_name(sampler)} orders {given:,} rows, but with "
            f"{setting('resample', True)} there are {repeated:,}. Let it take their number from "
            "problem.n."
        )


def rows_in_epoch(m: int, growth: float, epoch: int, n: int) -> int:
    has_outgrown = epoch * math.log(growth) > math.log(2 * n / m)  # the power could overflow
    return n if has_outgrown else min(n, math.ceil(m * growth**epoch))


class Orders:
    """One run's orders, from its own copy of the sampler."""

    def __init__(self, sampler: Sampler, method: Method, seed: int, *, exact: bool) -> None:
        self._sampler = own_copy(sampler, "in `order`, at epoch 0")
        self._method = method
        self._exact = exact
        self._sampler.rng = np.random.default_rng(seed)
        self._first: Indices | None = None
        self._visits: Any = None  # of each row, under a sampler of the user's

    def draw(self, problem: FiniteSum, w: Vector | None, epoch: int, m: int) -> Indices:
        order = self._sampler.order(problem, w, epoch, m)
        if is_built_in(self._sampler):
            return np.ascontiguousarray(order, np.uint32)
        try:
            return self._checked(order, problem.n)
        except InputError as error:
            source = f"{type(self._sampler).__name__}.order, in epoch {epoch}"
            if isinstance(self._sampler, FixedOrder):
                source = "The array given as sampler"
            raise InputError(f"{source}: {error}") from None

    def favours_some_rows(self) -> bool:
        """Tell whether the rows' visits so far vary more than uniform draws could make them."""
        if self._visits is None:
            return False
        # For uniform draws the variance is the mean, give or take sqrt(2 / n) of it.
        allowed = 1 + _DEVIATIONS * math.sqrt(2 / len(self._visits))
        return bool(self._visits.var() > allowed * self._visits.mean())

    def _checked(self, given: Any, n: int) -> Indices:
        rows = numbers("order", _listed(given, max(_MOST_TIMES_N * n, _ALWAYS_ALLOWED_ROWS)))
        if rows.ndim != 1 or not len(rows) or rows.dtype == bool:
            raise InputError(
                f"an order must be a flat list of one or more row numbers, not {rows.dtype} of "
                f"shape {rows.shape}."
            )
        if rows.dtype.kind == "f" and len(odd := rows[rows != np.floor(rows)]):
            raise InputError(f"row numbers must be whole, and {odd[0]} is not.")
        if (low := rows.min()) < 0 or rows.max() >= n:
            odd = low if low < 0 else rows.max()
            raise InputError(f"there is no row {odd}. They are numbered from 0 to {n - 1}.")
        order, method = rows.astype(np.uint32), self._method
        self._visits = np.zeros(n, np.int32) if self._visits is None else self._visits
        np.add.at(self._visits, order, np.int32(1))
        if "iid" not in method.samplers:
            self._require_distinct(order, n)
        if set(method.samplers) <= {"cyclic", "shuffle_once"}:
            self._first = order.copy() if self._first is None else self._first
            if not np.array_equal(order, self._first):
                raise InputError(f"{method_name(method)} needs the same order in every epoch.")
        return order

    def _require_distinct(self, order: Indices, n: int) -> None:
        name = method_name(self._method)
        if not self._exact:
            if len(np.unique(order)) < len(order):
                raise InputError(f"{name} takes no row twice in an epoch, and this order does.")
        elif len(order) != n or not np.bincount(order, minlength=n).all():
            raise InputError(f"{name} needs a permutation of all {n:,} rows, and this is none.")
