"""Read a method's recurrence off its own `epoch`, by running it on vectors of coefficients.

w_0 is the first unit vector, and each new gradient is the next one. If the method is linear,
every point that it visits then lists its own coefficients on w_0 and on the earlier gradients.
"""

import copy
import itertools
import random
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from shufflevr.methods.base import Method
from shufflevr.problems import FiniteSum
from shufflevr.support.arrays import Indices, Vector

MOST_GRADIENTS = 256
_SAME_POINT = 1e-13
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_REPLAYS_OF_EACH, _TOLERANCE = 2, 1e-8
_QUADRATICS = ("smooth", "unstable", "quickly solved", "solved in a step")
_SCALES = (1e-30, 1e-8, 1e-2, 1.0, 1e2, 1e8, 1e30)
_RANDOM = "it draws random numbers"
_NOT_LINEAR = "it is not linear in its gradients"


class Unsuitable(Exception):
    """Why no worst case can be computed for a method. The message follows its name."""


class TooLarge(Exception):
    pass


class Query(NamedTuple):
    row: int
    point: Vector  # coefficients


@dataclass(frozen=True)
class Trace:
    """Coefficient k + 1 of any point is that of the gradient which query k asked for."""

    queries: list[Query]
    calls: list[int]  # the query behind each call, as a method may ask the same twice
    end: Vector
    carries_state: bool


@dataclass(frozen=True)
class Experiment:
    """A method on n functions of which only the constants are known."""

    method: Method
    n: int
    lr: float
    L: float
    mu: float | None
    convex: bool
    epochs: int

    def run(
        self, gradient: Callable[[Vector, int], Vector], w: Vector, order: Indices
    ) -> tuple[Vector, bool]:
        """Return the last iterate, and whether the method carries state."""
        problem, method = _Unknown(self, gradient, len(w)), copy.deepcopy(self.method)
        method.rng = _NoDraws()  # type: ignore[assignment]
        with np.errstate(all="ignore"):
            method.start(problem, w.copy(), self.lr)
            at_start = _description(method)
            for _ in range(self.epochs):
                w = method.epoch(problem, w.copy(), order.copy(), self.lr)
        if any(isinstance(value, _GENERATORS) for value in vars(method).values()):
            raise Unsuitable(_RANDOM)
        holds_arrays = any(isinstance(value, np.ndarray) for value in vars(method).values())
        return np.asarray(w, float), holds_arrays or _description(method) != at_start


def _description(method: Method) -> dict[str, str]:
    values = vars(method).items()
    return {name: repr(value) for name, value in values if not isinstance(value, np.ndarray)}


class _NoDraws:
    def __getattr__(self, name: str) -> Any:
        raise Unsuitable(_RANDOM)


class _Unknown(FiniteSum):
    def __init__(self, experiment: Experiment, gradient: Callable[..., Vector], d: int) -> None:
        self.n, self.d, self._gradient = experiment.n, d, gradient
        self.L, self.mu, self.convex = experiment.L, experiment.mu, experiment.convex

    def component_gradient(self, w: Vector, i: int) -> Vector:
        return self._gradient(w, range(self.n)[i])

    def prox(self, w: Vector, lr: float) -> Vector:
        return w.copy()

    def count(self, k: int) -> None:
        pass

    def loss(self, w: Vector, rows: int | Indices | None = None) -> float:
        raise Unsuitable("it uses values of the loss, and not only gradients")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise Unsuitable(f"it reads problem.{name}, which is not known of every smooth function")


class _Watched(np.ndarray):
    """An array that came from the gradients. Testing it is what a linear method never does.

    A replay would miss a test that seldom goes the other way, such as a rule for stopping early.
    """

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **keys: Any) -> Any:
        if "out" in keys:
            keys["out"] = tuple(map(_plain, keys["out"]))
        result = getattr(ufunc, method)(*map(_plain, inputs), **keys)
        return result if ufunc in (np.isfinite, np.isnan, np.isinf) else _watched(result)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keys: Any) -> Any:
        return _watched(super().__array_function__(function, types, arguments, keys))

    def __bool__(self) -> bool:
        raise Unsuitable(f"{_NOT_LINEAR}, as it tests a value that depends on them")


def _plain(value: Any) -> Any:
    return value.view(np.ndarray) if isinstance(value, _Watched) else value


def _watched(value: Any) -> Any:
    return np.asarray(value).view(_Watched) if isinstance(value, np.ndarray | np.generic) else value


def trace(experiment: Experiment) -> Trace:
    """Follow the method through the rows in file order. Raises Unsuitable or TooLarge."""
    units, queries, calls = np.eye(MOST_GRADIENTS + 1), list[Query](), list[int]()

    def gradient(w: Vector, i: int) -> Vector:
        point = np.array(w, float)
        if not np.isfinite(point).all():
            raise Unsuitable(_NOT_LINEAR)
        known = (k for k, q in enumerate(queries) if q.row == i and same_point(q.point, point))
        if (k := next(known, len(queries))) == len(queries):
            if k == MOST_GRADIENTS:
                raise TooLarge
            queries.append(Query(i, point))
        calls.append(k)
        return _watched(units[k + 1].copy())

    draws = _global_draws()
    end, carries_state = experiment.run(gradient, _watched(units[0]), np.arange(experiment.n))
    if _global_draws() != draws:
        raise Unsuitable(_RANDOM)
    found = Trace(queries, calls, end, carries_state)
    if not replays(experiment, found, shuffled=False):
        raise Unsuitable(
            f"{_NOT_LINEAR}: on real vectors it ends elsewhere than a linear one would"
        )
    return found


def same_point(a: Vector, b: Vector) -> bool:
    return bool(np.allclose(a, b, rtol=_SAME_POINT, atol=_SAME_POINT * np.abs(a[1:]).max()))


def _global_draws() -> Any:
    return str(np.random.get_state()), random.getstate()  # noqa: NPY002


def replays(experiment: Experiment, found: Trace, *, shuffled: bool) -> bool:
    """Tell whether the trace predicts the method on real vectors, of many sizes and scales."""
    rng = np.random.default_rng(0)
    for scale, kind, _ in itertools.product(_SCALES, _QUADRATICS, range(_REPLAYS_OF_EACH)):
        n, d = experiment.n, int(rng.integers(1, 5))
        curvatures, offsets = _curvatures(experiment, kind, d, rng), scale * rng.normal(size=(n, d))
        order = rng.permutation(n) if shuffled else np.arange(n)
        basis = np.zeros((len(found.end), d))
        if rng.random() < 1 / 3:
            basis[0] = scale / experiment.L * rng.normal(size=d)
        for place, (row, point) in enumerate(found.queries, start=1):
            basis[place] = curvatures[row] @ (point @ basis) + offsets[row]
        if not _follows(experiment, found, basis, order):
            return False
    return True


def _curvatures(experiment: Experiment, kind: str, d: int, rng: np.random.Generator) -> Vector:
    """A linear method is linear on any functions. Steep ones set off rules that others do not."""
    mixed = rng.uniform(-1, 1, (experiment.n, d, d)) / d
    if kind == "smooth":
        return experiment.L * mixed
    if kind == "unstable":
        return 3 / experiment.lr * mixed
    left_by_a_step = 0.3 if kind == "quickly solved" else 1e-6
    return (np.eye(d) + left_by_a_step * mixed) / experiment.lr


def _follows(experiment: Experiment, found: Trace, basis: Vector, order: Indices) -> bool:
    """Hand the method the gradients in `basis`, and see that it asks for each where predicted.

    They do not depend on the method's own rounding, which therefore cannot grow.
    """
    # By row, since a full gradient goes through the rows in file order whatever `order` is.
    due: dict[int, list[int]] = {int(row): [] for row in order}
    for k in found.calls:
        due[order[found.queries[k].row]].append(k)
    as_predicted = []  # for each call

    def is_at(w: Vector, point: Vector, known: int) -> bool:
        updates = np.abs(point[1:]).sum() * np.abs(basis[1 : known + 1]).max(initial=0)
        size = np.abs(basis[0]).max() + updates
        return bool(np.abs(w - point @ basis).max() <= _TOLERANCE * size)

    def gradient(w: Vector, i: int) -> Vector:
        if not due[i]:
            as_predicted.append(False)
            return np.ones_like(basis[0])
        k = due[i].pop(0)
        as_predicted.append(is_at(w, found.queries[k].point, k))
        return basis[k + 1].copy()

    end, _ = experiment.run(gradient, basis[0].copy(), order)
    asked_alike = all(as_predicted) and not any(due.values())
    return asked_alike and is_at(end, found.end, len(found.queries))
