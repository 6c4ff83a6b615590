"""What the problems that the kernels know have in common."""

from __future__ import annotations

import copy
import math
import threading
from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from shufflevr.jit.kernels import gradients
from shufflevr.jit.kernels.memory import aligned
from shufflevr.jit.kernels.model import Model, penalised
from shufflevr.jit.kernels.numba_names import JIT_DISABLED
from shufflevr.jit.kernels.rows import Rows
from shufflevr.problems.base import FiniteSum, flattened
from shufflevr.problems.linear import matrix, passes
from shufflevr.problems.linear.newton import minimise
from shufflevr.problems.optimum import NoOptimum, Optimum
from shufflevr.problems.optimum.newton_steps import Hessian
from shufflevr.problems.optimum.proximal import minimise_with_term
from shufflevr.problems.term_checks import check_term, fingerprint
from shufflevr.problems.with_term import effective_term, either_term, stated_term, term_value
from shufflevr.support.arrays import Indices, Matrix, Vector
from shufflevr.support.errors import InputError
from shufflevr.support.inputs.expressions import evaluate
from shufflevr.support.machine.memory import require_memory
from shufflevr.support.overrides import is_overridden, is_package_code
from shufflevr.support.terminal.progress import progress_bar
from shufflevr.terms import L1, ProximalTerm

_WORKING_VECTORS = 12
# The search for an optimum with a term may read this many entries of X, within these steps.
_ENTRIES_FOR_AN_OPTIMUM, _FEWEST_STEPS, _MOST_STEPS = 5e9, 2000, 30_000
_WRITE_A_TERM = "write a shufflevr.ProximalTerm, and pass it as term=."
USE_A_TERM = f"For a prox of your own, {_WRITE_A_TERM}"
# A kernel does the work of these itself.
COMPUTED_BY_KERNELS = (
    *("gradient", "component_gradient", "mean_gradient", "batch_gradient"),
    *("penalty_gradient", "prox", "row"),
)


class PassCache(threading.local):
    """What the latest passes found. Using it changes the last bits, so no thread shares it."""

    def __init__(self) -> None:
        self.slots: dict[str, Any] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return PassCache, ()


class Compiled(FiniteSum):
    """A loss on the products of a row with the weights, plus a penalty."""

    convex = _loss_has_the_term = True
    lower_bound: float | None = 0.0
    lam: float
    sample_weight: Vector | None = None  # each row's weight in the end, with a mean of 1
    _FIXED: tuple[str, ...] = (
        *("n", "d", "classes", "convex"),
        *("sample_weight", "class_weight", "fit_intercept"),
    )
    _stored_model: Model
    _remembered: PassCache
    _l2 = True  # the penalty is the l2 one, and not the bounded one
    _optimum: Optimum | None = None
    _optimums_term: Any = None  # the fingerprint of the term that it was found with
    _obstacle: str | None = None  # why a user's loss is not compiled

    def __init_subclass__(cls) -> None:
        if is_package_code(cls):
            return
        fix = "Derive it from shufflevr.LinearModel or shufflevr.FiniteSum."
        raise InputError(
            f"{cls.__name__} derives from a built-in linear model, whose kernels would "
            f"ignore its changes. {USE_A_TERM if 'prox' in vars(cls) else fix}"
        )

    def __setattr__(self, name: str, value: Any) -> None:
        """The kernels have their own copy of the penalty, and the optimum is remembered."""
        if "_stored_model" not in vars(self) or name.startswith("_"):
            super().__setattr__(name, value)
        elif name in self._FIXED or (name == "sample_weight" and self._is_weighted):
            raise InputError(f"A problem's {name} follows from its data. Build a new problem.")
        elif name == "lam":
            self._set_lam(value)
        elif name == "l1":
            self._set_term(either_term(value, None if self.l1 else stated_term(self), self.n))
        elif name == "term":
            self._set_term(either_term(0.0, value, self.n))
        else:
            super().__setattr__(name, value)

    @property
    def _is_weighted(self) -> bool:
        return self._stored_model.row_weights is not None

    @property
    def _intercepts(self) -> int:
        return self._stored_model.intercepts

    def _penalised(self, w: Vector) -> Vector:
        return penalised(self._stored_model, w)

    @property
    def kernel_model(self) -> Model:
        return self._stored_model

    @property
    def _sees_edits(self) -> bool:
        """Only the compiler knows which values a user's loss reads, and so when one changes."""
        return self._obstacle is None

    @abstractmethod
    def _curvature_bound(self) -> float | None:
        """Return a bound on the loss's second derivative in the margin."""

    def _set_lam(self, lam: float | str) -> None:
        curvature = self._curvature_bound()
        loss_L = None if curvature is None else curvature * self._longest_sq
        if np.ndim(lam):
            raise InputError(f"lam must be one number. For a penalty per weight, {_WRITE_A_TERM}")
        value = evaluate("lam", lam, n=self.n, L=loss_L)
        L = None if loss_L is None else loss_L + value
        vars(self).update(lam=value)
        self._adopt(L=L or None, mu=self._strong_convexity())
        vars(self).pop("row_L", None)
        self._lam_as_given, self._curvature, self._optimum = lam, curvature, None
        self._stored_model = self._stored_model._replace(lam=value)

    def _strong_convexity(self) -> float | None:
        """The penalty does not curve the objective along an intercept."""
        return self.lam if self.convex and self.lam > 0 and not self._intercepts else None

    def _set_term(self, term: ProximalTerm | None) -> None:
        before, l1 = dict(vars(self)), term.strength if type(term) is L1 else 0.0
        vars(self).update(l1=l1, term=term)
        try:
            check_term(self)
        except InputError:
            self.__dict__ = before
            raise
        kernels_take_it = self._l2 and not self.multiclass and not self._intercepts
        self._stored_model = self._stored_model._replace(l1=l1 if kernels_take_it else 0.0)
        self._optimum = None

    def _adopt(self, **derived: float | None) -> None:
        vars(self).update(derived)

    def _set_constants(
        self, rows: Rows, d: int, slope_sq: float | None, weights: Vector | None
    ) -> float:
        """Take a bound on the loss's squared slope. Return the largest norm of a row."""
        vars(self).update(n=len(rows.scales), d=int(d), _slope_sq=slope_sq)  # users cannot set n
        require_memory(
            8 * _WORKING_VECTORS * self.d,
            f"A problem with {self.d:,} features",
            "Renumber the features without gaps, or use a larger machine.",
        )
        longest_sq, total_sq = matrix.longest_and_total(rows)
        self._longest_sq = longest_sq
        if weights is not None:
            vars(self)["sample_weight"] = weights
            self._longest_sq = matrix.longest_and_total(rows, weights)[0]
            total_sq = matrix.longest_and_total(rows, weights**2)[1]
        self._adopt(sigma_sq=None if slope_sq is None else slope_sq * total_sq / self.n)
        return math.sqrt(longest_sq)

    @cached_property
    def row_L(self) -> Vector | None:
        """An array of each f_i's smoothness constant, penalty included, or None if L is unknown.

        Examples:
            >>> problem.row_L[:2].round(2)
            array([0.26, 0.26])
        """
        if self._curvature is None:
            return None
        model = self.kernel_model
        lengths_sq = np.concatenate([part for _, part in matrix.squared_lengths(model.rows)])
        return matrix.read_only(
            self._curvature * passes.weighted(model, slice(None), lengths_sq) + self.lam
        )

    def _row_weight(self, i: int) -> float:
        weights = self._stored_model.row_weights
        return 1.0 if weights is None else weights[i]

    def row(self, i: int) -> tuple[Vector, float]:
        """Return row i's features, as a new dense vector, and its label. Linear problems have this.

        With `fit_intercept`, it ends in a 1, as each row of `data` does.

        Examples:
            >>> x, label = problem.row(0)
            >>> x.shape, label
            ((64,), -1.0)
        """
        model = self._stored_model
        columns, values = matrix.one_row(model.rows, i)
        x = np.zeros(model.rows.d)
        x[columns] = values
        return x, float(model.labels[i])

    def data(self) -> tuple[Matrix, Vector]:
        """Return a new copy of X and of y. All built-in problems on data have this.

        Examples:
            >>> problem.data()[0].shape
            (1797, 64)
        """
        return matrix.to_matrix(self._stored_model.rows), np.array(self._stored_model.labels)

    def count(self, k: int) -> None:
        """During a run, count k gradients that a method has worked out from the rows itself.

        Examples:
            >>> x, label = problem.row(0)
            >>> gradient = -label * x / (1 + np.exp(label * x @ w)) + problem.lam * w
            >>> problem.count(1)
        """

    def loss(self, w: Vector, rows: int | Indices | None = None) -> float:
        if rows is None:
            return self._smooth_loss(w) + term_value(self, w)
        model, out = self.kernel_model, np.empty(1)
        batch = self._checked_rows(flattened(rows)).astype(np.int64)
        cursor = gradients.new_cursor(batch, self.d // model.rows.d)
        passes.loss_of_rows(model, cursor, self._checked(w, copy=False), batch, out)
        return float(out[0])

    @abstractmethod
    def _smooth_loss(self, w: Vector) -> float: ...

    @abstractmethod
    def _kept_margins(self, w: Vector) -> Vector | None:
        """Return every x_i . w, if a pass keeps them. After a full gradient at w they are free."""

    @abstractmethod
    def _hessian(self, w: Vector) -> Hessian: ...

    def optimum(self) -> Optimum:
        return copy.deepcopy(self._minimise(progress=False))  # the caller may change its arrays

    def _minimise(self, *, progress: bool) -> Optimum:
        if not self.convex:
            raise NoOptimum("none is known for a non-convex problem")
        model = self.kernel_model  # first, as an edit to a user's loss clears the optimum
        if model.intercepts and model.logistic:
            self._require_every_class()
        term, now = effective_term(self), fingerprint(self)
        if self._optimum is None or not self._sees_edits or now != self._optimums_term:
            with progress_bar("Finding the optimum", None, "pass", show=progress) as bar:
                if term is None or (self.l1 > 0 and not self.multiclass):
                    model = model._replace(l1=self.l1)
                    self._optimum = minimise(self, model, self._hessian, bar.update)
                else:
                    steps = _ENTRIES_FOR_AN_OPTIMUM / max(len(model.rows.values), 1)
                    steps = int(np.clip(steps, _FEWEST_STEPS, _MOST_STEPS))
                    self._optimum = minimise_with_term(self, term, steps, bar.update)
            self._optimums_term = now
        return self._optimum

    def _require_every_class(self) -> None:
        model = self._stored_model
        counted = model.labels if model.row_weights is None else model.labels[model.row_weights > 0]
        if len(np.unique(counted)) < max(2, model.intercepts):
            raise NoOptimum("a class has no rows, so no finite intercept is best")

    # The kernels check no bounds, so everything that reaches them is checked here.
    def _checked(self, w: Vector, *, copy: bool = True) -> Vector:
        if np.shape(w) != (self.d,):
            raise InputError(f"w must have shape ({self.d},), not {np.shape(w)}.")
        return aligned(w) if copy else np.require(w, np.float64, ["C", "W"])

    def _checked_rows(self, rows: Indices) -> Indices:
        is_list = rows.ndim == 1 and len(rows) > 0 and rows.dtype.kind in "iu"
        if not is_list or rows.min() < 0 or rows.max() >= self.n:
            raise InputError(f"rows must be one or more whole numbers from 0 to {self.n - 1}.")
        return np.array(rows, dtype=np.uint32)


def find_optimum(problem: FiniteSum, *, progress: bool) -> Optimum | NoOptimum:
    """Return any problem's optimum, or the reason why it has none."""
    try:
        if isinstance(problem, Compiled) and not is_overridden(problem, ["optimum"]):
            return problem._minimise(progress=progress)
        return problem.optimum()
    except NoOptimum as reason:
        return reason


def compiled_model(problem: FiniteSum) -> Model | None:
    """Return the problem as the kernels see it, if they know it."""
    if isinstance(problem, Compiled) and not is_overridden(problem, COMPUTED_BY_KERNELS):
        model = problem.kernel_model
        return None if problem._obstacle or JIT_DISABLED else model
    return None


def non_kernel_term(problem: FiniteSum) -> ProximalTerm | None:
    """Return a linear problem's term, unless it is an l1 term that our kernels take."""
    if isinstance(problem, Compiled) and problem._stored_model.l1 == 0:
        return stated_term(problem)
    return None


def compilation_obstacle(problem: FiniteSum) -> str | None:
    return problem._obstacle if isinstance(problem, Compiled) else None
