"""The data sets that need no file."""

from importlib.metadata import distribution
from pathlib import Path

import numpy as np

from shufflevr.data import limits
from shufflevr.data.spec import DataSpec, Table
from shufflevr.support.arrays import Allocate, chunks
from shufflevr.support.errors import InputError

_DIGITS = "sklearn/datasets/data/digits.csv.gz"
_SIGNAL = 3.0  # the standard deviation of the true margins


def digits() -> Table:
    """Read scikit-learn's own file, as importing that library would take two seconds."""
    file = Path(str(distribution("scikit-learn").locate_file(_DIGITS)))
    if not file.exists():
        from sklearn.datasets import load_digits

        return Table(*load_digits(return_X_y=True))
    table = np.loadtxt(file, delimiter=",")
    return Table(table[:, :-1], table[:, -1].astype(int))


def synthetic(spec: DataSpec, allocate: Allocate, *, regression: bool) -> Table:
    """Draw Gaussian rows and noisy linear labels. A larger n only adds rows."""
    if spec.n is None or spec.d is None or spec.seed is None:
        raise InputError("Synthetic data needs dataset.n, dataset.d and dataset.seed.")
    limits.check_shape("Synthetic data", spec.n, spec.d)
    for_truth, for_rows, for_noise = np.random.default_rng(spec.seed).spawn(3)
    truth = for_truth.normal(size=spec.d)
    truth *= _SIGNAL / np.linalg.norm(truth)
    X = allocate("values", spec.n * spec.d, np.float32).reshape(spec.n, spec.d)
    labels = allocate("labels", spec.n, np.float64)
    for part in chunks(spec.n, spec.d):
        for_rows.standard_normal(dtype=np.float32, out=X[part])
        noisy = X[part] @ truth + for_noise.logistic(size=part.stop - part.start)
        labels[part] = noisy if regression else np.where(noisy > 0, 1.0, -1.0)
    return Table(X, labels)
