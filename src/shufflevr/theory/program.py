"""The semidefinite program that finds the worst functions for a trace (performance estimation).

Lengths are in units in which L = 1 and w_0 = 0. Adding linear terms of mean zero to the f_i
leaves the method's iterates alone, so each f_i may be taken to have the full gradient G at w_0.
The unknown functions are then f_i(w) - f_i(0) - G.w, whose value and gradient at 0 are zero.
"""

import contextlib
import io
from typing import Any

import numpy as np

from shufflevr.support.arrays import Vector
from shufflevr.support.errors import InputError
from shufflevr.support.machine.threads import ignoring_warnings
from shufflevr.theory.trace import Experiment, Query, Trace, Unsuitable, same_point

# The solver's time grows as about the fifth power of the number of unknown vectors.
MOST_UNKNOWN_VECTORS = 84
_ROUNDING = 1e-9
_LARGEST_DUALITY_GAP = 1e-4


class Program:
    def __init__(self, experiment: Experiment, found: Trace) -> None:
        self._experiment, self._queries, self._end = experiment, found.queries, found.end
        for point in (*(query.point for query in found.queries), found.end):
            self._require_invariance(point)

    def _require_invariance(self, point: Vector) -> None:
        if abs(point[0] - 1) > _ROUNDING:
            raise Unsuitable(
                "it has no such guarantee, as its updates depend on where the origin is"
            )
        rows = [query.row for query in self._queries]
        by_row = np.bincount(rows, point[1 : len(rows) + 1], minlength=self._experiment.n)
        if np.ptp(by_row) > _ROUNDING * np.abs(point[1:]).sum():
            raise Unsuitable(
                "it has no such guarantee. Like SGD, it is moved by the gradients of single rows "
                "even where the full gradient is zero"
            )

    @property
    def unknown_vectors(self) -> int:
        """G, the gradients away from w_0, and each f_i's at the end and at any optimum."""
        away = sum(not _is_start(query.point) for query in self._queries)
        return away + self._experiment.n * (2 if self._experiment.mu else 1) + 1

    def descent(self) -> float:
        """Return the least (P(w_0) - P(w_end)) / |G|^2."""
        if _is_start(self._end):
            return 0.0
        # In units of the epoch's whole update, a tiny step size is solved as precisely as a large
        # one.
        unit = min(1.0, self._experiment.L * float(np.abs(self._end[1:]).sum()))
        problem, G, _, rise = self._build(unit)
        problem.set_initial_condition(G**2 == 1)
        return -_maximum(problem, rise) * unit / self._experiment.L

    def contraction(self) -> float:
        """Return the largest (P(w_end) - P*) / (P(w_0) - P*)."""
        from PEPit import Expression, Point

        if _is_start(self._end):
            return 1.0
        problem, G, functions, rise = self._build(1.0)
        n, best = len(functions), Point()
        gradients, values = [Point() for _ in range(n - 1)], [Expression() for _ in range(n)]
        gradients.append(
            sum((-gradient for gradient in gradients), -n * G)
        )  # the full gradient is 0 there
        for function, gradient, value in zip(functions, gradients, values, strict=True):
            function.add_point((best, gradient, value))
        suboptimality = -sum((value / n for value in values), G * best)
        problem.set_initial_condition(suboptimality == 1)
        return 1 + _maximum(problem, rise)

    def _build(self, unit: float) -> tuple[Any, Any, list[Any], Any]:
        """Return the program, G, the functions, and (P(w_end) - P(w_0)) / unit."""
        from PEPit import PEP, Expression, Point

        experiment, problem = self._experiment, PEP()
        G = Point()
        zero, functions = 0 * G, [self._declare(problem) for _ in range(experiment.n)]
        for function in functions:
            function.add_point((zero, zero, 0 * Expression()))
        gradients: list[Any] = []  # each query's gradient, less G

        def located(point: Vector) -> Any:
            factors = experiment.L * point[1 : len(gradients) + 1]
            terms = (
                float(c) * gradient for c, gradient in zip(factors, gradients, strict=True) if c
            )
            return sum(terms, float(factors.sum() / unit) * G)

        values, latest = {}, dict[int, tuple[Vector, Any]]()
        for row, point in [*self._queries, *self._missing_at_the_end()]:
            if _is_start(point):
                gradients.append(zero)
                continue
            # A gradient differs from the row's latest by at most the distance between their points.
            # With that distance as its unit, every unknown has a size near 1.
            earlier, earlier_gradient = latest.get(row, (np.zeros_like(point), zero))
            distance = experiment.L * np.abs(point - earlier)[1:].sum() / unit
            place, gradient = located(point), earlier_gradient + float(min(distance, 1.0)) * Point()
            latest[row], value = (point, gradient), Expression()
            functions[row].add_point((place, gradient, value))
            if len(gradients) < len(self._queries):
                gradients.append(gradient)
            if same_point(point, self._end):
                values[row] = value
        rise = sum(
            (unit / experiment.n * value for value in values.values()), G * located(self._end)
        )
        return problem, G, functions, rise

    def _missing_at_the_end(self) -> list[Query]:
        asked = {row for row, point in self._queries if same_point(point, self._end)}
        return [Query(row, self._end) for row in range(self._experiment.n) if row not in asked]

    def _declare(self, problem: Any) -> Any:
        from PEPit import functions

        experiment = self._experiment
        if experiment.mu:
            mu = experiment.mu / experiment.L
            return problem.declare_function(functions.SmoothStronglyConvexFunction, mu=mu, L=1.0)
        kind = functions.SmoothConvexFunction if experiment.convex else functions.SmoothFunction
        return problem.declare_function(kind, L=1.0)


def _is_start(point: Vector) -> bool:
    return not point[1:].any()


def _maximum(problem: Any, objective: Any) -> float:
    """The dual value is the bound that is proved, and the primal one is what an example attains."""
    from cvxpy import SolverError

    problem.set_performance_metric(objective)
    try:
        with ignoring_warnings(), contextlib.redirect_stdout(io.StringIO()):
            dual = problem.solve(verbose=0, solver="CLARABEL")
    except SolverError:
        dual = None
    if dual is None:
        raise InputError(
            "The solver found no finite worst case, as happens at a very unstable step size. "
            "Try a smaller lr or n."
        )
    primal = objective.eval()
    if not abs(primal - dual) <= _LARGEST_DUALITY_GAP * max(abs(dual), 0.1):
        raise InputError(
            f"The solver's primal and dual values part ({primal:.6g} and {dual:.6g}), so neither "
            "can be trusted. Try a smaller lr or n."
        )
    return float(dual)
