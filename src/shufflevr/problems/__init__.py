"""Finite sums: their values, gradients, constants and certified optima."""

from shufflevr.problems.base import FiniteSum, from_gradients
from shufflevr.problems.linear import LeastSquares, Logistic, NonconvexLogistic
from shufflevr.problems.mlp import MLP
from shufflevr.problems.multinomial import Multinomial
from shufflevr.problems.network import from_torch
from shufflevr.problems.optimum import Optimum
from shufflevr.problems.own_loss import LinearModel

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
