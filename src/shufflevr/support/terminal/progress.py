"""What the terminal shows while work goes on."""

import sys
import threading
from typing import Any

from tqdm import tqdm

_SECONDS_BETWEEN_LINES = 10.0


class _Bar(tqdm):
    monitor_interval = 0  # tqdm's monitor is a thread that would outlive the bar

    def refresh(self, *arguments: Any, **keys: Any) -> Any:
        """A message redraws even a bar that is not due yet, and tqdm would then never erase it."""
        self.delay = 0
        return super().refresh(*arguments, **keys)


_Bar.set_lock(threading.RLock())  # tqdm's own would fix how multiprocessing starts processes


class _Lines(_Bar):
    """For a file, in which nothing can be erased: a whole line now and then."""

    _written_at = 0.0

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        elapsed = self.format_dict["elapsed"]
        if msg is None and elapsed >= self._written_at + _SECONDS_BETWEEN_LINES:
            self._written_at = elapsed
            print(self, file=self.fp, flush=True)
        return False

    def clear(self, nolock: bool = False) -> None:
        pass


def is_watched() -> bool:
    return sys.stderr.isatty() or "ipykernel" in sys.modules


def progress_bar(label: str, total: int | None, unit: str, *, show: bool = True) -> tqdm:
    """Return a bar that appears after a second, so quick work leaves no trace."""
    kind, width = (_Bar, None) if is_watched() else (_Lines, 0)
    return kind(
        desc=label,
        total=total,
        unit=unit,
        unit_scale=unit == "B",
        ncols=width,
        delay=1.0,
        leave=False,
        smoothing=0.0,
        miniters=1,
        mininterval=0.2,
        disable=not show,
    )


def tell(message: str) -> None:
    _Bar.write(message, file=sys.stderr)
