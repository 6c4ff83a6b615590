"""The order in which each epoch visits the rows. It depends on the seed alone."""

import itertools
from collections.abc import Iterator

import numpy as np

from shufflevr.arrays import Indices, chunks
from shufflevr.errors import InputError, unknown_choice
from shufflevr.kernels.shuffle import extend_permutation
from shufflevr.methods.base import SAMPLERS


def check_sampler(sampler: str, *, inexact: bool) -> None:
    if sampler not in SAMPLERS:
        raise unknown_choice("sampler", sampler, SAMPLERS)
    if inexact and sampler in ("cyclic", "shuffle_once"):
        raise InputError(
            f"Inexact mode with sampler={sampler} would reuse the same m rows for ever and never "
            "see the others. Use sampler=rr or sampler=iid, or mode=exact."
        )


def orders(sampler: str, n: int, m: int, seed: int) -> Iterator[Indices]:
    """Yield each epoch's m row numbers. With m < n, a draw costs O(m) time and memory."""
    rng = np.random.default_rng(seed)
    if sampler == "cyclic":
        yield from _unchanging(np.arange(n, dtype=np.uint32))
    if sampler == "shuffle_once":
        yield from _unchanging(_permutation(n, rng))
    if sampler == "flipflop":
        for order in orders("rr", n, m, seed):
            yield from (order.copy(), order[::-1].copy())
    while True:
        if sampler == "iid":
            yield rng.integers(n, size=m, dtype=np.uint32)
        elif m < n:
            yield rng.choice(n, m, replace=False).astype(np.uint32)
        else:
            yield _permutation(n, rng)


def _unchanging(order: Indices) -> Iterator[Indices]:
    # Copies, because a user's method may write to the order that it is handed.
    return map(np.copy, itertools.repeat(order))


def _permutation(n: int, rng: np.random.Generator) -> Indices:
    order = np.empty(n, dtype=np.uint32)
    for part in chunks(n, entries=1 << 14):
        extend_permutation(order, part.start, rng.random(part.stop - part.start))
    return order
