"""Ctrl-C at the moments when an exception would do harm or be lost."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def quit_at_once_on_ctrl_c() -> Iterator[None]:
    """Let Ctrl-C end the process outright, as an interrupted import can fail in any way."""
    previous = signal.getsignal(signal.SIGINT)
    if previous is not signal.default_int_handler:  # someone else has plans for it
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


@contextmanager
def interrupts_held_back() -> Iterator[None]:
    """Delay the handlers of Ctrl-C and SIGTERM until the block ends, in the main thread."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    arrived: list[int] = []
    numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if callable(signal.getsignal(n))]
    handlers: dict[int, Any] = {
        n: signal.signal(n, lambda number, _: arrived.append(number)) for n in numbers
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if arrived:
            handlers[arrived[0]](arrived[0], None)
