"""A minimiser, or the reason why none is known."""

from __future__ import annotations

from dataclasses import dataclass

from shufflevr.support.arrays import Vector


@dataclass(frozen=True, eq=False)
class Optimum:
    """A minimiser of a problem. Give one to `solve`, or return one from `optimum`, for a residual.

    Its loss must be the problem's at its weights, to six digits. For a convex linear model those
    must also be a minimiser, to 1e-4 of the suboptimality at 0. Unless they are exact, the residual
    is then a plain difference of losses, which stops near 1e-17 and may be negative.

    Args:
        weights: The minimiser.
        loss: P there, with its term.
        gradient: The gradient there, without the term.

    Examples:
        >>> best = problem.optimum().weights
        >>> known = shufflevr.Optimum(best, problem.loss(best), problem.gradient(best))
        >>> shufflevr.solve(problem, "saga", lr=0.1, optimum=known).optimal_loss == known.loss
        True
    """

    weights: Vector
    loss: float
    gradient: Vector


class NoOptimum(Exception):
    """The problem has no optimum that can be certified. The message says why."""
