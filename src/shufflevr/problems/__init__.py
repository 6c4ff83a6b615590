"""Finite sums: their values, gradients, constants and certified optima."""

from shufflevr.problems.base import FiniteSum, from_gradients
from shufflevr.problems.linear.multinomial import Multinomial
from shufflevr.problems.linear.one_margin import LeastSquares, Logistic, NonconvexLogistic
from shufflevr.problems.linear.own_loss import LinearModel
from shufflevr.problems.mlp import MLP
from shufflevr.problems.network import from_torch
from shufflevr.problems.optimum import Optimum

__all__ = [
    "MLP",
    "FiniteSum",
    "LeastSquares",
    "LinearModel",
    "Logistic",
    "Multinomial",
    "NonconvexLogistic",
    "Optimum",
    "from_gradients",
    "from_torch",
]
