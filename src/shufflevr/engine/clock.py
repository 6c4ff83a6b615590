"""Timing a method's work, without the time that this thread or any other spends compiling."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numba.core import event


def _now() -> Any:
    return np.array([time.perf_counter(), time.thread_time()])


class _Thread(threading.local):
    def __init__(self) -> None:
        self.depth = self.turns = 0
        self.since = self.compiling = np.zeros(2)  # on the wall's clock, and on the thread's


class _Compiling(event.Listener):
    """Numba takes its lock, many times over, to compile a function or to load it from disk."""

    def __init__(self) -> None:
        self.own, self._lock = _Thread(), threading.Lock()
        self._begun = self._ended = 0

    def on_start(self, _: Any) -> None:
        own = self.own
        if own.depth == 0:
            own.since, own.turns = _now(), own.turns + 1
            with self._lock:
                self._begun += 1
        own.depth += 1

    def on_end(self, _: Any) -> None:
        own = self.own
        own.depth -= 1
        if own.depth == 0:
            own.compiling = own.compiling + _now() - own.since
            with self._lock:
                self._ended += 1

    def by_others(self) -> tuple[int, int]:
        """Return how often other threads have begun to compile, and how often they have ended."""
        return self._begun - self.own.turns, self._ended - self.own.turns


_COMPILING = _Compiling()
event.register("numba:compiler_lock", _COMPILING)


@contextmanager
def stopwatch(add: Callable[[float], None]) -> Iterator[None]:
    """Another thread that compiles holds the interpreter. Only this one's own time then counts."""
    _, ended_before = _COMPILING.by_others()
    started = _now() - _COMPILING.own.compiling
    try:
        yield
    finally:
        on_the_wall, of_this_thread = _now() - _COMPILING.own.compiling - started
        begun, _ = _COMPILING.by_others()
        add(float(of_this_thread if begun > ended_before else on_the_wall))
