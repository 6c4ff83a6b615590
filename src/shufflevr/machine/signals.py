"""Ctrl-C while libraries load."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager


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
