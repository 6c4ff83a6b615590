"""How a run ended."""

from __future__ import annotations

import inspect
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

from shufflevr.methods.base import Method
from shufflevr.support.arrays import Vector

Status = Literal["finished", "diverged", "interrupted", "failed"]
RoundingCheck = Literal["passed", "rescued", "spoiled", "unconfirmed", "unchecked"]


@dataclass(frozen=True)
class Trial:
    """A trial run of lr=auto. `score` is the change in log10 grad_norm_sq, or in the loss.

    A step size that is over the stability limit has 0 epochs and an infinite score.
    """

    lr: float
    epochs: int
    score: float


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What a run found, and how it ended. `solve` returns one.

    Attributes:
        weights: The last iterate.
        history: An array for each metric, with an entry for each logged epoch from 0. They are
            `epoch`, `grad_evals`, `seconds`, `loss`, `loss_residual`, `grad_norm_sq`,
            `distance_sq`, held-out scores, bounds and your own. One that cannot be known is absent.
        status: "finished", "diverged", "interrupted" or "failed". A run has diverged if it
            overflowed, or ended above `diverged_above`.
        epochs: How many were done.
        lr: The step size that was used, or None for a solver.
        m: The rows in an epoch.
        label: The method's name in figures.
        optimal_loss: P*, or None if it is not known.
        no_residual: Why `history` has no `loss_residual`, or None if it has.
        path: Which code took the epochs: "kernel", "ideal", "as_written" or "numpy". None for a
            solver.
        obstacle: What kept the method from being compiled, or None.
        audit: What was compared with the interpreter, if a method of your own was compiled.
        method: The run's own copy of the method, in its final state.
        rounding_check: "rescued" if the run converges only thanks to the rounding of float64,
            "spoiled" if it fails only because of that, "unconfirmed" if either may be so and could
            not be checked, "unchecked" for a method of your own, and otherwise "passed". None if
            the run was cut short.
        inner: With `inner_every`, an array for each column of the points inside the epochs.

    Examples:
        >>> result = shufflevr.solve(problem, "saga", lr=0.1, epochs=3)
        >>> result.status, result.history["epoch"]
        ('finished', array([0, 1, 2, 3]))
    """

    weights: Vector
    history: dict[str, Any]
    status: Status
    epochs: int
    lr: float
    m: int
    label: str
    optimal_loss: float | None
    no_residual: str | None
    path: str = "numpy"
    obstacle: str | None = None
    audit: dict[str, Any] | None = None
    method: Method | None = None
    _n: int = 0
    _ignores_l1: bool = False
    _: KW_ONLY
    rounding_check: RoundingCheck | None = None
    inner: dict[str, Any] = field(default_factory=dict)
    _why_unconfirmed: str | None = None
    _cautions: tuple[str, ...] = ()
    _favours_some_rows: bool = False
    _meanings: dict[str, str] = field(default_factory=dict)
    _floors: dict[str, float] = field(default_factory=dict)

    def __repr__(self) -> str:
        shown = [name for name in ("loss_residual", "grad_norm_sq") if name in self.history]
        finals = "".join(f", {name}={self.history[name][-1]:.3g}" for name in shown)
        ending = f"{self.status} after {self.epochs} epochs"
        step = "" if self.lr is None else f", lr={self.lr:.3g}"
        return f"<Result {self.label}: {ending}{step}{finals}>"


def _without_private_fields(signature: inspect.Signature) -> inspect.Signature:
    return signature.replace(
        parameters=[each for each in signature.parameters.values() if each.name[0] != "_"]
    )


Result.__signature__ = _without_private_fields(inspect.signature(Result))  # type: ignore[attr-defined]
Result.__init__.__signature__ = _without_private_fields(inspect.signature(Result.__init__))  # type: ignore[attr-defined]


class Interrupted(KeyboardInterrupt):
    """The `KeyboardInterrupt` that Ctrl-C raises during `solve` or `compare`. It keeps the work.

    Attributes:
        result: A `Result` with the epochs of the run that was under way in this process, or None.
        study: After `compare`, a `Study` of the runs that had ended, or None if none had.

    Examples:
        >>> def press_ctrl_c(epoch, w):
        ...     raise KeyboardInterrupt
        >>> try:
        ...     shufflevr.solve(problem, "saga", lr=0.1, on_epoch=press_ctrl_c)
        ... except shufflevr.Interrupted as stop:
        ...     print(stop.result.epochs)
        1
    """

    study: Any = None

    def __init__(self, result: Any = None) -> None:
        super().__init__()
        self.result = result
