"""Refuse a PyTorch loss that is random, is no mean over independent rows, or fails on a GPU."""

from collections.abc import Callable
from typing import Any

import numpy as np

from shufflevr.problems.torch_setup import MISUSE, computing, first_sentence, loss_and_gradient
from shufflevr.support.arrays import Indices, Vector
from shufflevr.support.errors import InputError
from shufflevr.support.terminal.messages import setting

_ROWS = 30
_TOLERANCES = {"float64": 1e-7, "float32": 1e-3}  # between two gradients that should be equal


def rows_to_check(y: Any) -> Indices:
    """The extreme targets are among them, as a rare class may have a weight of its own."""
    targets = y.reshape(len(y), -1)[:, 0]
    drawn = np.random.default_rng(0).integers(len(y), size=_ROWS)
    return np.concatenate([[targets.argmin(), targets.argmax()], drawn])


def check_finite_sum(module: Any, loss: Any, inputs: Any, targets: Any, dtype: str) -> None:
    def evaluate(part: Any) -> Vector:
        return loss_and_gradient(module, loss, inputs[part], targets[part])

    def is_a_mean(measure: Callable[[Any], Vector], cuts: Any) -> bool:
        parts = np.split(np.arange(len(targets)), cuts)
        mean = np.average([measure(part) for part in parts], 0, list(map(len, parts)))
        return _agree(measure(slice(None)), mean, dtype)

    if not _agree(evaluate(slice(None)), evaluate(slice(None)), dtype):
        raise InputError(
            "Two gradients at one point differ, so the module or the loss is random or keeps "
            "a state. For dropout, use nn.Dropout, or F.dropout(x, training=self.training)."
        )
    passes, shape = is_a_mean(evaluate, [len(targets) // 3]), getattr(module(inputs), "shape", None)
    if shape is None or shape.numel() != targets.numel():
        shape = targets.shape  # so it cannot be mistaken for one that broadcasts
    elif passes and targets.is_floating_point():
        # Far from the targets a fault can hide, as |o - t| is then linear in both.
        near, pairs = targets.roll(1, 0).reshape(shape), np.arange(2, len(targets), 2)
        passes = is_a_mean(lambda k: np.array([loss(near[k], targets[k]).mean().item()]), pairs)
    if not passes:
        cause = _cause(module, tuple(shape), tuple(targets.shape))
        raise InputError(f"The loss is not a mean over independent rows. {cause}")
    try:
        evaluate(slice(1))
    except MISUSE as error:
        raise InputError(
            f"PyTorch cannot take the loss of a single row: {first_sentence(error)}. In place "
            "of squeeze(), write squeeze(-1)."
        ) from error


def check_device(module: Any, loss: Any, inputs: Any, targets: Any) -> None:
    """Refuse what passed on the CPU, and fails on the device that holds `inputs`."""
    try:
        with computing(inputs.device, gradients=True):
            loss_and_gradient(module, loss, inputs, targets)
    except RuntimeError as error:
        remedy = "Keep the module's constant tensors in buffers"
        if "deterministic" in str(error):
            remedy = "Replace that layer, so that a seed gives one result"
        raise InputError(
            f"PyTorch cannot take the gradient on '{inputs.device}': "
            f"{first_sentence(error).partition(', but you set')[0]}. "
            f"{remedy}, or use {setting('problem.device', 'cpu')}."
        ) from error


def _agree(first: Vector, second: Vector, dtype: str) -> bool:
    """Each is a gradient and then a loss. A large loss must not hide the gradient's error."""
    tolerance, rounding = _TOLERANCES[dtype], 100 * np.finfo(dtype).eps
    return not any(
        np.linalg.norm(first[k] - second[k]) > tolerance * np.linalg.norm(first[k]) + rounding
        for k in (slice(-1), slice(-1, None))
    )


def _cause(module: Any, outputs: tuple[int, ...], targets: tuple[int, ...]) -> str:
    if any(getattr(layer, "running_mean", 0) is None for layer in module.modules()):
        return "Batch normalisation needs running statistics. Or use LayerNorm or GroupNorm."
    rule = "It must not be a sum, weigh classes, skip rows or use a statistic of the batch."
    if outputs != targets:
        return f"Outputs of shape {outputs} may broadcast against targets of {targets}. {rule}"
    return rule
