"""The hook by which a built-in epoch runs on its kernel when a user's subclass calls it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar, cast

from shufflevr.support.arrays import Indices, Vector

Epoch = TypeVar("Epoch", bound=Callable[..., Vector])

# By the problem's identity, so that no proxy or copy of a problem can pass for it.
_routes: dict[int, Callable[..., Vector]] = {}


def kernel_hook(epoch: Epoch) -> Epoch:
    @wraps(epoch)
    def hooked(self: Any, problem: Any, w: Vector, order: Indices, lr: float) -> Vector:
        if route := _routes.get(id(problem)):
            return route(epoch, self, w, order, lr)
        return epoch(self, problem, w, order, lr)

    return cast(Epoch, hooked)


@contextmanager
def routing_epochs(problem: object, route: Callable[..., Vector]) -> Iterator[None]:
    """Within the block, `route(epoch, method, w, order, lr)` stands in for epochs on `problem`."""
    _routes[id(problem)] = route
    try:
        yield
    finally:
        del _routes[id(problem)]
