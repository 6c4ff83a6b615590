"""How much memory a run may take."""

import psutil

from shufflevr.errors import InputError


def require_memory(size: float, what: str, fix: str) -> None:
    """Refuse an allocation of `size` bytes that would leave the machine swapping."""
    available = psutil.virtual_memory().available
    if size > 0.8 * available:
        raise InputError(
            f"{what} needs {size / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB "
            f"is available. {fix}"
        )
