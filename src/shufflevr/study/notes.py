"""What a reader must know before comparing a row of the table with the others."""

import math
from collections.abc import Sequence

import numpy as np

from shufflevr.engine.keys import RERUN_KEYS
from shufflevr.runs.record import ROUNDING_NOTES
from shufflevr.study.panels import Series, Setting, failure_text
from shufflevr.study.statistics import spans_decades

_OVERSHOOT, _PASSES_IN_AN_EPOCH = 1.25, 10  # what the last epoch of a run may add to its budget
_COARSE = 0.1  # the fraction of a cost that may lie in epochs that were not logged


def note_on(series: Series, accuracies: Sequence[float], *, mixed_targets: bool) -> str:
    """Return a row's footnotes. With no target, its costs are to these `accuracies`."""
    notes = _rerun_notes(series)
    if best := series.best:
        notes += _count_notes(best)
        notes += [ROUNDING_NOTES[best.rounding]] if best.rounding else []
    notes += _missing_notes(series)
    if best:
        notes += _target_notes(best, series.label, mixed_targets)
        notes += _coarse_notes(best, accuracies) + _value_notes(best)
    return "; ".join(notes)


def _missing_notes(series: Series) -> list[str]:
    notes = [f"{series.pending} run(s) are missing"] if series.pending else []
    failed = [setting.text for setting in series.settings if "failed" in failure_text([setting])]
    if failed:
        has_steps = failed != ["-"]
        notes.append(f"failed at {' and '.join(failed)}" if has_steps else "failed")
    return notes


def _rerun_notes(series: Series) -> list[str]:
    winner, rerun = series.winner, series.rerun
    if winner is None:
        return []
    if rerun is None:
        as_tuned = [f"{k}={winner.config[k]}" for k in RERUN_KEYS if winner.config[k] is not None]
        return [f"no rerun, so {', '.join(as_tuned)}"] if series.lacks_rerun else []
    if rerun.lost:
        return [f"{rerun.lost} of {len(rerun.runs)} seeds {series.fate} in the rerun"]
    notes = [f"rerun with {key}={rerun.config[key]}" for key in _misnamed(series, winner, rerun)]
    if rerun.config["lr"] and rerun.lr != winner.lr:  # a step formula may read `epochs`
        notes.append(f"tuned at step size {winner.lr:.3g}, and rerun at {rerun.lr:.3g}")
    if len(rerun.runs) < len(winner.runs):
        notes.append(f"rerun on {len(rerun.runs)} of the {len(winner.runs)} seeds of its tuning")
    tuned_length = max(run.record.epochs for run in winner.runs)
    rerun_length = rerun.config["epochs"]
    if rerun_length and rerun_length < tuned_length:
        notes.append(f"rerun for {rerun_length} of the {tuned_length} epochs of its tuning")
    return notes


def _misnamed(series: Series, winner: Setting, rerun: Setting) -> list[str]:
    """Return the keys that the rerun has changed, although the row's name states them."""
    named = [key for key in RERUN_KEYS if key in series.keys]
    if series.keys.get("max_passes") and "epochs" not in named:
        named.append("epochs")  # in a rerun, it takes the place of max_passes
    return [key for key in named if rerun.config[key] and rerun.config[key] != winner.config[key]]


def _count_notes(best: Setting) -> list[str]:
    if not best.has("passes"):
        return ["states no count of gradients"]
    allowed, spent = best.config["max_passes"], best.values("passes")[:, -1].mean()
    if allowed and spent > _OVERSHOOT * allowed + _PASSES_IN_AN_EPOCH:
        return [f"ran {spent:.4g} passes, against max_passes={allowed:g}"]
    return []


def _target_notes(best: Setting, label: str, mixed_targets: bool) -> list[str]:
    if best.target is None:
        return []
    notes = []
    if mixed_targets and "stop_residual=" not in label:
        notes.append(f"its target is {best.target:g}")
    stop, metric = best.config.get("stop_residual"), best.options.target_metric
    has_stopped = stop is not None and best.hits(stop, "loss_residual")
    if has_stopped and best.has(metric) and not best.hits(best.target, metric):
        notes.append("stop_residual ended it first")
    return notes


def _coarse_notes(best: Setting, accuracies: Sequence[float]) -> list[str]:
    """A cost is counted at a logged point, and the target may have been met epochs before."""
    targets = [(each, "grad_norm_sq") for each in accuracies if not best.options.against]
    if best.target is not None:
        targets = [(best.target, best.options.target_metric)]
    for target, metric in targets:
        hits = best.hits(target, metric) or ()
        pairs = [
            run.history["epoch"][[max(k - 1, 0), k]]
            for run, k in zip(best.runs, hits, strict=False)
        ]
        if pairs:
            before, counted = np.mean(pairs, axis=0)
            if counted - (before + 1) > _COARSE * counted:
                span = f"epochs {before + 1:.4g} to {counted:.4g}"
                return [f"few points are logged: it met {target:g} somewhere in {span}"]
    return []


def _value_notes(best: Setting) -> list[str]:
    notes, ranked = [], best.options.ranked_metric
    if ranked and (not best.has(ranked) or math.isnan(best.usual_final(ranked))):
        notes.append(f"has no {ranked}, so its step size was chosen by area")
    for metric in best.metrics:
        finals, seeds = best.finals(metric), len(best.runs)
        if missing := np.isnan(finals).sum():
            notes.append(f"{metric} is missing on {missing} of {seeds} seeds")
        elif infinite := np.isinf(finals).sum():
            notes.append(f"{metric} is infinite on {infinite} of {seeds} seeds")
        elif best.kind_of_mean(metric) == "geometric" and not best.is_ideal:
            if (finals < 0).any() and not spans_decades(metric):
                notes.append(f"{metric} is negative, so it has no geometric mean")
            elif 0 < (zeros := (finals <= 0).sum()) < seeds:
                notes.append(f"{metric} is 0 on {zeros} of {seeds} seeds, and so is its mean")
    return notes
