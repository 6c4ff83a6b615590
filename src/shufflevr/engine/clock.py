"""Timing a method's work, without the time that this thread or any other spends compiling."""

from collections.abc import Callable

from shufflevr.jit.kernels.compiling import begin_watching, end_watching


class Stopwatch:
    """Another thread that compiles holds the interpreter. Only this one's own time then counts."""

    def __init__(self, add: Callable[[float], None]) -> None:
        self._add = add

    def __enter__(self) -> None:
        self._watcher = begin_watching()
        _, self._ended_before = self._watcher.by_others()
        self._started = self._watcher.clocks()

    def __exit__(self, *_: object) -> None:
        ended, (begun, _ended) = self._watcher.clocks(), self._watcher.by_others()
        end_watching(self._watcher)
        if begun > self._ended_before:
            self._add(ended.thread - self._started.thread)
        else:
            self._add(ended.wall - self._started.wall)
