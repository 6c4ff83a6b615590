"""An example of a loss that is not convex, and has a setting: robust regression."""

import math

from shufflevr import LinearModel


class Cauchy(LinearModel):
    regression = True
    curvature = 1.0
    lower_bound = 0.0

    def __init__(self, X, y, lam=0.01, width=1.0):
        super().__init__(X, y, lam)
        self.width = width

    def row_loss(self, margin, label):
        return 0.5 * self.width**2 * math.log1p(((margin - label) / self.width) ** 2)

    def row_slope(self, margin, label):
        return (margin - label) / (1.0 + ((margin - label) / self.width) ** 2)
