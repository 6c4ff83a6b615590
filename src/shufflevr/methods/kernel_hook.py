"""How a built-in epoch that a user's method calls can be handed to its kernel."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar, cast

from shufflevr.support.arrays import Indices, Vector

Epoch = TypeVar("Epoch", bound=Callable[..., Vector])

# By the problem's identity, so that no proxy or copy of a problem can pass for it.
_takers: dict[int, Callable[..., Vector]] = {}


def offered_to_its_kernel(epoch: Epoch) -> Epoch:
    @wraps(epoch)
    def offer(self: Any, problem: Any, w: Vector, order: Indices, lr: float) -> Vector:
        if take := _takers.get(id(problem)):
            return take(epoch, self, w, order, lr)
        return epoch(self, problem, w, order, lr)

    return cast(Epoch, offer)


@contextmanager
def taking_offers(problem: object, take: Callable[..., Vector]) -> Iterator[None]:
    """Within the block, `take(epoch, method, w, order, lr)` stands in for epochs on `problem`."""
    _takers[id(problem)] = take
    try:
        yield
    finally:
        del _takers[id(problem)]
