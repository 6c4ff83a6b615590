"""A linear model whose loss the user writes."""

from __future__ import annotations

import inspect
from abc import ABCMeta, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from shufflevr.jit.compiler import Obstacle
from shufflevr.jit.compiler.margin_function import MarginFunction
from shufflevr.jit.kernels.model import Model, OwnLoss
from shufflevr.problems.keywords import naming_unknown_keywords
from shufflevr.problems.linear import loss_checks, matrix
from shufflevr.problems.linear.base import COMPUTED_BY_KERNELS, USE_A_TERM, PassCache
from shufflevr.problems.linear.one_margin import MarginProblem
from shufflevr.problems.linear.weights import ClassWeight
from shufflevr.problems.with_term import either_term
from shufflevr.support.arrays import Matrix, Vector
from shufflevr.support.errors import InputError, require_number
from shufflevr.support.overrides import user_members
from shufflevr.terms import ProximalTerm

_CONSTANTS = ("L", "mu", "sigma_sq")
_FUNCTIONS = ("row_loss", "row_slope")
_SAMPLED_ROWS = 64
_NOT_OF_THE_CLASS = {
    **dict.fromkeys(("lam", "l1", "fit_intercept"), "is an argument. Pass it to super().__init__"),
    **dict.fromkeys(("n", "d"), "follows from the data. Remove it"),
    **dict.fromkeys(("multiclass", "logistic"), "a LinearModel has no use for. Remove it"),
}


class _CheckedOnceBuilt(ABCMeta):
    """A subclass's `__init__` may set the loss's attributes after it has called ours."""

    @property
    def __signature__(cls: Any) -> inspect.Signature:
        """Or help() would show that of `__call__`."""
        of_init = inspect.signature(cls.__init__)
        return of_init.replace(parameters=list(of_init.parameters.values())[1:])

    def __call__(cls, *arguments: Any, **keys: Any) -> Any:
        problem = super().__call__(*arguments, **keys)
        if "_stored_model" not in vars(problem):
            raise InputError(f"{cls.__name__}.__init__ must call super().__init__(X, y, lam).")
        problem._prepare()
        problem._is_built = True
        return problem


class LinearModel(MarginProblem, metaclass=_CheckedOnceBuilt):
    """A linear problem with a loss of your own. Subclass it, and write `row_loss` and `row_slope`.

        f_i(w) = row_loss(x_i.w, y_i) + lam/2 |w|^2

    It runs on the same compiled code as the built-in losses. You may also set `L`, `mu` or
    `sigma_sq`, or write `optimum`, and yours then stand. One that you set on an instance lasts
    until you change `lam`.

    Args:
        X: The n rows of features: an array, a list, a pandas table or a SciPy sparse matrix. It is
            not scaled.
        y: A label of -1 or +1 for each row, or with `regression` a number.
        lam: The strength of the penalty: a number, or an expression such as "1/n". Default 0.01.
        l1: The strength of an l1 term, in the same forms. Give this or `term`. Default 0.
        term: A constraint or a non-smooth penalty, as a `ProximalTerm`. Default None.
        sample_weight: A weight of 0 or more for each row's loss. The weights are scaled to a mean
            of 1, so a weight of 2 equals a repeated row. Default None.
        class_weight: "balanced", which gives each class the same total weight, or a dict of weights
            by class (-1 and 1). It multiplies `sample_weight`. Default None.
        fit_intercept: Whether to add an intercept, on which no penalty or constraint acts. It is
            the last entry of w. The problem then has no mu from `lam`. Default False.

    Attributes:
        curvature: A bound on the size of the slope's derivative, which gives L. Default None.
        convex: Whether the loss is convex in the margin. That gives mu = lam, a certified optimum
            and the residual. Default False.
        regression: Whether the labels are numbers, and not -1 and +1. Default False.

    Examples:
        >>> class Squared(shufflevr.LinearModel):
        ...     convex, curvature, regression = True, 1.0, True
        ...
        ...     def row_loss(self, margin, label):
        ...         return (margin - label) ** 2 / 2
        ...
        ...     def row_slope(self, margin, label):
        ...         return margin - label
        >>> own = Squared([[1.0], [2.0]], [3.0, 6.0], lam=0)
        >>> own.L, own.optimum().weights.round(6)
        (4.0, array([3.]))
    """

    curvature: float | None = None  # bounds the size of the slope's derivative
    convex = False  # the loss is convex in the margin
    lower_bound = None
    logistic = False
    _FIXED = ("n", "d", "fit_intercept")
    _stated: dict[str, Any] = {}  # noqa: RUF012 (it is replaced, and never changed)
    _is_built = False
    _derived_mu: float | None = None
    _functions: list[MarginFunction] | None = None

    def __init_subclass__(cls) -> None:
        if defined := {*COMPUTED_BY_KERNELS, "loss"} & vars(cls).keys():
            name = min(defined)
            if name == "prox":
                raise InputError(
                    f"{cls.__name__} defines prox, as no LinearModel may. {USE_A_TERM}"
                )
            raise InputError(
                f"{cls.__name__} defines {name}, which a LinearModel works out from row_loss and "
                "row_slope. Remove it, or derive the class from shufflevr.FiniteSum."
            )
        if fixed := user_members(cls) & set(_NOT_OF_THE_CLASS):
            name = min(fixed)
            raise InputError(f"{cls.__name__} sets {name}, which {_NOT_OF_THE_CLASS[name]}.")

    @naming_unknown_keywords
    def __init__(
        self,
        X: Matrix,
        y: ArrayLike,
        lam: float | str = 0.01,
        l1: float | str = 0.0,
        *,
        term: ProximalTerm | None = None,
        sample_weight: ArrayLike | None = None,
        class_weight: ClassWeight = None,
        fit_intercept: bool = False,
    ) -> None:
        if term is None:  # its class may have one
            term = self.term
        signs = not self.regression
        self._set_up(X, y, lam, sample_weight, class_weight, fit_intercept, signs=signs)
        self._set_term(either_term(l1, term, self.n))

    @abstractmethod
    def row_loss(self, margin: float, label: float) -> float:
        """Return a row's loss, from its `margin` x.w and its `label`. It may read attributes.

        Examples:
            >>> own.row_loss(5.0, 3.0)  # `own` is from the class's example
            2.0
        """

    @abstractmethod
    def row_slope(self, margin: float, label: float) -> float:
        """Return the derivative of `row_loss` in the `margin`, for this `label`.

        Examples:
            >>> own.row_slope(5.0, 3.0)  # `own` is from the class's example
            2.0
        """

    def _slope(self, margin: float, label: float) -> float:
        try:
            return self.row_slope(float(margin), float(label))
        except (ArithmeticError, ValueError):  # the kernels' rule applies
            return self._prepared()[1].call(margin, label)

    def _curvature_bound(self) -> float | None:
        curvature = getattr(self, "curvature", None)  # a property may lack its attribute so far
        return None if curvature is None else require_number("curvature", curvature)

    def _adopt(self, **derived: float | None) -> None:
        """A constant that the user states, on the class or on the instance, stands."""
        of_the_class = user_members(type(self))
        self._derived_mu = derived.get("mu", self._derived_mu)
        vars(self).update(
            {k: v for k, v in derived.items() if k not in of_the_class}, **self._stated
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _CONSTANTS:
            self._stated = self._stated | {name: value}
        elif name == "lam" and self._is_built:  # what was stated was for the earlier penalty
            self._stated = {}
        super().__setattr__(name, value)
        if self._functions and not name.startswith("_") and name not in ("lam", "l1"):
            self._functions = None
            self._follow_curvature()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_functions": None}  # a copy compiles its own

    @property
    def kernel_model(self) -> Model:
        self._prepared()
        return self._stored_model

    def _prepared(self) -> list[MarginFunction]:
        if self._functions is None or any(function.is_stale() for function in self._functions):
            return self._prepare()
        for function in self._functions:
            if error := function.error:
                function.error = None
                raise error
        return self._functions

    def _follow_curvature(self) -> None:
        now = self._curvature_bound(), self._strong_convexity()
        if (self._curvature, self._derived_mu) != now:
            self._set_lam(self._lam_as_given)

    def _prepare(self) -> list[MarginFunction]:
        """Check the loss as it is now, compile it, and forget what an earlier one gave."""
        self._follow_curvature()
        samples = list(loss_checks.samples(self._stored_model.labels, self._some_margins()))
        for sample in samples:
            loss_checks.check_loss(self, *sample)
        functions, self._obstacle = [MarginFunction(self, name) for name in _FUNCTIONS], None
        for name, function in zip(_FUNCTIONS, functions, strict=True):
            try:
                function.compile()
                _compare(getattr(self, name), function, samples)
            except Obstacle as obstacle:
                function.interpret_instead()
                self._obstacle = str(obstacle)
        loss, slope = (function.address for function in functions)
        self._stored_model = OwnLoss(*self._stored_model)._replace(own_loss=loss, own_slope=slope)
        self._functions, self._optimum, self._remembered = functions, None, PassCache()
        return functions

    def _some_margins(self) -> Vector:
        rows = matrix.to_matrix(self._stored_model.rows, slice(_SAMPLED_ROWS))
        return rows @ np.random.default_rng(0).normal(size=self.d)


def _compare(written: Any, function: MarginFunction, samples: list[tuple[Vector, float]]) -> None:
    assert function.program is not None
    for margins, label in samples:
        margin = loss_checks.first_difference(written, function.call, margins, label)
        if margin is not None:
            reason = f"compiled, it gives another value at margin {margin:g} and label {label:g}"
            raise Obstacle(function.program.place, reason)
