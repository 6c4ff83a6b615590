"""exp, expm1, log1p and sqrt in lanes, to about an ulp. LLVM would call the C library per lane."""

import math
from typing import Any

from shufflevr.jit.kernels.jit import HELPER_OPTIONS, inline
from shufflevr.jit.kernels.lanes import (
    EXPONENT_OFFSET,
    LanesType,
    fma,
    offset_exponent,
    power_of_two,
    root,
    where,
)
from shufflevr.jit.kernels.numba_names import overload

# The first part ends in zeros, so its product with an exponent is exact.
_LN2_HIGH = math.ldexp(math.floor(math.ldexp(math.log(2), 32)), -32)
_LN2_LOW = 1.9082149292705877e-10
_LOG2_E = 1 / math.log(2)
_ROOT_2 = math.sqrt(2)
_TAYLOR = tuple(1 / math.factorial(k) for k in range(14))
_ODD_RECIPROCALS = tuple(1 / k for k in range(21, 1, -2))


def _in_lanes(function: Any) -> Any:
    def register(version: Any) -> Any:
        @overload(function, jit_options=HELPER_OPTIONS, strict=False)
        def choose(x: Any) -> Any:
            return version if isinstance(x, LanesType) else None

        return version

    return register


@inline
def _split(x: Any) -> tuple[Any, Any]:
    """Return 2^k and p with exp(x) = 2^k (1 + p). Far out, x is clamped; NaN passes through."""
    x = where(x > 709.0, 709.0, where(x < -708.0, -708.0, x))
    offset = fma(x, _LOG2_E, EXPONENT_OFFSET)  # the sum rounds k to a whole number
    k = offset - EXPONENT_OFFSET
    r = fma(k, -_LN2_LOW, fma(k, -_LN2_HIGH, x))
    # In pairs, as each step of a kernel waits for this result.
    c, r2 = _TAYLOR, r * r
    r4 = r2 * r2
    low = fma(r2, fma(r, c[5], c[4]), fma(r, c[3], c[2]))
    middle = fma(r2, fma(r, c[9], c[8]), fma(r, c[7], c[6]))
    high = fma(r2, fma(r, c[13], c[12]), fma(r, c[11], c[10]))
    return power_of_two(offset), fma(r2, fma(r4 * r4, high, fma(r4, middle, low)), r)


@_in_lanes(math.exp)
def _exp(x: Any) -> Any:
    scale, p = _split(x)
    return fma(scale, p, scale)


@_in_lanes(math.expm1)
def _expm1(x: Any) -> Any:
    scale, p = _split(x)
    return fma(scale, p, scale - 1.0)


@_in_lanes(math.log1p)
def _log1p(x: Any) -> Any:
    """With 1 + x = 2^k m and m near 1, log m = 2 atanh((m - 1) / (m + 1))."""
    whole = 1.0 + x
    offset = offset_exponent(whole * _ROOT_2)
    k, m = offset - EXPONENT_OFFSET, whole / power_of_two(offset)
    t = (m - 1.0) / (m + 1.0)
    t2, series = t * t, 0.0 * t
    for coefficient in _ODD_RECIPROCALS:
        series = fma(series, t2, coefficient)
    lost = (x - (whole - 1.0)) / whole
    return fma(k, _LN2_HIGH, fma(2.0 * t, t2 * series, fma(k, _LN2_LOW, lost)) + 2.0 * t)


@_in_lanes(math.sqrt)
def _sqrt(x: Any) -> Any:
    return root(x)
