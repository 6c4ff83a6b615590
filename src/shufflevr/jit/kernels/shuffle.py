"""Random permutations."""

from shufflevr.jit.kernels.jit import kernel, numpy_alternative
from shufflevr.jit.kernels.memory import prefetch
from shufflevr.support.arrays import Indices, Vector

_AHEAD = 96


@kernel
def _extend(order: Indices, first: int, uniforms: Vector) -> None:
    for k in range(len(uniforms)):
        i = first + k
        prefetch(order, int(uniforms[min(k + _AHEAD, len(uniforms) - 1)] * (i + _AHEAD + 1)))
        j = int(uniforms[k] * (i + 1))
        order[i] = order[j]
        order[j] = i


@numpy_alternative(_extend)
def extend_permutation(order: Indices, first: int, uniforms: Vector) -> None:
    """Shuffle in the numbers from `first` on, one per uniform draw (inside-out Fisher-Yates)."""
    for i, uniform in enumerate(uniforms.tolist(), first):
        j = int(uniform * (i + 1))
        order[i] = order[j]
        order[j] = i
