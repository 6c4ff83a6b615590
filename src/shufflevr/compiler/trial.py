"""Vouch for a compiled `epoch` by running it beside the interpreted one, on a few rows."""

import copy
import io
import random
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from typing import Any

import numpy as np

from shufflevr.arrays import Indices, Vector, as_handed
from shufflevr.compiler import Obstacle, Stumble
from shufflevr.compiler.epoch import CompiledEpoch, state_of
from shufflevr.compiler.program import Program, obstacle

_EPOCHS = 3
_TOLERANCE = 1e-9  # dot products and sums may round otherwise


def compile_epoch(
    method: Any, new_oracle: Callable[[], Any], w: Vector, lr: float, batch: int
) -> CompiledEpoch:
    """Raise Obstacle unless the two agree on `new_oracle()`, a miniature of the problem."""
    program = Program(type(method))
    shared = {
        name: getattr(method, name, None) for name in program.read.keys() - vars(method).keys()
    }
    for name, value in shared.items():
        if isinstance(value, list | dict | set):  # all runs would see the trial's changes to it
            raise obstacle(program.read[name], f"self.{name} is shared by the whole class")
    if "epoch" in vars(method):
        raise obstacle(program.source, "the instance has an epoch of its own")

    def follow(epoch: Callable[..., Any]) -> list[Any]:
        own, oracle, rng, point = copy.deepcopy(method), new_oracle(), np.random.default_rng(0), w
        own.rng = np.random.default_rng(1)
        own.start(oracle, w.copy(), lr)
        seen = [(copy.deepcopy(state_of(own, program)), w, 0)]
        for _ in range(_EPOCHS):
            point = epoch(own, oracle, np.array(point), rng.permutation(oracle.n), batch, lr)
            if np.shape(point) != w.shape:
                raise obstacle(program.source, "epoch does not return the new iterate")
            seen.append(copy.deepcopy((state_of(own, program), point, oracle.evaluations)))
        return seen

    with _without_effects([*program.frozen, *shared.values()]):
        try:
            expected = follow(_interpret)
        except Obstacle:
            raise
        except Exception as error:  # if the run itself raises too, it will say so
            raise _raised(error, program) from None
    compiled = CompiledEpoch(program, [state for state, _, _ in expected], new_oracle(), batch > 1)
    with _without_effects([]):
        try:
            found = follow(compiled)
        except Stumble:
            found = None
    if not _agree(found, expected, np.abs(expected[-1][1]).max()):
        raise obstacle(program.source, "on a short trial, the compiled epoch differs from Python")
    return compiled


def _interpret(method: Any, oracle: Any, w: Vector, order: Indices, batch: int, lr: float) -> Any:
    return method.epoch(oracle, w, as_handed(order, batch), lr)


def _raised(error: Exception, program: Program) -> Obstacle:
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in program.files]
    reason = f"a trial on a few rows raised {type(error).__name__}"
    if not frames:
        return obstacle(program.source, reason)
    return Obstacle(frames[-1].filename, frames[-1].lineno or 0, reason)


@contextmanager
def _without_effects(shared: list[Any]) -> Iterator[None]:
    """`start` is never compiled, so it may print or draw from the global generators."""
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        for array in shared:
            if isinstance(array, np.ndarray) and array.flags.writeable:
                array.setflags(write=False)
                stack.callback(array.setflags, write=True)
        for silence in (redirect_stdout, redirect_stderr):
            stack.enter_context(silence(io.StringIO()))
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        stack.enter_context(np.errstate(all="ignore"))
        yield


def _agree(found: Any, expected: Any, scale: float) -> bool:
    """Compare at the scale of the weights, as a state may be the rounding left by a difference."""
    if isinstance(expected, np.random.Generator):
        return bool(found.bit_generator.state == expected.bit_generator.state)
    if isinstance(expected, dict):
        return all(_agree(found[name], value, scale) for name, value in expected.items())
    if isinstance(expected, list | tuple):
        same_length = isinstance(found, list | tuple) and len(found) == len(expected)
        return same_length and all(
            _agree(a, b, scale) for a, b in zip(found, expected, strict=True)
        )
    if np.asarray(expected).dtype.kind != "f" or np.asarray(found).dtype.kind not in "fi":
        return bool(np.array_equal(found, expected))
    if np.shape(found) != np.shape(expected):
        return False
    slack = _TOLERANCE * max(scale, np.abs(expected).max(initial=0.0))
    return bool(np.all(np.abs(found - expected) <= slack))  # NaN vouches for nothing
