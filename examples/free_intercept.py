"""An example of a term: an l2 penalty that leaves the last weight, the intercept, free.

h(w) = strength/2 times the sum of w_j^2 over the others. At a strength of 1/n this is
scikit-learn's default LogisticRegression, which running this file confirms.
"""

import numpy as np

import shufflevr


class FreeIntercept(shufflevr.ProximalTerm):
    def __init__(self, strength):
        self.strength = strength

    def value(self, w):
        return 0.5 * self.strength * (w[:-1] @ w[:-1])

    def prox(self, w, lr):
        shrunk = w / (1.0 + lr * self.strength)
        shrunk[-1] = w[-1]
        return shrunk


if __name__ == "__main__":
    from sklearn.linear_model import LogisticRegression

    X, y = shufflevr.load_data("digits")
    with_ones = np.column_stack([X, np.ones(len(y))])
    problem = shufflevr.Logistic(with_ones, y, lam=0, term=FreeIntercept(1 / len(y)))
    ours = shufflevr.solve(problem, "saga", epochs=100).weights
    model = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, y)
    theirs = np.append(model.coef_, model.intercept_)
    print(f"The weights differ from scikit-learn's by at most {np.abs(ours - theirs).max():.0e}")
