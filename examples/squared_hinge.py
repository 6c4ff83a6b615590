"""An example loss: a linear SVM with the squared hinge."""

from shufflevr import LinearModel


class SquaredHinge(LinearModel):
    convex = True
    curvature = 1.0

    def row_loss(self, margin, label):
        return 0.5 * max(0.0, 1.0 - label * margin) ** 2

    def row_slope(self, margin, label):
        return -label * max(0.0, 1.0 - label * margin)
