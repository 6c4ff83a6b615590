"""Every name that the kernels take from Numba and llvmlite, and why they cannot, if so.

Without Numba the kernels' modules still import, since they also define how data is stored.
"""

from typing import Any

__all__ = [
    "Conversion",
    "FunctionCache",
    "Listener",
    "NativeValue",
    "NullCache",
    "PrimitiveModel",
    "StructModel",
    "config",
    "install_listener",
    "intrinsic",
    "ir",
    "lower_builtin",
    "lower_cast",
    "njit",
    "overload",
    "register",
    "register_model",
    "type_callable",
    "types",
    "unbox",
    "unregister",
]


class CannotCompile(Exception):
    """Raised by a kernel before it has changed anything. `failure` says why."""


class _Absent:
    """Stands in for a module, a decorator or a base class, and does nothing."""

    def __getattr__(self, _: str) -> "_Absent":
        return self

    def __call__(self, *_: Any, **__: Any) -> "_Absent":
        return self

    def __mro_entries__(self, _: Any) -> tuple[()]:
        return ()


_failure: str | None = None


def failure() -> str | None:
    """Return why no kernel can be used in this process, or None."""
    return _failure


def give_up(error: Exception) -> None:
    global _failure
    _failure = _failure or reason_for(error)


def reason_for(error: Exception) -> str:
    cause = str(error).strip().partition("\n")[0].partition(" (")[0][:120]
    return (
        f"Numba does not work here ({type(error).__name__}: {cause}). "
        "Installing shufflevr again brings a version that fits"
    )


try:
    from llvmlite import ir
    from numba import config, njit, types

    # Numba documents its events and the names in numba.extending, but not the other two modules.
    from numba.core.caching import FunctionCache, NullCache
    from numba.core.event import Listener, install_listener, register, unregister
    from numba.core.typeconv import Conversion
    from numba.extending import (
        NativeValue,
        intrinsic,
        lower_builtin,
        lower_cast,
        models,
        overload,
        register_model,
        type_callable,
        unbox,
    )

    # Those that are read on import. Any other is missed only when a kernel is compiled.
    _ = types.Type, types.Float, types.Integer, ir.DoubleType, ir.IntType
    PrimitiveModel, StructModel = models.PrimitiveModel, models.StructModel
    if config.DISABLE_JIT:
        _failure = "Numba is switched off by NUMBA_DISABLE_JIT"
except Exception as error:  # an install that does not fit can fail in any way
    give_up(error)
if _failure:
    globals().update(dict.fromkeys(__all__, _Absent()))
