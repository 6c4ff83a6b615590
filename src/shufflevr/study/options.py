"""The choices that shape a report."""

from collections.abc import Iterable, Sequence
from math import inf
from os import PathLike, fspath
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from shufflevr.engine.columns import DIRECTION_METRICS, OF_EACH_EPOCH
from shufflevr.support.errors import InputError, unknown_choice
from shufflevr.support.inputs.keys import Keys
from shufflevr.support.inputs.sections import Count, Section, Text, listed, validated
from shufflevr.support.terminal.messages import key_name, setting

# Each axis with its column and its caption.
X_AXES = {
    "epochs": ("epoch", "Epochs"),
    "passes": ("passes", "Passes"),
    "grad_evals": ("grad_evals", "Gradient evaluations"),
    "seconds": ("seconds", "Seconds"),
}
CRITERIA = {
    "cost": "the fewest passes to the target",
    "area": "the lowest mean of log grad_norm_sq over the run",
    "final": "the lowest final grad_norm_sq",
    "loss": "the lowest final loss",
}
STUDIES = (
    "figure1",
    "scaling",
    "batch_size",
    "samplers",
    "nonconvex",
    "stability",
    "table1",
    "inside",
)
METRICS = ("grad_norm_sq", "loss_residual", "distance_sq", "loss", "test_loss", "test_accuracy")
COSTS = ("passes", "grad_evals", "seconds")
_OUR_CHOICES = {  # for each key that also takes the metrics of a user
    **dict.fromkeys(("metrics", "ylim", "ylabels"), (*METRICS, *OF_EACH_EPOCH, *DIRECTION_METRICS)),
    "target_metric": (*METRICS, *OF_EACH_EPOCH),
    "rank_by": (*METRICS, *COSTS),
    "x": tuple(X_AXES),
}
_SEEDS_FOR_AN_INTERVAL = 5  # with fewer, a t interval fills the whole panel
WIDTHS = {"column": 3.4, "page": 7.0}  # inches: one column of a two-column journal, or both
_UNEQUAL_EPOCHS = 1.1  # the ratio of two methods' costs from which epochs are no fair axis


def x_axis(name: str | None) -> tuple[str, str]:
    """Return the column and the caption of a value of report.x."""
    return X_AXES.get(name or "epochs") or (str(name), str(name))


def have_unequal_epochs(methods: Iterable[Sequence[dict[str, Any]]]) -> bool:
    """Tell whether some methods' epochs differ in cost, given the histories of each."""
    costs = []
    for histories in methods:
        begun = [each for each in histories if each and each["epoch"][-1] > 0]
        if any("grad_evals" not in each for each in begun):
            return False  # it could not be drawn by passes
        if begun:
            costs.append(np.median([each["grad_evals"][-1] / each["epoch"][-1] for each in begun]))
    return bool(costs) and max(costs) > _UNEQUAL_EPOCHS * min(costs)


def flaw_as_an_axis(name: str | None, histories: Sequence[dict[str, Any]]) -> str | None:
    """Say why a metric of the user's cannot be the x axis of these runs."""
    if name is None or name in X_AXES:
        return None
    curves = [history[name] for history in histories if name in history]
    if not curves:
        return f"{key_name('report.x')} is '{name}', which no run has logged."
    if any((np.diff(curve[~np.isnan(curve)]) < 0).any() for curve in curves):
        return f"{key_name('report.x')} must be a metric that never falls, and '{name}' does."
    return None


def _pair(limits: Any) -> Any:
    if not hasattr(limits, "__len__") or len(limits) != 2:
        raise ValueError("should be two limits, as in [1e-12,1] or [1e-12,null]")
    return limits


Limits = Annotated[tuple[float | None, float | None], BeforeValidator(_pair)]
Names = Annotated[tuple[Text, ...] | None, BeforeValidator(listed)]


class Options(Section):
    """The `report` keys. `settled` fills in those whose default depends on the runs."""

    study: Literal[*STUDIES] | None = None  # type: ignore[valid-type]
    x: Text | None = None
    first_epoch: Count = Field(default=10, ge=0)
    criterion: Literal[*CRITERIA] | None = None  # type: ignore[valid-type]
    rank_by: Text | None = None
    mean: Literal["default", "arithmetic", "geometric"] = "default"
    fit: bool = False
    target: float | None = None
    target_metric: Text = "loss_residual"
    against: Text | None = None
    tune: Names = None
    metrics: Names = None
    width: Literal[*WIDTHS] | None = None  # type: ignore[valid-type]
    band: Literal["interval", "minmax", "none"] | None = None
    math: bool = False
    methods: Names = None
    labels: dict[Text, Text] | None = None
    styles: dict[Text, Keys] | None = None
    titles: dict[Text, Text] | None = None
    ylim: dict[str, Limits] | None = None
    xlabel: Text | None = None
    ylabels: dict[str, Text] | None = None
    xlim: Limits | None = None
    xscale: Literal["linear", "log"] = "linear"
    legend: Literal["full", "names"] = "full"
    mplstyle: Text | None = None

    @property
    def ranked_metric(self) -> str | None:
        return self.rank_by and self.rank_by.removeprefix("-")

    @property
    def ranks_highest_first(self) -> bool:
        return self.rank_by == "test_accuracy" or self.rank_by != self.ranked_metric

    def changed(self, **keys: Any) -> "Options":
        """Replace some keys. Those that are mappings are added to instead."""
        values = self.model_dump()
        for key, value in keys.items():
            both_map = isinstance(value, dict) and isinstance(values.get(key), dict)
            values[key] = values[key] | value if both_map else value
        if isinstance(values["mplstyle"], PathLike):
            values["mplstyle"] = fspath(values["mplstyle"])
        return validated(Options, values, key_name("report.").removesuffix("."))

    def settled(self, configs: Sequence[Keys], seeds: int, unequal: bool = False) -> "Options":
        """Check the options, and fill in their defaults.

        `seeds` is the fewest that a curve has. If the methods' epochs are `unequal` in cost, they
        are drawn by passes.
        """
        stops = [stop for config in configs if (stop := config.get("stop_residual")) is not None]
        on_residual = self.target_metric == "loss_residual"
        has_target = self.target is not None or (on_residual and bool(stops))
        if self.target_metric == "test_accuracy":
            raise InputError(
                f"{key_name('report.target_metric')} must be one that falls, such as test_loss."
            )
        if (self.target or 0) < 0 and self.target_metric in METRICS[:3]:
            raise InputError(
                f"{key_name('report.target')} must be above 0, as {self.target_metric} is."
            )
        if self.criterion == "cost" and not has_target:
            raise InputError(
                f"{setting('report.criterion', 'cost')} needs a target. Add "
                f"{key_name('report.target')}=1e-8, say."
            )
        if self.target is not None and on_residual and self.target < max(stops, default=-inf):
            raise InputError(
                f"{key_name('report.target')} is below stop_residual={max(stops):g}, where the "
                "runs stop. Raise the one or lower the other."
            )
        if self.rank_by and self.criterion:
            raise InputError(
                f"{key_name('report.rank_by')} takes the place of {key_name('report.criterion')}. "
                "Give only one."
            )
        if self.fit and not self.against and self.study != "scaling":
            raise InputError(
                f"{key_name('report.fit')} needs a key to fit against. Add "
                f"{setting('report.against', 'epochs')}, say."
            )
        if self.xlim:
            low, high = (-inf if self.xlim[0] is None else self.xlim[0]), self.xlim[1]
            if (high is not None and low >= high) or (self.xscale == "log" and -inf < low <= 0):
                raise InputError(
                    f"{key_name('report.xlim')} must be [low, high], and above 0 on a log axis."
                )
        by_passes = unequal or any(config.get("max_passes") for config in configs)
        defaults = {
            "x": "passes" if by_passes else "epochs",
            "band": "interval" if seeds >= _SEEDS_FOR_AN_INTERVAL else "minmax",
            "against": "n" if self.study == "scaling" else None,
        }
        if has_target and not self.rank_by:
            defaults["criterion"] = "cost"
        return self.changed(**{k: v for k, v in defaults.items() if getattr(self, k) is None})

    def check_metrics(self, own: Sequence[str] = (), keys: Iterable[str] = _OUR_CHOICES) -> None:
        """Refuse a metric that is neither ours nor among the user's `own`."""
        for key in sorted(set(keys) & set(_OUR_CHOICES)):
            chosen = (self.ranked_metric if key == "rank_by" else getattr(self, key)) or ()
            for name in [chosen] if isinstance(chosen, str) else chosen:
                if name not in (choices := (*_OUR_CHOICES[key], *own)):
                    raise unknown_choice(key_name(f"report.{key}"), name, choices)
