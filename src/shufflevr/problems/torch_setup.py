"""Gradients from PyTorch: its import, its devices, and the settings under which we take them."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from shufflevr.problems.base import START_STREAM
from shufflevr.support.arrays import Vector
from shufflevr.support.errors import InputError, unknown_choice
from shufflevr.support.terminal.messages import setting

MISUSE = (RuntimeError, ValueError, IndexError, TypeError, AttributeError)  # as PyTorch reports it


def import_torch() -> Any:
    try:
        import torch
    except ImportError:
        raise InputError('This needs PyTorch. Install it with: pip install ".[torch]"') from None
    return torch


def first_sentence(error: Exception) -> str:
    return str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".!")[:200]


def checked_dtype(dtype: object) -> str:
    name = str(getattr(dtype, "__name__", dtype)).removeprefix("torch.")
    choices = ["float64", "float32"]
    if name not in choices:
        raise unknown_choice("dtype", name, choices)
    return name


def is_gpu(device: object) -> bool:
    return str(device).partition(":")[0] != "cpu"


def require_device(device: object, dtype: str) -> None:
    """Refuse a device that is missing, or that cannot hold numbers of this type."""
    torch = import_torch()
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # or cuBLAS may not repeat itself
    try:
        torch.zeros(1, device=device, dtype=getattr(torch, checked_dtype(dtype))).cpu()
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        raise InputError(
            f"PyTorch cannot compute in {dtype} on '{device}' here: {first_sentence(error)}. "
            f"Use {setting('problem.device', 'cpu')}."
        ) from None


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Draw from a run's seed, and leave the user's random numbers as they were."""
    torch = import_torch()
    with torch.random.fork_rng(devices=[]):
        stream = np.random.default_rng([seed, START_STREAM])
        torch.default_generator.manual_seed(int(stream.integers(1 << 62)))
        yield


@contextmanager
def computing(device: object, *, gradients: bool) -> Iterator[None]:
    """Compute in full precision and repeatably, whatever the caller has set."""
    torch = import_torch()
    backends = torch.backends
    with ExitStack() as restore:

        def override(owner: Any, name: str, value: object) -> None:
            restore.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, value)

        restore.enter_context(torch.inference_mode(False))
        restore.enter_context(torch.set_grad_enabled(gradients))
        # TF32 and bfloat16 keep too few digits for the difference of two nearly equal gradients.
        override(backends.mkldnn.matmul, "fp32_precision", "ieee")
        if is_gpu(device):
            for operations in (backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn):
                override(operations, "fp32_precision", "ieee")
            override(backends.cudnn, "benchmark", False)
            # Waking PyTorch's thread for the device takes longer than a small backward pass.
            restore.enter_context(torch.autograd.set_multithreading_enabled(False))
            restore.callback(
                torch.use_deterministic_algorithms,
                torch.are_deterministic_algorithms_enabled(),
                warn_only=torch.is_deterministic_algorithms_warn_only_enabled(),
            )
            torch.use_deterministic_algorithms(True)
            override(torch.utils.deterministic, "fill_uninitialized_memory", False)  # it is slow
        try:
            yield
        except torch.OutOfMemoryError:
            raise InputError(
                f"'{device}' is out of memory. Use fewer rows, a smaller network or "
                f"{setting('problem.dtype', 'float32')}, and one process on it."
            ) from None


def trainable(module: Any) -> list[Any]:
    return [parameter for parameter in module.parameters() if parameter.requires_grad]


def joined(tensors: Any) -> Any:
    return import_torch().cat([tensor.detach().to_dense().reshape(-1) for tensor in tensors])


def flat(tensors: Any) -> Vector:
    return joined(tensors).cpu().numpy().astype(float, copy=False)


def recurrent_layers(module: Any) -> list[Any]:
    return [layer for layer in module.modules() if isinstance(layer, import_torch().nn.RNNBase)]


def differentiate(value: Any, parameters: list[Any]) -> Any:
    """Return the gradient as one tensor, which a GPU may still be computing."""
    return joined(import_torch().autograd.grad(value, parameters, materialize_grads=True))


def loss_and_gradient(module: Any, loss: Any, inputs: Any, targets: Any) -> Vector:
    """Return the gradient, with the loss as a last entry."""
    value = loss(module(inputs), targets).mean()
    return np.append(flat([differentiate(value, trainable(module))]), value.item())
