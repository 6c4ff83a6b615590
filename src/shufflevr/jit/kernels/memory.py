"""Getting data into the processor's cache in time, and in whole lines."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shufflevr.jit.kernels.jit import inline
from shufflevr.jit.kernels.lanes import LaneArrayType, address, array_address, declared
from shufflevr.jit.kernels.numba_names import intrinsic, ir, types
from shufflevr.support.arrays import Vector

_CACHE_LINE = 64
# On a longer span the processor's own prefetcher has time to take over.
_MOST_LINES = 64


def zeros(shape: tuple[int, ...]) -> Vector:
    """Return zeros that start a cache line, so that no wide load straddles two.

    At least a line of zeros follows them, so the last wide load may reach past their end.
    """
    size = math.prod(shape)
    space = np.zeros(size + 2 * _CACHE_LINE // 8)
    first = (-array_address(space) % _CACHE_LINE) // space.itemsize
    return space[first : first + size].reshape(shape)


def aligned(vector: Vector) -> Vector:
    copy = zeros(np.shape(vector))
    copy[:] = vector
    return copy


def interleaved(a: Vector, b: Vector) -> tuple[Vector, Vector]:
    """Copy two vectors into alternate entries of one array."""
    both = zeros((2 * len(a),))
    both[0::2], both[1::2] = a, b
    return both[0::2], both[1::2]


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for `array[index]` to be brought into cache. An index out of range is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = address(context, builder, signature.args, arguments)
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        place = builder.bitcast(place, pointer)
        hint = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        call = declared(builder, "llvm.prefetch.p0", hint)
        size = 8 * array.width if isinstance(array, LaneArrayType) else 1
        for offset in range(0, size, _CACHE_LINE):
            line = builder.gep(place, [word(offset)])
            builder.call(call, [line, word(0), word(3), word(1)])  # read, keep, data

    return types.void(array, index), generate


@inline
def prefetch_span(array: NDArray[Any], start: int, count: int) -> None:
    per_line = _CACHE_LINE // array.itemsize
    signed: Any = np.int64
    first = signed(start)
    last = first + min(signed(count), _MOST_LINES * per_line) - 1
    # Three lines without a loop: on short rows, its exit would be mispredicted.
    prefetch(array, first)
    prefetch(array, last)
    index = first + per_line
    prefetch(array, min(index, last))
    while index + per_line < last:
        index += per_line
        prefetch(array, index)
