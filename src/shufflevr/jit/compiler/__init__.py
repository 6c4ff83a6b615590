"""JIT-compile a method's own `epoch` with Numba.

Only the operations in `listed/` are compiled. `translation.py` turns each operation of a function
into a call that `calls.py` looks up in that list, and `audit.py` compares the result with Python.
"""

from typing import NamedTuple


class SourceLine(NamedTuple):
    file: str
    line: int


class Obstacle(Exception):
    """Why a method runs in NumPy. The message starts with the file and line, if one is to blame."""

    def __init__(self, place: SourceLine | None, reason: str) -> None:
        super().__init__(f"{place.file}, line {place.line}: {reason}" if place else reason)
        self.place, self.reason = place, reason


class AuditFailed(Obstacle):
    """Compiled code raised or failed an audit, so nothing that it computed is to be kept."""
