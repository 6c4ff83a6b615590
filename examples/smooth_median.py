"""An example of a problem that is no linear model: a smoothed geometric median of the rows."""

import numpy as np
from scipy import sparse

from shufflevr import FiniteSum


class SmoothMedian(FiniteSum):
    """f_i(w) = sqrt(1 + |w - x_i|^2)."""

    L = 1.0

    def __init__(self, X, y):
        self.X = X.toarray() if sparse.issparse(X) else X
        self.n, self.d = X.shape

    def component_gradient(self, w, i):
        gap = w - self.X[i]
        return gap / np.sqrt(1 + gap @ gap)

    def loss(self, w):
        return np.sqrt(1 + ((w - self.X) ** 2).sum(axis=1)).mean()
