"""The data sets, and the other solvers on the same objective."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from omegaconf import OmegaConf
from scipy import sparse

from shufflevr import Logistic
from shufflevr.arrays import Matrix, Vector
from shufflevr.data.catalogue import download_folder
from shufflevr.data.load import Split, find_files, load_dataset
from shufflevr.data.spec import DataSpec
from shufflevr.problems.matrix import to_matrix
from shufflevr.storage.files import CONF

LAM = 0.01
NEAREST = "cyanure SVRG"
PEERS = (NEAREST, "cyanure MISO", "scikit-learn SAGA", "scikit-learn L-BFGS")


def load(name: str) -> Split:
    spec = DataSpec(**OmegaConf.to_container(OmegaConf.load(CONF / "dataset" / f"{name}.yaml")))
    folder = Path(os.environ.get("SHUFFLEVR_DATA") or download_folder())
    files = find_files(spec, Path.cwd(), folder, download=False)
    return load_dataset(spec, files, regression=False).train


def our_problem(name: str) -> Logistic:
    data = load(name)
    return Logistic(data.rows, data.y, LAM)


def for_peers(name: str, data: Split) -> Matrix:
    """Return float64 rows, as the published file has them: CSR, or dense for the images."""
    X = to_matrix(data.rows)
    if name == "fashion_mnist":
        return X
    X = sparse.csr_matrix(X)
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    return X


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


def fit(peer: str, X: Matrix, y: Vector, epochs: int, lam: float = LAM) -> Vector:
    """Run a set number of epochs (iterations for L-BFGS) with the stopping checks off."""
    library, solver = peer.lower().replace("l-bfgs", "lbfgs").split()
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
        from sklearn.linear_model import LogisticRegression

        options = {"solver": solver, "max_iter": epochs, "tol": 0.0, "random_state": 0}
        if solver == "liblinear":  # it refuses a tolerance of 0
            options["tol"] = 1e-300
        model = LogisticRegression(C=1 / (lam * len(y)), fit_intercept=False, **options)
    with _silence():
        return np.ravel(model.fit(X, y).coef_)
