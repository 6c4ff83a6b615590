"""How much the adjusted method's last rows lengthen v, at the step a / (n L).

    python examples/last_rows.py a9a

Near the optimum, a step of logistic regression maps v to v - c lr H_i v, where H_i is the row's
Hessian and c its correction weight. The row that is j-th from the end has c = (n + 1) / j.
"""

import sys

import numpy as np
from scipy import sparse, special

import shufflevr

LAM, TRIALS = 1e-5, 40


def growth(X, curvatures, a, L, rng):
    """Return the decades by which the last a rows lengthen a random v at most."""
    n, d = X.shape
    v, most = rng.normal(size=d), 0.0
    v /= np.linalg.norm(v)
    for j, i in zip(range(a, 0, -1), rng.choice(n, a, replace=False), strict=True):
        v = v - (n + 1) / j * a / (n * L) * (curvatures[i] * (X[i] @ v) * X[i] + LAM * v)
        most = max(most, np.log10(np.linalg.norm(v)))
    return most


def main(name):
    X, y = shufflevr.load_data(name)
    X, rng = sparse.csr_array(X).toarray(), np.random.default_rng(0)
    for n in (len(y) // 32, len(y) // 8, len(y) // 2):
        problem = shufflevr.Logistic(X[:n], y[:n], LAM)
        margins = X[:n] @ problem.optimum().weights
        curvatures = special.expit(margins) * special.expit(-margins)
        for a in (a for a in (32, 64, 128, 256, 512) if a <= n):
            found = [growth(X[:n], curvatures, a, problem.L, rng) for _ in range(TRIALS)]
            print(f"n = {n:,}, a = {a}: {np.median(found):.1f} decades")


if __name__ == "__main__":
    main(sys.argv[1])
