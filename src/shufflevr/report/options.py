"""The choices that shape a report."""

from collections.abc import Sequence
from dataclasses import dataclass

from shufflevr.errors import unknown_choice

# Each axis with its column and its caption.
X_AXES = {
    "epochs": ("epoch", "Epochs"),
    "grad_evals": ("grad_evals", "Gradient evaluations"),
    "seconds": ("seconds", "Seconds"),
}
CRITERIA = {
    "area": (
        "the lowest mean over seeds and epochs of log grad_norm_sq, floored at 1e-26 unless the "
        "arithmetic is ideal"
    ),
    "final": "the lowest mean over seeds of the final log grad_norm_sq",
    "loss": "the lowest mean over seeds of the final loss",
}
STUDIES = ("figure1", "scaling", "batch_size", "samplers", "nonconvex", "stability", "table1")
METRICS = ("grad_norm_sq", "loss_residual", "distance_sq", "loss", "test_loss", "test_accuracy")
WIDTHS = {"column": 3.4, "page": 7.0}  # inches: one column of a two-column journal, or both
BANDS = {
    "interval": "95% intervals by Student's t over seeds",
    "minmax": "the range over seeds",
    "none": "left out",
}


@dataclass(frozen=True)
class Options:
    study: str | None = None
    x: str = "epochs"
    first_epoch: int = 10
    criterion: str = "area"
    tune: Sequence[str] | None = None
    metrics: Sequence[str] | None = None
    width: str | None = None
    band: str = "interval"
    math: bool = False


def check_metrics(chosen: Sequence[str] | None, diagnostics: Sequence[str] = ()) -> None:
    for name in chosen or ():
        if name not in (*METRICS, *diagnostics):
            raise unknown_choice("report.metrics", name, (*METRICS, *diagnostics))
