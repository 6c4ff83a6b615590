"""The choices that shape a report."""

from collections.abc import Iterable, Sequence
from os import PathLike, fspath
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from shufflevr.errors import unknown_choice
from shufflevr.inputs.keys import Keys
from shufflevr.inputs.sections import Count, Section, Text, listed, validated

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
_BY_METRIC = ("metrics", "ylim")
WIDTHS = {"column": 3.4, "page": 7.0}  # inches: one column of a two-column journal, or both
BANDS = {
    "interval": "95% intervals by Student's t over seeds",
    "minmax": "the range over seeds",
    "none": "left out",
}


def _pair(limits: Any) -> Any:
    if not hasattr(limits, "__len__") or len(limits) != 2:
        raise ValueError("should be two limits, as in [1e-12,1] or [1e-12,null]")
    return limits


Limits = Annotated[tuple[float | None, float | None], BeforeValidator(_pair)]
Names = Annotated[tuple[Text, ...] | None, BeforeValidator(listed)]


class Options(Section):
    """The `report` keys."""

    study: Literal[*STUDIES] | None = None  # type: ignore[valid-type]
    x: Literal[*X_AXES] = "epochs"  # type: ignore[valid-type]
    first_epoch: Count = Field(default=10, ge=0)
    criterion: Literal[*CRITERIA] = "area"  # type: ignore[valid-type]
    tune: Names = None
    metrics: Names = None
    width: Literal[*WIDTHS] | None = None  # type: ignore[valid-type]
    band: Literal[*BANDS] = "interval"  # type: ignore[valid-type]
    math: bool = False
    methods: Names = None
    labels: dict[Text, Text] | None = None
    styles: dict[Text, Keys] | None = None
    titles: dict[Text, Text] | None = None
    ylim: dict[str, Limits] | None = None
    mplstyle: Text | None = None

    def changed(self, **keys: Any) -> "Options":
        """Replace some keys. Those that are mappings are added to instead."""
        values = self.model_dump()
        for key, value in keys.items():
            both_map = isinstance(value, dict) and isinstance(values.get(key), dict)
            values[key] = values[key] | value if both_map else value
        if isinstance(values["mplstyle"], PathLike):
            values["mplstyle"] = fspath(values["mplstyle"])
        return validated(Options, values, "report")

    def check_metrics(
        self, diagnostics: Sequence[str] = (), keys: Iterable[str] = _BY_METRIC
    ) -> None:
        """The names of a method's diagnostics are known only once it has run."""
        for key in set(keys) & set(_BY_METRIC):
            for name in getattr(self, key) or ():
                if name not in (*METRICS, *diagnostics):
                    raise unknown_choice(f"report.{key}", name, (*METRICS, *diagnostics))
