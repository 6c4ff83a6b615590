"""All that compiled code takes from outside itself, as its translation notes it."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np

from shufflevr.jit.compiler import SourceLine
from shufflevr.jit.compiler.marks import Marks
from shufflevr.support.storage.digests import digest_bytes


class Uses(ABC):
    """`written` are the attributes that it is known to set. The rest may be built in.

    If it is `frozen`, numbers and arrays are built in too.
    """

    def __init__(
        self, owner: Any, written: frozenset[str], *, frozen: bool, shows_updates: bool
    ) -> None:
        self.owner, self.marks, self.frozen = owner, Marks(), frozen
        self.shows_updates = shows_updates  # or else its calls of problem.watch are left out
        self.read: dict[str, SourceLine] = {}  # each attribute that compiled code holds
        self.read_of_others: set[str] = set()  # attributes of anything but self
        self.holds_objects = False  # callable ones, which nothing watches and no type admits
        self.written = set(written)
        self.asked_about: set[str] = set()  # through hasattr
        self.built_in: set[str] = set()  # attributes that are methods, or constant
        self._watched: list[tuple[Callable[[Any], Any], Any, SourceLine]] = []

    @abstractmethod
    def function(self, source: FunctionType, place: SourceLine, *, takes_self: bool) -> Any:
        """Return a function as compiled code calls it. It is compiled when its types are known."""

    def watch(self, look_up: Callable[[Any], Any], place: SourceLine) -> Any:
        """Return `look_up(owner)`, which the compiled code will depend on."""
        value = look_up(self.owner)
        self._watched.append((look_up, _fingerprint(value), place))
        return value

    @property
    def fingerprint(self) -> tuple[Any, ...]:
        """Programs with the same one compile to the same code."""
        return tuple((seen, place) for _, seen, place in self._watched)

    def first_change(self, owner: Any) -> SourceLine | None:
        """Return where it uses a function or a value that is no longer what it was."""
        changed = (p for look_up, seen, p in self._watched if _fingerprint(look_up(owner)) != seen)
        return next(changed, None)


def _fingerprint(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.str, digest_bytes(value.tobytes())
    if isinstance(value, tuple):
        return tuple(map(_fingerprint, value))
    if isinstance(value, int | float | str | np.generic):
        return repr(value)  # 1, 1.0 and True are equal, and NaN is unequal to itself
    return value if callable(value) or inspect.iscode(value) else _Identity(value)


class _Identity:
    """Compares by identity, whatever `==` means for the value."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)
