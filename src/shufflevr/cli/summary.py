"""What a run or a sweep prints when it ends."""

from collections import Counter

from shufflevr.diagnosis import share_text
from shufflevr.engine.loop import tell_obstacle
from shufflevr.errors import InputError
from shufflevr.progress import warn
from shufflevr.runs import PATHS, RESULT, StoredRun
from shufflevr.sweeps.sweep import Outcome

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
            print(f"{name:<9} {text}", flush=True)


def _problem(run: StoredRun) -> str:
    result = run.result
    keys = {k: v for k, v in result["config"]["problem"].items() if k not in ("_target_", "name")}
    if isinstance(keys.get("lam"), str) and result["lam"] is not None:
        keys["lam"] += f" = {result['lam']:.4g}"
    stated = [run.config["problem"], *(f"{key} = {value}" for key, value in keys.items() if value)]
    constants = [f"{k} = {result[k]:.4g}" if result[k] else f"no {k}" for k in ("L", "mu", "kappa")]
    return f"{', '.join(stated)}; {', '.join(constants)}"


def _step(run: StoredRun) -> str:
    typed, text = run.config["lr"], f"lr = {run.result['lr']:.6g}"
    if typed == "auto":
        text += f" (chosen by a pilot of {len(run.result['pilot'])} short runs)"
    elif isinstance(typed, str):
        text += f" ({typed})"
    if run.config["schedule"] != "constant":
        text += f" at first, on the {run.config['schedule']} schedule"
    return text


def print_run(run: StoredRun) -> None:
    result, config = run.result, run.config
    last = {name: values[-1] for name, values in run.history.items()}
    method = [result["label"], f"{config['mode']} mode", f"m = {result['m']:,}"]
    if config["batch"] > 1:
        method.append(f"batch = {config['batch']:,}")
    work = f"{result['epochs']:,} epochs, {last['grad_evals']:,} gradient evaluations"
    values = [f"{name} {last[name]:{form}}" for name, form in _FINAL.items() if name in last]
    share = result["gap_left"]
    print_rows(
        {
            "Data": f"{result['dataset']}: {result['data_read']}",
            "Held out": result["test_data_read"],
            "Scaling": _SCALING[config["dataset.normalize"]],
            "Problem": _problem(run),
            "Method": ", ".join([*method, PATHS[run.path]]),
            "Step": _step(run),
            "Run": f"{run.status} after {work} and {last['seconds']:.3g} s",
            "Final": ", ".join(values),
            "Gap": share is not None and f"{share_text(share)} of the starting gap is left",
            "Residual": result["no_residual"] and f"left empty: {result['no_residual']}",
            "Files": run.folder,
        }
    )
    if result["diagnosis"]:
        warn(result["diagnosis"])


def print_sweep(outcome: Outcome) -> None:
    stored, report = outcome.stored, outcome.report
    ends = ", ".join(f"{n} {status}" for status, n in Counter(r.status for r in stored).items())
    for description in dict.fromkeys(
        f"{r.result['dataset']}: {r.result['data_read']}" for r in stored
    ):
        print_rows({"Data": description})
    paths = Counter(PATHS[run.path] for run in stored if run.history)
    print_rows(
        {
            "Runs": f"{outcome.reused} reused, {len(stored) - outcome.reused} run now; {ends}",
            "Paths": ", ".join(f"{count} {path}" for path, count in paths.items()),
            "Files": outcome.folder,
            "Report": report and f"{report.folder / 'report.md'} (and .html)",
            "MLflow": outcome.link,
        }
    )
    for obstacle in dict.fromkeys(filter(None, (run.result.get("obstacle") for run in stored))):
        tell_obstacle(obstacle)
    if diverged := sum(run.status == "diverged" for run in stored):
        warn(f"{diverged} run(s) diverged. The report marks their steps; none counts as best.")
    for message in report.warnings if report else ():
        warn(message)
    if failed := [run for run in stored if run.status == "failed"]:
        cause = failed[0].result["error"].splitlines()[-1]
        raise InputError(
            f"{len(failed)} run(s) failed, the first with {cause}. "
            f"The traceback is in {failed[0].folder / RESULT}."
        )
