"""What can be proved or computed about a method, without running it on data."""

from shufflevr.problems.bounds import (
    Constants,
    batch_size,
    constants,
    exact_gradient_bound,
    exact_residual_bound,
    inexact_gradient_bound,
    inexact_residual_bound,
    step_size,
)
from shufflevr.theory.guarantee import worst_case

__all__ = [
    "Constants",
    "batch_size",
    "constants",
    "exact_gradient_bound",
    "exact_residual_bound",
    "inexact_gradient_bound",
    "inexact_residual_bound",
    "step_size",
    "worst_case",
]
