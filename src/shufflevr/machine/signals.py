"""Ctrl-C at the moments when an exception would do harm or be lost."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def quit_at_once_on_ctrl_c() -> Iterator[None]:
    """There is nothing to save yet, and an interrupted import can fail in any way."""
    previous = signal.getsignal(signal.SIGINT)
    if previous is not signal.default_int_handler:  # someone else has plans for it
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


class HeldInterrupts:
    """Keeps Ctrl-C and SIGTERM from their handlers until `deliver`. Only for the main thread."""

    def __init__(self) -> None:
        self._handlers: dict[int, Any] = {}
        self._arrived: list[int] = []

    def hold(self) -> None:
        numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if callable(signal.getsignal(n))]
        self._handlers = {number: signal.signal(number, self._note) for number in numbers}

    def release(self) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    def deliver(self) -> None:
        while self._arrived:
            number = self._arrived.pop(0)
            self._handlers[number](number, None)

    def _note(self, number: int, _: object) -> None:
        self._arrived.append(number)
