"""What each option adds to an epoch of rr_svrg."""

import runpy
from functools import partial
from typing import Any

import numpy as np

import shufflevr
from benchmarks import peers
from benchmarks.checkouts import ROOT
from benchmarks.common import best_times, show_columns


def _example(file: str, name: str) -> Any:
    return runpy.run_path(str(ROOT / "examples" / file))[name]


def _epoch(problem: Any, method: Any = "rr_svrg", epochs: int = 3, **keys: Any) -> float:
    keys = {"lr": 0.01, "optimum": False} | keys
    result = shufflevr.solve(problem, method, epochs=epochs, **keys)
    return float(np.diff(result.history["seconds"]).min())


def _measures(name: str) -> dict[str, Any]:
    data = peers.load(name)
    build = partial(shufflevr.Logistic, data.rows, data.y)
    hinge = _example("squared_hinge.py", "SquaredHinge")(data.rows, data.y)
    heavy_ball, plain = _example("heavy_ball.py", "HeavyBallSvrg")(), build()
    return {
        "The default": partial(_epoch, plain),
        "Class weights": partial(_epoch, build(class_weight="balanced")),
        "fit_intercept": partial(_epoch, build(fit_intercept=True)),
        "A loss of your own": partial(_epoch, hinge),
        "An l1 penalty": partial(_epoch, build(l1=1e-4)),
        "arithmetic=ideal": partial(_epoch, plain, arithmetic="ideal", optimum=plain.optimum()),
        "batch=64": partial(_epoch, plain, batch=64),
        "arithmetic=literal": partial(_epoch, plain, epochs=1, arithmetic="literal"),
        "A ball constraint": partial(_epoch, build(term=shufflevr.terms.Ball(1.0)), epochs=1),
        "A method of your own": partial(_epoch, plain, heavy_ball, epochs=1),
        "The same with compiled=false": partial(_epoch, plain, heavy_ball, 1, compiled=False),
    }


def options(rounds: int) -> None:
    columns = {}
    for name in ("w8a", "news20"):
        times = best_times(_measures(name), rounds)
        columns[name] = {key: f"{t / times['The default']:.1f}" for key, t in times.items()}
    show_columns("An epoch of rr_svrg on the run's own clock, relative to the default", columns)
