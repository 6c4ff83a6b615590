"""How a run ended."""

from dataclasses import dataclass, field
from typing import Any, Literal

from shufflevr.arrays import Vector
from shufflevr.methods.base import Method

Status = Literal["finished", "diverged", "interrupted", "failed"]
RoundingCheck = Literal["passed", "rescued", "unconfirmed"]


@dataclass(frozen=True)
class Trial:
    """A pilot's short run. `score` is the change in log10 grad_norm_sq, or in the loss."""

    lr: float
    epochs: int
    score: float


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The end of a run.

    `history` maps each metric to an array with one entry per logged epoch. A metric that
    cannot be known is absent; `no_residual` says why `loss_residual` is. `path` is "kernel",
    "ideal", "as_written" or "numpy", and `obstacle` says what kept a method from being compiled.
    `audit` says what was compared with the interpreter, if your own method was compiled.
    `method` is the run's own copy of the method, in its final state.
    `rounding_check` is "rescued" if the run converges only thanks to the rounding of float64,
    "unconfirmed" if that may be so and could not be checked, and otherwise "passed".
    A solver has no `lr` and no `path`.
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
    rounding_check: RoundingCheck | None = None  # None if it was cut short
    inner: dict[str, Any] = field(default_factory=dict)
    _why_unconfirmed: str | None = None
    _cautions: tuple[str, ...] = ()
    _favours_some_rows: bool = False

    def __repr__(self) -> str:
        shown = [name for name in ("loss_residual", "grad_norm_sq") if name in self.history]
        finals = "".join(f", {name}={self.history[name][-1]:.3g}" for name in shown)
        ending = f"{self.status} after {self.epochs} epochs"
        step = "" if self.lr is None else f", lr={self.lr:.3g}"
        return f"<Result {self.label}: {ending}{step}{finals}>"


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during `solve` or `compare`.

    `result` holds the epochs of the run that was under way in this process, if one was. After
    `compare`, `study` is a `Study` of the runs that had ended, or None if none had.
    """

    study: Any = None

    def __init__(self, result: Any = None) -> None:
        super().__init__()
        self.result = result
        self._bundle = [result]  # with its companions, in a sweep
