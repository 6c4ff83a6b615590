"""The keys of a run, each with its default and its bounds.

They are the arguments of `solve` and `compare`, the fields of a plan and of a checked config, and
part of what a stored run is known by. A new one also needs its line in conf/config.yaml.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np

from shufflevr.support.errors import InputError, require_count, require_number, unknown_choice
from shufflevr.support.inputs.expressions import names_in

ARITHMETICS = ("fast", "literal", "ideal")
RERUN_KEYS = ("arithmetic", "epochs", "max_passes")  # what a rerun may change, beside its seed
STEP_NAMES = ("n", "m", "m0", "L", "L_mean", "mu", "epochs")


def _key(default: Any, check: Callable[[str, Any], object] | None = None) -> Any:
    return field(default=default, metadata={"check": check})


def _step(name: str, value: Any) -> None:
    if not isinstance(value, str):
        require_number(f"{name} (if not auto or theory)", value, positive=True)
    elif value not in ("auto", "theory"):
        names_in(f"{name} (if not auto or theory)", value, STEP_NAMES)


def _arithmetic(name: str, value: Any) -> None:
    if value not in ARITHMETICS:
        raise unknown_choice(name, str(value), ARITHMETICS)


def _loss(name: str, value: Any) -> None:
    is_a_number = isinstance(value, Real) and not isinstance(value, bool) and float(value) > -np.inf
    if not is_a_number and value != "inf":
        raise InputError(f"{name} must be a loss or inf, not {value!r:.40}.")


def _switch(name: str, value: Any) -> None:
    if not (isinstance(value, Integral | np.bool_) and value in (0, 1)):
        text = "the text " if isinstance(value, str) else ""
        raise InputError(f"{name} must be True or False, not {text}{value!r:.40}.")


@dataclass(frozen=True, eq=False, kw_only=True)
class RunKeys:
    lr: float | str = _key("auto", _step)
    batch: int = _key(1, partial(require_count, minimum=1))
    schedule: Any = _key("constant")  # noqa: RUF009 (the plan checks it, as it builds it)
    epochs: int = _key(30, partial(require_count, minimum=0))
    max_passes: float | None = _key(None, partial(require_number, positive=True))
    seed: int = _key(0, partial(require_count, minimum=0))
    resample: bool = _key(False, _switch)
    init: float | str = _key(0.0)
    log_every: int = _key(1, partial(require_count, minimum=1))
    inner_every: int = _key(0, partial(require_count, minimum=0))
    optimum: bool = _key(True)
    stop_residual: float | None = _key(None, require_number)
    diverged_above: float | str | None = _key(None, _loss)  # stored configs spell out "inf"
    arithmetic: str = _key("fast", _arithmetic)
    compiled: bool = _key(True, _switch)
    skip_idle: bool = _key(False, _switch)


DEFAULTS: dict[str, Any] = {key.name: key.default for key in fields(RunKeys)}
_CHECKS = {key.name: key.metadata["check"] for key in fields(RunKeys)}


def check_key(name: str, value: Any) -> None:
    is_unset = value is None and DEFAULTS[name] is None
    if _CHECKS[name] and not is_unset:
        _CHECKS[name](name, value)


def run_keys(holder: RunKeys) -> dict[str, Any]:
    return {name: getattr(holder, name) for name in DEFAULTS}
