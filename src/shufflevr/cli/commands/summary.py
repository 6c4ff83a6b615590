"""What a run or a sweep prints as it goes."""

import sys
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tqdm import tqdm

from shufflevr.engine.callbacks import warn_not_compiled
from shufflevr.jit.kernels.numba_names import JIT_DISABLED
from shufflevr.report.tables import unescaped
from shufflevr.runs.diagnosis import ROUNDING_WARNINGS, fraction_text
from shufflevr.runs.on_disk import RESULT
from shufflevr.runs.record import PATHS, ROUNDING_NOTES, StoredRun
from shufflevr.study.grouping import term_words
from shufflevr.support.errors import InputError
from shufflevr.support.terminal.messages import warn

if TYPE_CHECKING:
    from shufflevr.report.build import Report

_FINAL = {
    "loss": ".15g",
    "loss_residual": ".3g",
    "grad_norm_sq": ".3g",
    "residual_bound": ".3g",
    "test_loss": ".6g",
    "test_accuracy": ".4f",
}
_SCALING = {
    "rows": "rows scaled to unit length",
    "none": "none",
    "standardize": "columns standardised",
}


def print_rows(rows: dict[str, object]) -> None:
    for name, text in rows.items():
        if text:
            tqdm.write(f"{name:<9} {text}".replace("\n", "\n" + " " * 10), sys.stdout)
    sys.stdout.flush()


def _problem(run: StoredRun) -> str:
    record = run.record
    keys = {k: v for k, v in record.config["problem"].items() if k not in ("_target_", "name")}
    if isinstance(keys.get("lam"), str) and record.lam is not None:
        keys["lam"] += f" = {record.lam:.4g}"
    stated = [run.config["problem"], *(f"{key} = {value}" for key, value in keys.items() if value)]
    if words := term_words(run.config):
        stated.append(f"with {', '.join(words).replace('=', ' = ')}")
    values = {"L": record.L, "mu": record.mu, "kappa": record.kappa}
    constants = [
        f"{name} = {value:.4g}" if value else f"no {name}" for name, value in values.items()
    ]
    return f"{', '.join(stated)}; {', '.join(constants)}"


def _step(run: StoredRun) -> str:
    typed, text = run.config["lr"], f"lr = {run.record.lr:.6g}"
    if typed == "auto":
        text += " (chosen by trial runs)"
    elif isinstance(typed, str):
        text += f" ({typed})"
    if run.config["schedule"] != "constant":
        text += f" at first, on the {run.config['schedule']} schedule"
    return text


def _setting(run: StoredRun) -> dict[str, Any]:
    record = run.record
    return {
        "Data": f"{record.dataset}: {record.data_read}",
        "Held out": record.test_data_read,
        "Scaling": _SCALING[run.config["dataset.normalize"]],
        "Problem": _problem(run),
    }


def _method(run: StoredRun) -> dict[str, Any]:
    if run.config["lr"] is None:
        return {"Method": run.record.label}
    words = [run.record.label, f"{run.config['mode']} mode", f"m = {run.record.m:,}"]
    if run.config["mode.growth"] > 1:
        words[-1] += f" at first, growing by {run.config['mode.growth']:g} each epoch"
    if run.config["resample"]:
        words.append("on resampled rows")
    if run.config["batch"] > 1:
        words.append(f"batch = {run.config['batch']:,}")
    return {"Method": ", ".join([*words, PATHS[str(run.record.path)]]), "Step": _step(run)}


def _named(run: StoredRun, metric: str) -> str:
    meaning = run.record.meanings.get(metric)
    return f"{metric} ({meaning})" if meaning else metric


def _ending(run: StoredRun) -> dict[str, Any]:
    record, last = run.record, {name: values[-1] for name, values in run.history.items()}
    count = f"{last['grad_evals']:,}" if "grad_evals" in last else "uncounted"
    work = f"{record.epochs:,} epochs, {count} gradient evaluations"
    values = [
        f"{_named(run, name)} {last[name]:{form}}" for name, form in _FINAL.items() if name in last
    ]
    rows: dict[str, object] = {
        "Run": f"{run.status} after {work} and {last['seconds']:.3g} s",
        "Final": ", ".join(values),
    }
    if record.gap_left is not None:
        rows["Gap"] = f"{fraction_text(record.gap_left)} of the initial suboptimality is left"
    if record.no_residual:
        rows["Residual"] = f"left empty: {record.no_residual}"
    rows["Rounding"] = ROUNDING_NOTES.get(record.rounding_check)
    return rows | {"Files": run.folder}


class RunSummary:
    """Prints each row once it is known, and again if it changes, as the Method row may."""

    def __init__(self) -> None:
        self._printed: dict[str, Any] = {}

    def update(self, run: StoredRun) -> None:
        has_ended = run.record.status not in ("planned", "running")
        rows = _setting(run)
        if run.history:
            rows |= _method(run)
        if run.history and has_ended:
            rows |= _ending(run)
        new = {name: text for name, text in rows.items() if text != self._printed.get(name)}
        self._printed = rows
        print_rows(new)
        found = (
            ROUNDING_WARNINGS.get(run.record.rounding_check),
            run.record.caution,
            run.record.diagnosis,
        )
        for message in filter(None, found):
            warn(message)


def print_sweep(
    folder: Path, stored: list[StoredRun], reused: int | None, report: "Report | None", link: Any
) -> None:
    ends = ", ".join(f"{n} {status}" for status, n in Counter(r.status for r in stored).items())
    for description in dict.fromkeys(f"{r.record.dataset}: {r.record.data_read}" for r in stored):
        print_rows({"Data": description})
    if report:
        print(f"\n{unescaped(report.summary)}\n")
    paths = Counter(PATHS[run.record.path] for run in stored if run.record.path)
    print_rows(
        {
            "Runs": ends
            if reused is None
            else f"{reused} reused, {len(stored) - reused} run now; {ends}",
            "Paths": ", ".join(f"{count} {path}" for path, count in paths.items()),
            "Files": folder,
            "Report": f"{report.folder / 'report.html'} (and .md)" if report else None,
            "MLflow": link,
        }
    )
    for obstacle in dict.fromkeys(filter(None, (run.record.obstacle for run in stored))):
        if obstacle.startswith("Numba ") and not JIT_DISABLED:
            cause = obstacle.partition(". ")[0]
            warn(
                f"Some runs took plain NumPy, and said: {cause}. Numba works here now, so "
                "force=true would repeat them compiled, with other seconds."
            )
        else:
            warn_not_compiled(obstacle)
    for message in report.warnings if report else ():
        warn(message)
    if failed := [run for run in stored if run.status == "failed"]:
        cause = str(failed[0].record.error).splitlines()[-1]
        raise InputError(
            f"{len(failed)} run(s) failed, the first with {cause}. "
            f"The traceback is in {failed[0].folder / RESULT}."
        )
