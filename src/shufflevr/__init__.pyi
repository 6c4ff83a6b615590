from . import methods, theory
from .engine.loop import Interrupted, Result, solve
from .errors import InputError
from .methods.base import Method
from .problems import (
    MLP,
    FiniteSum,
    LeastSquares,
    Logistic,
    NonconvexLogistic,
    Optimum,
    from_gradients,
)
from .report import plot

__all__ = [
    "MLP",
    "FiniteSum",
    "InputError",
    "Interrupted",
    "LeastSquares",
    "Logistic",
    "Method",
    "NonconvexLogistic",
    "Optimum",
    "Result",
    "from_gradients",
    "methods",
    "plot",
    "solve",
    "theory",
]
