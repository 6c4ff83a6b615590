"""An example of diagnostics: how far SARAH's estimator is from the gradient as an epoch ends."""

from shufflevr.methods import AdjustedSarah


class WithWeights(AdjustedSarah):
    def start(self, problem, w, lr):
        self.v, self.point = 0 * w, w

    def epoch(self, problem, w, order, lr):
        m = len(order)
        v = problem.batch_gradient(w, order)
        previous, w = w, w - lr * v
        for t, i in enumerate(order, start=1):
            c = self.correction_weight(t, m)
            v = v + c * (problem.gradient(w, i) - problem.gradient(previous, i))
            previous, w = w, w - lr * v
        self.v, self.point = v, previous  # v estimates the gradient at the last point but one
        return w

    def diagnostics(self, problem, w):
        if not self.v.any():  # epoch 0 has no estimator yet
            return {}
        error = self.v - problem.gradient(self.point)
        return {"estimator_error_sq": error @ error}


class WithoutWeights(WithWeights):
    def correction_weight(self, t, m):
        return 1.0
