from . import methods, theory
from .api import solve
from .engine.result import Interrupted, Result
from .errors import InputError
from .methods.base import Method
from .problems import (
    MLP,
    FiniteSum,
    LeastSquares,
    LinearModel,
    Logistic,
    Multinomial,
    NonconvexLogistic,
    Optimum,
    from_gradients,
    from_torch,
)
from .report import plot
from .report.frame import load

__all__ = [
    "MLP",
    "FiniteSum",
    "InputError",
    "Interrupted",
    "LeastSquares",
    "LinearModel",
    "Logistic",
    "Method",
    "Multinomial",
    "NonconvexLogistic",
    "Optimum",
    "Result",
    "from_gradients",
    "from_torch",
    "load",
    "methods",
    "plot",
    "solve",
    "theory",
]
