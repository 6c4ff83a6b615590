"""Import the compiler when it is first needed, as that is slow, and know when Numba fails it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module

from shufflevr.compiler import Obstacle
from shufflevr.kernels.numba_names import failure, reason_for

_MISSING_NAME = re.compile(r"module '(numba|llvmlite)[\w.]*' has no attribute '\w+'")
_failures: list[str] = []


def compiler_failure() -> str | None:
    """Return why nothing can be compiled as written in this process, or None."""
    if not failure() and not _failures:
        try:
            import_module("shufflevr.compiler.audit")
        except Exception as error:  # a later Numba may have moved or changed what we use
            _failures.append(reason_for(error))
    return failure() or next(iter(_failures), None)


def require_compiler() -> None:
    if reason := compiler_failure():
        raise Obstacle(None, reason)


@contextmanager
def using_the_compiler() -> Iterator[None]:
    """A name that Numba lacks is an obstacle for all code, and no fault of a line of the user's."""
    require_compiler()
    try:
        yield
    except Exception as error:
        layer: BaseException | None = error
        while layer is not None:
            if missing := _MISSING_NAME.search(str(layer)):
                _failures.append(reason_for(AttributeError(missing[0])))
                require_compiler()
            layer = layer.__context__
        raise
