"""An example solver: SciPy's nonlinear conjugate gradients."""

from scipy.optimize import minimize

from shufflevr import Solver


class ConjugateGradients(Solver):
    label = "CG"

    def run(self, problem, w, log):
        options = {"gtol": 0, "maxiter": 10**9}
        minimize(problem.loss, w, jac=problem.gradient, method="CG", callback=log, options=options)
