"""The methods, one short file per family."""

from shufflevr.methods.base import BuiltIn, Method
from shufflevr.methods.baselines import GradientDescent, Sgd
from shufflevr.methods.finito import Diag, ProxDFinito
from shufflevr.methods.grab import Grab
from shufflevr.methods.loopless import LooplessKatyusha, LooplessSvrg
from shufflevr.methods.momentum import Adam, Nasg, SgdMomentum, Smg
from shufflevr.methods.no_full_gradient import (
    Avrg,
    NoFullGradientSarah,
    NoFullGradientSvrg,
    ShuffledSarah,
)
from shufflevr.methods.sarah import AdjustedSarah, CappedSarah, InexactSarah, Page, Sarah, SarahPlus
from shufflevr.methods.solvers import SOLVERS
from shufflevr.methods.svrg import BarzilaiBorweinSvrg, Svrg
from shufflevr.methods.table import Iag, Piag, Saga
from shufflevr.support.errors import InputError, unknown_choice

__all__ = [
    "Adam",
    "AdjustedSarah",
    "Avrg",
    "BarzilaiBorweinSvrg",
    "CappedSarah",
    "Diag",
    "Grab",
    "GradientDescent",
    "Iag",
    "InexactSarah",
    "LooplessKatyusha",
    "LooplessSvrg",
    "Nasg",
    "NoFullGradientSarah",
    "NoFullGradientSvrg",
    "Page",
    "Piag",
    "ProxDFinito",
    "Saga",
    "Sarah",
    "SarahPlus",
    "Sgd",
    "SgdMomentum",
    "ShuffledSarah",
    "Smg",
    "Svrg",
]

BY_NAME: dict[str, type[BuiltIn]] = {globals()[name].name: globals()[name] for name in __all__}


def method_named(method: Method | str) -> Method:
    """Take a built-in method's name, or any method."""
    if isinstance(method, str):
        classes: dict[str, type[Method]] = {**BY_NAME, **SOLVERS}
        if method not in classes:
            raise unknown_choice("method", method, classes)
        return classes[method]()
    if not isinstance(method, Method):
        raise InputError("Pass a method's name, or an instance of Method or Solver, as in Mine().")
    return method
