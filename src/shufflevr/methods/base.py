"""What a method is: an epoch, and a few facts about where it applies."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from functools import cache
from typing import Any, ClassVar

import numpy as np

from shufflevr.problems import FiniteSum
from shufflevr.support.arrays import Indices, Vector
from shufflevr.support.errors import InputError
from shufflevr.support.overrides import is_overridden, is_package_code, package_parent, user_members

PERMUTATIONS = ("rr", "shuffle_once", "cyclic", "flipflop")
SAMPLERS = (*PERMUTATIONS, "iid")
_PREFIXES = {"rr": "RR_", "shuffle_once": "SO_", "cyclic": "Cyclic_", "flipflop": "FF_", "iid": ""}


class Method(ABC):
    """An optimisation method. Subclass it, and write `epoch`.

    Each run works on its own copy of the instance, so keep any state in its attributes. A subclass
    may also write `diagnostics(self, problem, w)`, which returns a dict of numbers to log.

    Attributes:
        samplers: The names of the built-in samplers that it takes, with its default first. By
            default all, and `rr` first.
        inexact: Whether an epoch may visit fewer than n rows. Default True.
        proximal: Whether it takes a term, by calling `problem.prox`. Default False.
        parent_takes_prox: In a subclass of a built-in method: True if `super().epoch` is to take
            the prox, and False if the subclass does. Either implies `proximal`. If a subclass
            with its own `epoch` leaves it None, `super().epoch` refuses a problem with a term.
        unstable_band: Set it to True if its correction weights grow as the paper's do. Then
            lr="auto" keeps to the same limit as for `AdjustedSarah`, in which it is True.
        rng: A NumPy generator that the run's seed decides. Drawing from it leaves the order of the
            rows as it is.

    Examples:
        >>> class Halved(shufflevr.Method):
        ...     def epoch(self, problem, w, order, lr):
        ...         for i in order[: len(order) // 2]:
        ...             w = w - lr * problem.gradient(w, i)
        ...         return w
        >>> shufflevr.solve(problem, Halved(), lr=0.1, epochs=1).history["grad_evals"]
        array([  0, 898])
    """

    samplers: ClassVar[tuple[str, ...]] = SAMPLERS
    inexact: ClassVar[bool] = True
    proximal: ClassVar[bool] = False
    parent_takes_prox: bool | None = None
    unstable_band: ClassVar[bool] = False
    rng: np.random.Generator

    def start(self, problem: FiniteSum, w: Vector, lr: float) -> None:  # noqa: B027
        """Set up whatever is carried from one epoch to the next, at the starting point w.

        `lr` is the step size before any schedule. Gradients taken through `problem` are counted.

        Examples:
            >>> method = shufflevr.methods.SgdMomentum()
            >>> method.start(problem, w, 0.1)
            >>> method.momentum.shape
            (64,)
        """

    @abstractmethod
    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        """Take one epoch from w at the step size `lr`, and return the new iterate.

        Each item of `order` is a row's number, or with `batch` an array of them. Gradients taken
        through `problem` are counted.

        Examples:
            >>> after = shufflevr.methods.Sgd().epoch(problem, w, np.arange(100), 0.1)
            >>> problem.loss(after) < problem.loss(w)
            True
        """

    def theory_step(self, problem: FiniteSum, sampler: str, m: int) -> float | None:
        """Return the step size for `lr="theory"`, or None if the theory does not cover the case.

        `sampler` is the sampler's name, and an epoch has m rows.

        Examples:
            >>> method = shufflevr.methods.GradientDescent()
            >>> method.theory_step(problem, "rr", problem.n) * problem.L
            1.0
        """
        return None

    def label(self, sampler: str) -> str:
        """Return the method's name in figures and tables. A subclass may set `label` to a string.

        By default it is the class's name, followed by that of the `sampler` unless it is the
        default.

        Examples:
            >>> shufflevr.methods.Svrg().label("cyclic")
            'Cyclic_SVRG'
        """
        return _with_sampler(type(self).__name__, self, sampler)


class BuiltIn(Method):
    """A method of this package. A user's subclass of one has none of these facts."""

    name: ClassVar[str]  # its `algo`, and its key in the table of kernels
    title: ClassVar[str]  # "{}" stands for the sampler's prefix
    reads_order: ClassVar[bool] = True
    takes_schedule: ClassVar[bool] = True
    keeps_table: ClassVar[bool] = False  # of n by d numbers
    noisy: ClassVar[bool] = False  # at a constant step it stalls at a noise floor
    needs: ClassVar[tuple[str, ...]] = ()  # the problem's constants that its recurrence uses
    always_takes_prox: ClassVar[bool] = False  # a subclass cannot take it instead

    def __init_subclass__(cls) -> None:
        # That the parent handles a term says nothing about an epoch that the user wrote.
        members = user_members(cls)
        if "epoch" in members and package_parent(cls).parent_takes_prox:
            if "proximal" not in members:
                cls.proximal = False
            if "parent_takes_prox" not in members:
                cls.parent_takes_prox = None

    def batch_theory_step(self, problem: FiniteSum, sampler: str, batch: int) -> float | None:
        """Return the step that its theory gives for batches of several rows, if there is one."""
        return None

    def theory_bounds(
        self, problem: FiniteSum, sampler: str, m: int, lr: float, history: dict[str, Any]
    ) -> dict[str, Any]:
        """Return a column for each bound that its theory gives for this run."""
        return {}

    def label(self, sampler: str) -> str:
        if built_in(self) is None:
            return super().label(sampler)
        if sampler not in _PREFIXES:
            return f"{self.title.format('')} ({sampler})"
        if "{}" in self.title:
            return self.title.format(_PREFIXES[sampler])
        return _with_sampler(self.title, self, sampler)


def check_parent_takes_prox(method: Method) -> None:
    """Refuse a `parent_takes_prox` that the parent class cannot honour."""
    value, parent = method.parent_takes_prox, package_parent(type(method))
    setting = f"{type(method).__name__}.parent_takes_prox"
    if value is None:
        return
    if not isinstance(value, bool):
        raise InputError(f"{setting} must be True or False, not {value!r}.")
    if value and not parent.proximal:
        raise InputError(
            f"{setting} is True, but {parent.__name__} has no proximal step. Set it to False, and "
            "call problem.prox yourself."
        )
    if not value and getattr(parent, "always_takes_prox", False):
        raise InputError(
            f"{setting} is False, but the epoch of {parent.__name__} always takes the prox. Set it "
            "to True, or write the whole epoch and remove it."
        )


def proximal_choices() -> str:
    """Name the built-in methods that take a term."""
    kinds, names = [BuiltIn], set()
    while kinds:
        own = [kind for kind in kinds.pop().__subclasses__() if is_package_code(kind)]
        names |= {kind.name for kind in own if kind.proximal}
        kinds += own
    *others, last = sorted(names)
    return f"{', '.join(others)} or {last}"


def is_proximal(method: Method) -> bool:
    stated = user_members(type(method)) | vars(method).keys()
    if method.parent_takes_prox and "epoch" in stated and "parent_takes_prox" not in stated:
        return False  # its epoch was set after the class was made, as by a decorator
    return method.proximal or method.parent_takes_prox is not None


def built_in(method: Method) -> BuiltIn | None:
    return method if is_package_code(type(method)) and isinstance(method, BuiltIn) else None


@cache
def _public_functions(kind: type) -> set[str]:
    """Name those that a kernel stands in for."""
    functions = inspect.getmembers_static(kind, inspect.isfunction)
    public = {name for name, _ in functions if not name.startswith("_")}
    return public - {"label", "theory_step"} | {"start", "epoch"}


def unmodified_built_in(method: Method) -> BuiltIn | None:
    """Return a built-in method, unless one of its functions was replaced."""
    ours = built_in(method)
    if ours is None or is_overridden(method, _public_functions(type(ours))):
        return None
    if "parent_takes_prox" in vars(method):
        return None
    # A kernel keeps its state in a form of its own, which diagnostics could not read.
    return None if callable(getattr(method, "diagnostics", None)) else ours


def method_name(method: Method) -> str:
    return getattr(method, "name", "") if is_package_code(type(method)) else type(method).__name__


def method_label(method: Method, sampler: str, name: str | None = None) -> str:
    """Return the name for figures. A config's `name` wins, unless it is the built-in one."""
    label: Any = (
        name
        if name and not (is_package_code(type(method)) and method_name(method) == name)
        else method.label
    )
    return label(sampler) if callable(label) else _with_sampler(str(label), method, sampler)


def _with_sampler(name: str, method: Method, sampler: str) -> str:
    return name if sampler == method.samplers[0] else f"{name} ({sampler})"


def takes_prox(method: Method, problem: FiniteSum) -> bool:
    """Tell whether a built-in epoch is to take the prox. A subclass must have said so."""
    if not problem.has_term:
        return False
    if method.parent_takes_prox is None:
        raise InputError(
            f"{type(method).__name__} calls its parent's epoch on a problem that has a prox. Set "
            "parent_takes_prox = True if that epoch is to take the prox, and False if yours does."
        )
    return method.parent_takes_prox


def with_prox(method: Method, problem: FiniteSum, w: Vector, lr: float) -> Vector:
    """Return the prox of the term at w, or w itself if there is none."""
    if takes_prox(method, problem):
        return problem.prox(w, lr)
    return w


def count_rows(order: Indices) -> int:
    """Count an epoch's rows. Only its last batch can be short."""
    return np.size(order[0]) * (len(order) - 1) + np.size(order[-1])
