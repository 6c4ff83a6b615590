"""What the terminal shows while work goes on."""

import sys
from functools import cache
from typing import Any

from tqdm import tqdm


class _Bar(tqdm):
    def refresh(self, *arguments: Any, **keys: Any) -> Any:
        """A message redraws even a bar that is not due yet, and tqdm would then never erase it."""
        self.delay = 0
        return super().refresh(*arguments, **keys)


def progress_bar(label: str, total: int | None, unit: str, *, show: bool = True) -> tqdm:
    """Return a bar that appears after a second, so quick work leaves no trace."""
    is_watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    return _Bar(
        desc=label,
        total=total,
        unit=unit,
        unit_scale=unit == "B",
        delay=1.0,
        leave=False,
        smoothing=0.0,
        mininterval=0.2 if is_watched else 10.0,
        disable=not show,
    )


def tell(message: str) -> None:
    tqdm.write(message, file=sys.stderr)


def warn(message: str) -> None:
    tell(f"Warning: {message}")


warn_once = cache(warn)
