"""Where `problem.watch` puts its points, from the interpreter and from compiled code alike."""

from typing import NamedTuple

from shufflevr.support.arrays import Indices, Vector

# In `counts`: the epoch's calls, the points in the arrays, and the evaluations that Python counted.
CALLS, KEPT, EVALUATIONS = range(3)


class Points(NamedTuple):
    every: int
    counts: Indices
    steps: Indices  # these four have an entry or a row for each point
    grad_evals: Indices
    w: Vector
    v: Vector
