"""How a built-in method shows each of its moves."""

from typing import Any

from shufflevr.arrays import Vector


def watch(problem: Any, w: Vector, v: Vector) -> None:
    """`problem.watch(w, v)`, for a user's stand-in too, which may lack or reuse that name."""
    if show := getattr(problem, "_watch", None):
        show(w, v)


watch._compiled_as = "._watch()"  # type: ignore[attr-defined]
