"""Where the commands start. Nothing slow is imported before Ctrl-C is taken care of."""

import io
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_INTERRUPTED = 130


@contextmanager
def _quit_at_once_on_ctrl_c() -> Iterator[None]:
    """There is nothing to save yet, and an interrupted import can fail in any way."""
    previous = signal.getsignal(signal.SIGINT)
    if previous is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def _run(main: Callable[[], None]) -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a Windows code page lacks most letters
            stream.reconfigure(errors="backslashreplace")
    if "--version" in sys.argv:
        from importlib.metadata import version

        print(f"shufflevr {version('shufflevr')}")
        return
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # it gets Ctrl-C's orderly end
    try:
        main()
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(_INTERRUPTED)


def train() -> None:
    with _quit_at_once_on_ctrl_c():
        from shufflevr.cli.app import main
    _run(main)


def ui() -> None:
    with _quit_at_once_on_ctrl_c():
        from shufflevr.cli.ui import main
    _run(main)


def report() -> None:
    with _quit_at_once_on_ctrl_c():
        from shufflevr.report.cli import main
    _run(main)
