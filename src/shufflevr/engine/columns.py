"""The names of a run's columns, which a user's own metric may not take."""

import re
from collections.abc import Iterable

from shufflevr.engine.keys import DEFAULTS

ALWAYS_LOGGED = ("epoch", "grad_evals", "seconds", "loss", "loss_residual", "grad_norm_sq")
_FURTHER_METRICS = (
    *("distance_sq", "test_loss", "test_accuracy"),
    *("residual_bound", "mean_grad_norm_sq", "mean_grad_norm_sq_bound"),
)
OF_EACH_EPOCH = {"epoch_lr": "lr", "epoch_m": "m"}  # logged only where they may differ from that
DIRECTION_METRICS = ("direction_norm_sq", "direction_error_sq")
OF_INNER_POINTS = ("step", "position", *DIRECTION_METRICS)
GRADIENT_MAPPING = "squared gradient mapping"  # what grad_norm_sq holds, given a prox
WEIGHTED_ACCURACY = "weighted accuracy"
# What `load` and MLflow show beside the metrics.
FACTS = (
    *("label", "status", "lr", "lam", "n", "d", "m", "L", "mu"),
    *("path", "bundle", "rounding_check"),
)
_OTHERS = (
    *("run", "best", "lr_setting", "log10_grad_norm_sq", "log10_loss_residual"),
    *("dataset", "problem", "algo", "sampler", "mode", "measure_memory"),
)
_IN_TABLES = (
    *("method", "best_lr", "best_at_edge", "diverged_lrs", "unconfirmed_lrs", "seeds", "note"),
    *("best_setting", "timed_on", "passes", "budget", "setting", "at_edge"),
)
_COST_COLUMN = re.compile(r"(epochs|grad_evals|seconds)_to_1e-\d\d")


def is_reserved(name: str) -> bool:
    """Tell whether a name is ours. Any other metric is one of a method's own diagnostics."""
    return name in (*ALWAYS_LOGGED, *_FURTHER_METRICS, *OF_EACH_EPOCH, *FACTS, *_OTHERS)


def is_taken(name: str, metrics: Iterable[str] = ()) -> bool:
    """Tell whether a new metric of this name, beside these, would share a column of some table."""
    stem = re.sub("_(low|high)$", "", name)
    is_an_end = stem != name and stem in (*ALWAYS_LOGGED, *_FURTHER_METRICS, *metrics)
    is_in_a_table = name in (*DEFAULTS, *_IN_TABLES) or bool(_COST_COLUMN.fullmatch(name))
    return is_reserved(name) or is_in_a_table or is_an_end
