"""The paths beside the single-run kernels: as written, ideal, batches and lanes."""

import os
import runpy
from functools import partial
from typing import Any
from unittest import mock

import shufflevr
from benchmarks import peers
from benchmarks.checkouts import ROOT
from benchmarks.common import in_new_process, medians, seconds, show_columns
from benchmarks.peers import NEAREST
from benchmarks.solvers import DATA_SETS, Contest, epoch_seconds
from shufflevr.engine.callbacks import Callbacks
from shufflevr.engine.loop import run
from shufflevr.engine.plan import Plan
from shufflevr.methods import BY_NAME

_PAPERS = ("adj_sarah", "rr_sarah", "rr_svrg")
_EIGHT_STEPS = (1, 0.5, 0.1, 0.05, 0.02, 0.01, 0.005, 0.001)
_AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}


def _heavy_ball() -> shufflevr.Method:
    return runpy.run_path(str(ROOT / "examples/heavy_ball.py"))["HeavyBallSvrg"]()


def _compiling(name: str) -> float:
    """Return what a worker's first run of the method takes beyond its second."""
    keys = {"lr": 0.01, "epochs": 1, "m": 1000, "optimum": False}
    call = partial(shufflevr.solve, peers.our_problem(name), _heavy_ball(), **keys)
    return seconds(call) - seconds(call)


def _wall_per_epoch(problem: shufflevr.Logistic, method: Any, epochs: int, **keys: Any) -> float:
    """The whole call, so that the audits count. The run's own clock leaves them out."""
    keys |= {"lr": 0.01, "epochs": epochs, "log_every": epochs, "optimum": False}
    return seconds(partial(shufflevr.solve, problem, method, **keys)) / epochs


def written(rounds: int) -> None:
    columns, method = {}, _heavy_ball()
    for name in ("w8a", "a9a", "ijcnn1", "news20"):
        epoch = partial(_wall_per_epoch, peers.our_problem(name))
        epoch(method, 1), epoch("rr_svrg", 1)
        measures = {
            "as written, audits included": partial(epoch, method, 2 if name == "news20" else 40),
            "plain NumPy": partial(epoch, method, 1, compiled=False),
            "the rr_svrg kernel": partial(epoch, "rr_svrg", 40),
        }
        times = medians(measures, rounds)
        ours, plain, kernel = times.values()
        columns[name] = {key: f"{1000 * t:,.1f}" for key, t in times.items()} | {
            "speed relative to NumPy": f"{plain / ours:.1f}x",
            "time relative to the kernel": f"{ours / kernel:.1f}x",
            "seconds to compile, in a new process": f"{in_new_process(_compiling, name):.1f}",
        }
    show_columns("Milliseconds per epoch of examples/heavy_ball.py", columns)


def options(rounds: int) -> None:
    columns = {}
    for name in ("w8a", "ijcnn1", "fashion_mnist"):
        problem, columns[name] = peers.our_problem(name), {}
        for method in _PAPERS:
            epoch = partial(epoch_seconds, problem, method, 4, lr=0.005, optimum=problem.optimum())
            measures = {
                "fast": epoch,
                "arithmetic=ideal": partial(epoch, arithmetic="ideal"),
                "arithmetic=literal": partial(epoch, arithmetic="literal"),
                "batch=64": partial(epoch, batch=64),
            }
            times = medians(measures, rounds)
            fast = times.pop("fast")
            for key, time in times.items():
                columns[name].setdefault(key, []).append(f"{time / fast:.2f}")
    shown = {name: {k: ", ".join(v) for k, v in column.items()} for name, column in columns.items()}
    show_columns(f"An epoch's time relative to the kernel's, for {', '.join(_PAPERS)}", shown)


def _bundled_epoch(problem: shufflevr.Logistic, method: str, epochs: int = 8) -> float:
    keys = {"problem": problem, "method": BY_NAME[method](), "sampler": "rr", "m": problem.n}
    keys |= {"epochs": epochs, "log_every": epochs, "optimum": False, "lanes": True}
    results = run([Plan(lr=lr, **keys) for lr in _EIGHT_STEPS], Callbacks())
    return max(result.history["seconds"][-1] for result in results) / epochs


def _bundle_times(name: str, rounds: int) -> dict[str, float]:
    contest = Contest(name, warm=False)
    measures = {method: partial(_bundled_epoch, contest.problem, method) for method in _PAPERS}
    return medians({NEAREST: partial(contest.peer_epoch, NEAREST)} | measures, rounds)


def losses(rounds: int) -> None:
    hinge = runpy.run_path(str(ROOT / "examples/squared_hinge.py"))["SquaredHinge"]
    columns: dict[str, dict[str, str]] = {"w8a": {}, "news20": {}}
    for name, column in columns.items():
        data = peers.load(name)
        problems = [kind(data.rows, data.y) for kind in (shufflevr.Logistic, hinge)]
        for method in ("adj_sarah", "rr_svrg"):
            alone = partial(epoch_seconds, method=method, lr=0.01, optimum=False)
            in_lanes = partial(_bundled_epoch, method=method)
            for way, epoch in (("alone", alone), ("in lanes", in_lanes)):
                measures = {k: partial(epoch, problem) for k, problem in enumerate(problems)}
                built_in, own = medians(measures, 3 * rounds).values()
                column[f"{method}, {way}"] = f"{own / built_in:.2f}"
    show_columns("An epoch of examples/squared_hinge.py, relative to the logistic loss", columns)


def bundles(rounds: int) -> None:
    columns: dict[str, dict[str, str]] = {name: {} for name in DATA_SETS}
    for note, environment in (("", {}), (", AVX2 only", _AVX2)):
        for name, column in columns.items():
            with mock.patch.dict(os.environ, environment):
                times = in_new_process(_bundle_times, name, rounds)
            peer = times.pop(NEAREST)
            column |= {key + note: f"{1000 * t:.2f} ({peer / t:.1f}x)" for key, t in times.items()}
    title = "Milliseconds per run and epoch in a bundle of 8 (speed relative to cyanure's SVRG)"
    show_columns(title, columns)
