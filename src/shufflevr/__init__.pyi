from . import methods, terms, theory
from .api.comparing import compare
from .api.frame import load
from .api.loading import load_data
from .api.plotting import plot
from .api.solving import solve
from .api.study import Study
from .cli.commands.in_python import config_dir, run
from .engine.parts.samplers import Sampler
from .engine.result import Interrupted, Result
from .methods.base import Method
from .methods.solvers import Solver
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
from .support.errors import InputError, ShufflevrWarning
from .terms import ProximalTerm

__version__: str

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
    "ProximalTerm",
    "Result",
    "Sampler",
    "ShufflevrWarning",
    "Solver",
    "Study",
    "compare",
    "config_dir",
    "from_gradients",
    "from_torch",
    "load",
    "load_data",
    "methods",
    "plot",
    "run",
    "solve",
    "terms",
    "theory",
]
