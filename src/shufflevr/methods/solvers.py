"""Solvers that have a loop of their own: the interface, and two of other people's."""

from __future__ import annotations

import importlib
import math
import time
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from shufflevr.methods.base import Method, proximal_choices
from shufflevr.problems import FiniteSum, LeastSquares, Logistic, Multinomial
from shufflevr.problems.linear.matrix import dense
from shufflevr.problems.with_term import describe_term, l1_strength
from shufflevr.support.arrays import Indices, Vector
from shufflevr.support.errors import InputError
from shufflevr.support.machine.memory import require_memory
from shufflevr.support.machine.threads import ignoring_warnings
from shufflevr.support.overrides import user_members
from shufflevr.support.terminal.messages import setting

_FOR_EVER = 2**31 - 1
_WITH_A_TERM = "If it does, set proximal = True on its class"
_LONGER_BY = 1.05  # every fit starts afresh, so fitting for each number of epochs would be slow


class Solver(Method):
    """A solver that has a loop of its own, and no step size. Subclass it, and write `run`.

    It goes wherever a method goes. Two are built in, by the names "lbfgs" and "sklearn_saga". To
    take a term other than l1, set `proximal = True` on the class and call `problem.prox`.

    Examples:
        >>> class Descent(shufflevr.Solver):
        ...     def run(self, problem, w, log):
        ...         while True:
        ...             w = w - problem.gradient(w) / problem.L
        ...             log(w)
        >>> shufflevr.solve(problem, Descent(), epochs=5).epochs
        5
    """

    proximal = True  # it is scored on the whole objective, whatever it does with the l1 term
    _libraries: ClassVar[tuple[str, ...]] = ()  # imported before the clock starts

    @abstractmethod
    def run(self, problem: FiniteSum, w: Vector, log: Callable[..., None]) -> None:
        """Minimise from w, and log each iterate. The last one that is logged is the result.

        Args:
            problem: The problem. Every gradient that is taken through it is counted.
            w: The starting point.
            log: Call `log(w, seconds=None, grad_evals=None)` with each iterate. It raises once the
                run is over, so the loop need not end. State the two costs, each from the start of
                the fit, if they are not the time so far and the gradients taken through `problem`.

        Examples:
            >>> shufflevr.solve(problem, "lbfgs", epochs=5).status  # which calls its `run`
            'finished'
        """

    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        raise InputError(f"{type(self).__name__} has a loop of its own, and so no epoch.")

    def _obstacle(self, problem: FiniteSum, start: Vector) -> str | None:
        """Say why it cannot minimise this problem."""
        if problem.has_term and not l1_strength(problem) > 0 and not self._declares_proximal():
            return f"it does not say that it takes {describe_term(problem)}. {_WITH_A_TERM}"
        return None

    def _declares_proximal(self) -> bool:
        return self.proximal and "proximal" in user_members(type(self)) | vars(self).keys()

    def _load(self) -> None:
        for name in self._libraries:
            importlib.import_module(name)


class Lbfgs(Solver):
    """SciPy's L-BFGS-B, with its stopping tests off. It ends when its line search fails."""

    name = "lbfgs"
    label: Any = "L-BFGS"
    _libraries = ("scipy.optimize",)

    def _obstacle(self, problem: FiniteSum, start: Vector) -> str | None:
        if problem.l1 > 0:
            return f"it needs a smooth objective. Use {setting('algo', 'sklearn_saga')}, or l1=0"
        if problem.has_term:
            return f"it needs a smooth objective. Use {proximal_choices()}"
        if type(problem).loss is FiniteSum.loss or getattr(problem, "value", True) is None:
            return "its line search needs the problem's loss. Add that, or use another method"
        return None

    def run(self, problem: FiniteSum, w: Vector, log: Callable[..., None]) -> None:
        from scipy.optimize import minimize

        def both(w: Vector) -> tuple[Any, Vector]:
            gradient = problem.gradient(w)  # first, as the loss then reuses its margins
            return problem.loss(w), gradient

        options = {"ftol": 0.0, "gtol": 0.0, "maxiter": _FOR_EVER, "maxfun": _FOR_EVER}
        end = minimize(
            both, w, jac=True, method="L-BFGS-B", callback=lambda w: log(w), options=options
        )
        if end.nit == 0:
            log(end.x)


class SklearnSaga(Solver):
    """scikit-learn's SAGA. It has no callback, so each point is a longer fit from the start."""

    name = "sklearn_saga"
    label: Any = "scikit-learn SAGA"
    _libraries = ("sklearn.linear_model",)

    def _obstacle(self, problem: FiniteSum, start: Vector) -> str | None:
        if problem.has_term and not problem.l1:
            return f"its only regulariser is l1. Use {proximal_choices()}"
        if isinstance(problem, LeastSquares):
            if problem.l1 > 0 or start.any():
                return (
                    "its least squares takes no l1 penalty and starts at 0. Use "
                    f"{setting('algo', 'saga')}"
                )
            return None
        if not isinstance(problem, Logistic | Multinomial):
            return (
                "it knows only the logistic, multinomial and squared losses. Use "
                f"{setting('algo', 'saga')}"
            )
        present = len(np.unique(problem.kernel_model.labels))
        if isinstance(problem, Multinomial) and not 2 < problem.classes == present:
            return (
                "its softmax needs three or more classes, none of them empty. Use "
                f"{setting('algo', 'saga')}"
            )
        return None if present > 1 else "it needs rows of both classes"

    def run(self, problem: Any, w: Vector, log: Any) -> None:
        from sklearn.exceptions import ConvergenceWarning

        (X, y), seed, epochs = problem.data(), int(self.rng.integers(_FOR_EVER)), 0
        if has_intercept := problem.kernel_model.intercepts > 0:
            X = X[:, :-1]
            if isinstance(problem.wrapped_problem, LeastSquares):  # Ridge must centre the rows
                require_memory(16 * X.shape[0] * X.shape[1], "Dense rows for Ridge", "Use saga.")
                X = dense(X)
        # Its step ignores the weights, and is safe only if none is above 1.
        weights = problem.kernel_model.row_weights
        heaviest = 1.0 if weights is None else weights.max()
        while True:
            epochs = min(max(epochs + 1, math.floor(_LONGER_BY * epochs)), log.most_epochs)
            keys = {"solver": "saga", "tol": 0.0, "random_state": seed}
            keys["fit_intercept"] = has_intercept
            model = _estimator(
                problem.wrapped_problem, problem.n / heaviest, w, max_iter=epochs, **keys
            )
            with ignoring_warnings(ConvergenceWarning):
                started = time.perf_counter()
                model.fit(X, y, sample_weight=None if weights is None else weights / heaviest)
                seconds = time.perf_counter() - started
            done = int(np.max(model.n_iter_))
            if done > log.epochs:
                log.skip_to(done)
                fitted = np.append(model.coef_.T, model.intercept_ if has_intercept else [])
                log(fitted, seconds=seconds, grad_evals=done * problem.n)
            if done < epochs:  # its weights have stopped changing
                return


def logistic_regression(n: float, lam: float, l1: float = 0.0, **keys: Any) -> Any:
    """Return scikit-learn's estimator whose objective is ours times a constant."""
    import sklearn
    from sklearn.linear_model import LogisticRegression

    release, strength = tuple(map(int, sklearn.__version__.split(".")[:2])), lam + l1
    # No penalty at all is announced with a warning, and this one adds nothing in float64.
    alpha = n * strength or 1e-300
    keys |= {"alpha": alpha} if release >= (1, 10) else {"C": 1 / alpha}
    if l1:
        keys["l1_ratio"] = l1 / strength
        if release < (1, 8):
            keys["penalty"] = "elasticnet"
    return LogisticRegression(**{"fit_intercept": False} | keys)


def _estimator(problem: Any, total_weight: float, w: Vector, **keys: Any) -> Any:
    from sklearn.linear_model import Ridge

    if isinstance(problem, LeastSquares):
        return Ridge(total_weight * problem.lam, **keys)
    model = logistic_regression(total_weight, problem.lam, problem.l1, warm_start=True, **keys)
    model.coef_ = w.reshape(problem.kernel_model.rows.d, -1).T.copy()
    if keys["fit_intercept"]:
        model.coef_, model.intercept_ = model.coef_[:, :-1], model.coef_[:, -1]
    return model


SOLVERS: dict[str, type[Solver]] = {kind.name: kind for kind in (Lbfgs, SklearnSaga)}
