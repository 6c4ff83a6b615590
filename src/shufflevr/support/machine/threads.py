"""One thread, so that sums round alike in every process and workers do not crowd the cores."""

import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

_READ_ON_IMPORT = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit the libraries that are loaded, and for good those that load later, as PyTorch does."""
    os.environ.update(dict.fromkeys(_READ_ON_IMPORT, "1"))
    with loaded_libraries_on_one_thread():
        yield


class Overlapping:
    """For contexts that save and restore a setting of the whole process, in several threads.

    If each undid its own change, the last to end would restore what another had set.
    """

    def __init__(self) -> None:
        self._lock, self._open, self._changes = threading.Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self, change: Callable[[], AbstractContextManager[Any]]) -> Iterator[None]:
        with self._lock:
            self._changes.enter_context(change())
            self._open += 1
        try:
            yield
        finally:
            with self._lock:
                self._open -= 1
                if self._open == 0:
                    self._changes.close()


_limits, _filters = Overlapping(), Overlapping()


def loaded_libraries_on_one_thread() -> AbstractContextManager[None]:
    return _limits(lambda: threadpool_limits(1))


def ignoring_warnings(category: type[Warning] = Warning) -> AbstractContextManager[None]:
    return _filters(lambda: warnings.catch_warnings(action="ignore", category=category))
