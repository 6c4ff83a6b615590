"""Where the commands start. Nothing slow is imported before Ctrl-C is taken care of."""

import io
import signal
import sys
import traceback
from collections.abc import Callable

from shufflevr.support.machine.signals import quit_at_once_on_ctrl_c
from shufflevr.support.terminal.redact import redact

_INTERRUPTED = 130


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
    except Exception:
        sys.exit(redact(traceback.format_exc().rstrip()))


def _looks_like_a_tracked_run(words: list[str]) -> bool:
    """A wrong guess costs only time, as Hydra has the last word."""
    flags = [word for word in words if word.startswith("-") and not word.startswith("--config")]
    return not flags and "tracking.enabled=false" not in words


def train() -> None:
    with quit_at_once_on_ctrl_c():
        if _looks_like_a_tracked_run(sys.argv[1:]):
            from shufflevr.cli.tracking.uploader import start_helper

            start_helper()
        from shufflevr.cli.commands.app import main
    _run(main)


def ui() -> None:
    with quit_at_once_on_ctrl_c():
        from shufflevr.cli.commands.browse import main
    _run(main)


def report() -> None:
    with quit_at_once_on_ctrl_c():
        from shufflevr.cli.commands.rebuild import main
    _run(main)
