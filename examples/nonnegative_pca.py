"""An example of a constraint: the non-negative direction along which the rows vary most.

Minimise the mean of -(x_i . w)^2 / 2 over w >= 0 with |w| <= 1, as in the experiments of
ProxSARAH (Pham, Nguyen, Phan and Tran-Dinh, JMLR 2020).
"""

import numpy as np

from shufflevr import LinearModel, ProximalTerm


class Variance(LinearModel):
    curvature = 1.0

    def row_loss(self, margin, label):
        return -0.5 * margin**2

    def row_slope(self, margin, label):
        return -margin


class NonNegativeBall(ProximalTerm):
    def value(self, w):
        return 0.0 if w.min() >= 0 and w @ w <= 1 else np.inf

    def prox(self, w, lr):
        w = np.maximum(w, 0.0)
        return w / max(1.0, np.linalg.norm(w))
