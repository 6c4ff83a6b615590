"""Convex problems on which the paper's method is easily unstable. The tests use them too."""

from typing import Any

import numpy as np

import shufflevr


def convex_problem(number: int, *, most_rows: int = 4000, losses: int = 3) -> Any:
    """Draw its size, its rare features, its row norms, its loss and its penalty from `number`."""
    rng = np.random.default_rng([number, 1])
    n, d = (round(low * (high / low) ** rng.random()) for low, high in ((3, most_rows), (1, 200)))
    X = rng.normal(size=(n, d))
    if rng.random() < 0.5:  # rows then point much the same way
        X = np.abs(X)
    if rng.random() < 0.5:
        frequencies = np.arange(1.0, d + 1) ** -rng.uniform(0.5, 2)
        X *= rng.random((n, d)) < np.maximum(frequencies, 1 / n)
    factors = [
        np.ones(n),
        1 / np.maximum(np.linalg.norm(X, axis=1), 1e-300),
        rng.lognormal(size=n),
        np.where(rng.random(n) < 10 ** rng.uniform(-2.5, -0.7), 1, 0.05),
    ]
    X *= factors[rng.integers(len(factors))][:, None]
    margins = X @ rng.normal(size=d)
    y = margins / (margins.std() or 1) + rng.choice([0.1, 1]) * rng.normal(size=n)
    lam, loss = f"{10 ** rng.uniform(-6, 0):.3g}*L", rng.integers(losses)
    if loss == 0:
        return shufflevr.LeastSquares(X, y, lam)
    if loss == 1:
        return shufflevr.Logistic(X, np.where(y > 0, 1, -1), lam)
    labels = np.digitize(y, np.quantile(y, [1 / 3, 2 / 3]))
    return shufflevr.Multinomial(X, labels, lam, classes=3)
