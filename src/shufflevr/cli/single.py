"""One run from the command line: solve, draw, upload and sum up."""

from pathlib import Path

from shufflevr.config.schema import RunConfig
from shufflevr.config.workbench import Workbench
from shufflevr.errors import InputError
from shufflevr.execute import execute
from shufflevr.progress import warn
from shufflevr.runs import RESULT, StoredRun, read_run
from shufflevr.tracking.store import find_store
from shufflevr.tracking.tracker import Tracker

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


def run_single(config: RunConfig, bench: Workbench, folder: Path) -> None:
    mode = config.mode
    if mode.name == "exact" and (mode.m is not None or mode.eps is not None):
        raise InputError("mode.m and mode.eps apply to inexact mode only. Add mode=inexact.")
    if mode.eps is not None and mode.m != "theory":
        raise InputError("mode.eps only serves to choose m. Add mode.m=theory.")
    store = find_store(config.tracking, bench.base)
    job = bench.prepare(config)
    tracker = store and Tracker(store)
    if tracker:
        tracker.connect()
    # A folder that the user names may hold an earlier run.
    for name in (RESULT, "convergence.png"):
        (folder / name).unlink(missing_ok=True)
    try:
        _draw(execute(job, bench, folder, progress=True))
    finally:
        if (folder / RESULT).exists():
            run = read_run(folder)
            if run.history:
                _print_summary(run)
            if tracker:
                tracker.upload(run)
                print_rows({"MLflow": tracker.store.how_to_browse() if tracker.working else None})


def _draw(run: StoredRun) -> None:
    from shufflevr.report import curves, style

    label = curves.with_step(run.result["label"], run.result["lr"])
    figure = curves.histories_figure([(label, run.history)], "epochs", run.result["dataset"])
    style.save(figure, run.folder / "convergence.png")


def print_rows(rows: dict[str, object]) -> None:
    for name, text in rows.items():
        if text:
            print(f"{name:<9} {text}", flush=True)


def _print_summary(run: StoredRun) -> None:
    result, config = run.result, run.config
    last = {name: values[-1] for name, values in run.history.items()}
    problem = result["config"]["problem"]
    keys = [f"{k} = {v}" for k, v in problem.items() if k not in ("_target_", "name") and v]
    constants = [f"{k} = {result[k]:.4g}" if result[k] else f"no {k}" for k in ("L", "mu", "kappa")]
    pilot = f" (chosen by a pilot of {len(result.get('pilot', ()))} short runs)"
    origin = {"auto": pilot, "theory": " (theory)"}.get(config["lr"], "")
    path = "compiled" if result["compiled"] else "plain NumPy"
    work = f"{result['epochs']:,} epochs, {last['grad_evals']:,} gradient evaluations"
    values = [f"{name} {last[name]:{form}}" for name, form in _FINAL.items() if name in last]
    print_rows(
        {
            "Data": f"{result['dataset']}: {result['data_read']}",
            "Held out": result["test_data_read"],
            "Scaling": _SCALING[config["dataset.normalize"]],
            "Problem": f"{', '.join([config['problem'], *keys])}; {', '.join(constants)}",
            "Method": f"{result['label']}, {config['mode']} mode, m = {result['m']:,}, {path}",
            "Step": f"lr = {result['lr']:.6g}{origin}",
            "Run": f"{run.status} after {work} and {last['seconds']:.3g} s",
            "Final": ", ".join(values),
            "Residual": result["no_residual"] and f"left empty: {result['no_residual']}",
            "Files": run.folder,
        }
    )
    if run.status == "diverged":
        warn(_advice(run))


def _advice(run: StoredRun) -> str:
    config = run.config
    remedies = ["a smaller lr" if config["lr"] == "auto" else "lr=auto or a smaller lr"]
    remedies += ["dataset.normalize=rows"] * (config["dataset.normalize"] == "none")
    remedies += ["a larger mode.m"] * (config["mode"] == "inexact")
    band = " adj_sarah is unstable at some steps that rr_sarah and rr_svrg can use."
    return (
        f"the run diverged: it ended above its starting loss, or overflowed. "
        f"Try {', or '.join(remedies)}.{band * (config['algo'] == 'adj_sarah')}"
    )
