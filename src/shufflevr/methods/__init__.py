"""The methods, one short file per family."""

from shufflevr.methods.base import BuiltIn
from shufflevr.methods.baselines import GradientDescent, Sgd
from shufflevr.methods.finito import Diag, ProxDFinito
from shufflevr.methods.loopless import LooplessKatyusha, LooplessSvrg
from shufflevr.methods.momentum import Adam, Nasg, SgdMomentum, Smg
from shufflevr.methods.no_full_gradient import (
    Avrg,
    NoFullGradientSarah,
    NoFullGradientSvrg,
    ShuffledSarah,
)
from shufflevr.methods.sarah import AdjustedSarah, CappedSarah, InexactSarah, Sarah
from shufflevr.methods.svrg import Svrg
from shufflevr.methods.table import Iag, Piag, Saga

__all__ = [
    "Adam",
    "AdjustedSarah",
    "Avrg",
    "CappedSarah",
    "Diag",
    "GradientDescent",
    "Iag",
    "InexactSarah",
    "LooplessKatyusha",
    "LooplessSvrg",
    "Nasg",
    "NoFullGradientSarah",
    "NoFullGradientSvrg",
    "Piag",
    "ProxDFinito",
    "Saga",
    "Sarah",
    "Sgd",
    "SgdMomentum",
    "ShuffledSarah",
    "Smg",
    "Svrg",
]

BY_NAME: dict[str, type[BuiltIn]] = {globals()[name].name: globals()[name] for name in __all__}
