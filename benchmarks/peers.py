"""The data sets, and the other solvers on the same objective."""

import itertools
import os
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf
from scipy import sparse

from shufflevr import Logistic, Solver
from shufflevr.data.catalogue import download_folder
from shufflevr.data.load import Split, find_files, load_dataset
from shufflevr.data.spec import DataSpec
from shufflevr.problems.linear.matrix import to_matrix
from shufflevr.support.arrays import Matrix, Vector
from shufflevr.support.storage.files import CONF

LAM = 0.01
NEAREST = "cyanure SVRG"
PEERS = (NEAREST, "scikit-learn SAGA")
BUILT_IN = {"SciPy L-BFGS": "lbfgs", "scikit-learn SAGA": "sklearn_saga"}


def load(name: str, *, multiclass: bool = False) -> Split:
    spec = DataSpec(**OmegaConf.to_container(OmegaConf.load(CONF / "dataset" / f"{name}.yaml")))
    folder = Path(os.environ.get("SHUFFLEVR_DATA") or download_folder())
    files = find_files(spec, Path.cwd(), folder, download=False)
    return load_dataset(spec, files, regression=False, multiclass=multiclass).train


def our_problem(name: str) -> Logistic:
    data = load(name)
    return Logistic(data.rows, data.y, LAM)


def for_peers(name: str, data: Split) -> Matrix:
    """Return float64 rows, as the published file has them: CSR, or dense for the images."""
    X = to_matrix(data.rows)
    return X if name == "fashion_mnist" else sparse.csr_matrix(X)


@contextmanager
def _silence() -> Iterator[None]:
    """Cyanure prints from C++, and every peer warns when it is stopped early."""
    saved = {stream: os.dup(stream) for stream in (1, 2)}
    with Path(os.devnull).open("w") as sink, warnings.catch_warnings(action="ignore"):
        for stream in saved:
            os.dup2(sink.fileno(), stream)
        try:
            yield
        finally:
            for stream, original in saved.items():
                os.dup2(original, stream)
                os.close(original)


class Refitted(Solver):
    """A peer that has no callback. Each point is a fit with one more epoch, at that fit's time."""

    def __init__(self, peer: str, X: Matrix, y: Vector) -> None:
        self.fit = lambda epochs, lam: fit(peer, X, y, epochs, lam)  # so that no run copies X

    def run(self, problem: Any, w: Vector, log: Callable[..., None]) -> None:
        for epochs in itertools.count(1):
            started = time.perf_counter()
            w = self.fit(epochs, problem.lam)
            log(w, seconds=time.perf_counter() - started)


def solver(peer: str, X: Matrix, y: Vector) -> Solver | str:
    return BUILT_IN.get(peer) or Refitted(peer, X, y)


def fit(peer: str, X: Matrix, y: Vector, epochs: int, lam: float = LAM) -> Vector:
    """Run a set number of epochs with the stopping checks off."""
    library, solver = peer.lower().split()
    if library == "cyanure":
        from cyanure.estimators import Classifier

        model = Classifier(
            loss="logistic",
            penalty="l2",
            lambda_1=lam,
            solver=solver,
            max_iter=epochs,
            tol=1e-300,
            duality_gap_interval=10_000,
            fit_intercept=False,
            n_threads=1,
            safe=False,  # no copy of the data
            verbose=False,
        )
    else:
        from shufflevr.methods.solvers import logistic_regression

        options = {"solver": solver, "max_iter": epochs, "tol": 0.0, "random_state": 0}
        if solver == "liblinear":  # it refuses a tolerance of 0
            options["tol"] = 1e-300
        model = logistic_regression(len(y), lam, **options)
    with _silence():
        return np.ravel(model.fit(X, y).coef_)
