"""Every name that the kernels take from Numba and llvmlite.

With NUMBA_DISABLE_JIT=1 neither is imported, so that switch helps where they are broken. The
kernels' modules then import with stand-ins, since they also define how data is stored.
"""

import os
from typing import Any

from shufflevr.support.errors import InputError

JIT_DISABLED = os.environ.get("NUMBA_DISABLE_JIT", "") not in ("", "0")
WHY_DISABLED = "Numba is switched off by NUMBA_DISABLE_JIT"


class _Absent:
    """Stands in for a module, a decorator or a base class, and does nothing."""

    def __getattr__(self, _: str) -> "_Absent":
        return self

    def __call__(self, *_: Any, **__: Any) -> "_Absent":
        return self

    def __mro_entries__(self, _: Any) -> tuple[()]:
        return ()


def numba_failure(error: Exception) -> InputError:
    """Return the one-line message for a Numba that cannot be imported, or cannot compile."""
    cause = str(error).strip().partition("\n")[0].partition(" (")[0][:120]
    return InputError(
        f"Numba does not work here ({type(error).__name__}: {cause}). Install shufflevr again, or "
        "set NUMBA_DISABLE_JIT=1 to run in plain NumPy, which is much slower."
    )


if JIT_DISABLED:

    def __getattr__(_: str) -> Any:
        return _Absent()

else:
    try:
        from llvmlite import ir
        from numba import config, njit, types

        # Numba documents its events and numba.extending, but not the other two modules.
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

        PrimitiveModel, StructModel = models.PrimitiveModel, models.StructModel
    except Exception as error:  # an install that does not fit can fail in any way
        raise numba_failure(error) from error
