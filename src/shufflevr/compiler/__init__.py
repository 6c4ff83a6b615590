"""Compile a method's own `epoch` with Numba, as it is written."""


class Obstacle(Exception):
    """Why a method cannot be compiled. The message starts with the file and line."""

    def __init__(self, file: str, line: int, reason: str) -> None:
        super().__init__(f"{file}, line {line}: {reason}")


class Stumble(Exception):
    """A compiled epoch raised. Only the interpreter can tell what the method would have done."""


class Outdated(Stumble):
    """What it was compiled for has changed. The epoch has not begun."""
