"""Timing a method's work, without the time that this thread or any other spends compiling."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from shufflevr.kernels.compiling import now, watching


@contextmanager
def stopwatch(add: Callable[[float], None]) -> Iterator[None]:
    """Another thread that compiles holds the interpreter. Only this one's own time then counts."""
    with watching() as watcher:
        _, ended_before = watcher.by_others()
        started = now() - watcher.own.compiling
        try:
            yield
        finally:
            on_the_wall, of_this_thread = now() - watcher.own.compiling - started
            begun, _ = watcher.by_others()
            add(float(of_this_thread if begun > ended_before else on_the_wall))
