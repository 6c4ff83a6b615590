"""While Numba compiles for us: the time that it takes, and Ctrl-C held back."""

import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from shufflevr.jit.kernels.numba_names import Listener, register, unregister
from shufflevr.support.machine.signals import interrupts_held_back

# Numba takes its lock, many times over, to compile a function or to load it from disk.
_LOCK_IS_HELD = "numba:compiler_lock"


class Clocks(NamedTuple):
    wall: float
    thread: float  # the processor's time in this thread


class _Thread(threading.local):
    def __init__(self) -> None:
        self.blocks = self.depth = self.turns = 0
        self.compiling = self.stopped_at = Clocks(0.0, 0.0)
        self.holding = ExitStack()


class Watcher(Listener):
    """Raised in a callback of LLVM's, Ctrl-C is lost. Elsewhere it can disable Numba for good."""

    def __init__(self) -> None:
        self.own, self._lock = _Thread(), threading.Lock()
        self._begun = self._ended = 0

    def on_start(self, _: Any) -> None:
        own = self.own
        if own.depth == 0:
            if own.blocks:
                own.holding.enter_context(interrupts_held_back())
            own.stopped_at, own.turns = self.clocks(), own.turns + 1
            with self._lock:
                self._begun += 1
        own.depth += 1

    def on_end(self, _: Any) -> None:
        own = self.own
        if own.depth == 0:  # another thread was compiling before we began to watch
            return
        own.depth -= 1
        if own.depth == 0:
            wall, thread = own.stopped_at
            own.compiling = Clocks(time.perf_counter() - wall, time.thread_time() - thread)
            with self._lock:
                self._ended += 1
            own.holding.close()  # last, as this raises what was held back

    def clocks(self) -> Clocks:
        """Read clocks that stand still while this thread compiles."""
        wall, thread = self.own.compiling
        return Clocks(time.perf_counter() - wall, time.thread_time() - thread)

    def by_others(self) -> tuple[int, int]:
        """Return how often other threads have begun to compile, and how often they have ended."""
        return self._begun - self.own.turns, self._ended - self.own.turns


_watchers: list[Watcher] = []  # the same one, once for each open block
_changing = threading.Lock()


def begin_watching() -> Watcher:
    """Numba's listeners are global, so ours is there only while some thread is watching."""
    with _changing:
        watcher = _watchers[0] if _watchers else Watcher()
        if not _watchers:
            register(_LOCK_IS_HELD, watcher)
        _watchers.append(watcher)
    watcher.own.blocks += 1
    return watcher


def end_watching(watcher: Watcher) -> None:
    watcher.own.blocks -= 1
    with _changing:
        _watchers.pop()
        if not _watchers:
            unregister(_LOCK_IS_HELD, watcher)


@contextmanager
def watching() -> Iterator[None]:
    watcher = begin_watching()
    try:
        yield
    finally:
        end_watching(watcher)
