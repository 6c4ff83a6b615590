"""A PyTorch module and loss as a finite sum. PyTorch is imported only when one is built.

The module and the data live on the device. The iterate stays a NumPy array, which is copied there
for each gradient, so every method works unchanged.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from shufflevr.problems.base import FiniteSum, flattened, set_term
from shufflevr.problems.linear import matrix
from shufflevr.problems.torch_checks import check_device, check_finite_sum, rows_to_check
from shufflevr.problems.torch_setup import (
    MISUSE,
    checked_dtype,
    computing,
    differentiate,
    first_sentence,
    flat,
    import_torch,
    is_gpu,
    loss_and_gradient,
    recurrent_layers,
    require_device,
    seeded,
    trainable,
)
from shufflevr.problems.with_term import term_value
from shufflevr.support.arrays import Indices, Matrix, Vector, chunks
from shufflevr.support.errors import InputError, require_count
from shufflevr.support.inputs.expressions import evaluate
from shufflevr.support.inputs.numbers import column_names, finite, numbers, own_copy
from shufflevr.terms import ProximalTerm

_ROWS_AT_ONCE = 1024


class _FromTorch(FiniteSum):
    """It is built and checked on the CPU, as a cluster's login node has no GPU."""

    _loss_has_the_term = True

    def __init__(
        self, module: Any, loss: Any, X: Any, y: Any, lam: float | str, dtype: str, device: str
    ) -> None:
        self.dtype, self.device = checked_dtype(dtype), str(device)
        self._machine_epsilon = float(np.finfo(self.dtype).eps)
        if sparse.issparse(X):
            self._X = matrix.to_matrix(matrix.to_rows(X))
        else:
            self._X = finite("X", own_copy(numbers("X", X)))
        self._y, self._columns = finite("y", own_copy(numbers("y", y))), column_names(X)
        self.n = self._X.shape[0]
        if not self.n or len(self._y) != self.n:
            raise InputError("X needs one or more rows, and y one entry for each.")
        self.lam = evaluate("lam", lam, n=self.n)
        with computing("cpu", gradients=True), seeded(0):
            self._module, self._loss = self._prepared(module), loss
            if isinstance(loss, import_torch().nn.Module):
                self._loss = self._prepared(loss)
            if not trainable(self._module):
                raise InputError("The module has no trainable parameters. Unfreeze some.")
            inputs, targets = self._choose_types(rows_to_check(self._y))
            check_finite_sum(self._module, self._loss, inputs, targets, self.dtype)
        self._given = flat(trainable(self._module))
        self.d = len(self._given)
        self._tensors: list[Any] | None = None

    def _prepared(self, module: Any) -> Any:
        try:
            prepared = copy.deepcopy(module)
        except MISUSE as error:
            raise InputError(
                f"The module cannot be copied: {first_sentence(error)}. If it uses weight_norm, "
                "take the one in torch.nn.utils.parametrizations."
            ) from error
        # Two gradients of one f_i must see the same function, and a row's may not depend on others.
        prepared.to("cpu", getattr(import_torch(), self.dtype)).eval()
        for layer in recurrent_layers(prepared):  # cuDNN differentiates one only in training mode
            layer.training, layer.dropout = True, 0.0
        return prepared

    def _choose_types(self, rows: Indices) -> list[Any]:
        """Return these rows as tensors. Integers stay integers, unless PyTorch needs floats."""
        kinds = [
            ["int64", self.dtype] if array.dtype.kind != "f" else [self.dtype]
            for array in (self._X, self._y)
        ]
        for self._types in itertools.product(*kinds):
            sample = self._as_tensors(self._X[rows], self._y[rows], "cpu")
            try:
                loss_and_gradient(self._module, self._loss, *sample)
                return sample
            except MISUSE as error:
                failure = error
        raise InputError(
            f"PyTorch cannot take the loss of X and y: {first_sentence(failure)}. Check their "
            f"shapes, give classes as integers from 0, and return a {self.dtype} tensor."
        ) from failure

    def data(self) -> tuple[Any, Any]:
        return self._X.copy(), self._y.copy()

    def _as_tensors(self, X: Any, y: Any, device: str) -> list[Any]:
        return [
            import_torch().from_numpy(matrix.dense(array).astype(kind, copy=False)).to(device)
            for array, kind in zip((X, y), self._types, strict=True)
        ]

    def _move_to_the_device(self) -> None:
        require_device(self.device, self.dtype)
        for part in (self._module, self._loss):
            if isinstance(part, import_torch().nn.Module):
                part.to(self.device)
        if is_gpu(self.device):
            sample = self._as_tensors(self._X[:2], self._y[:2], self.device)
            check_device(self._module, self._loss, *sample)
        # Sparse rows stay here, and are made dense a batch at a time.
        is_sparse = sparse.issparse(self._X)
        self._tensors = [] if is_sparse else self._as_tensors(self._X, self._y, self.device)
        self._trained, self._recurrent = trainable(self._module), recurrent_layers(self._module)

    def _forward(self, w: Vector, rows: Indices | None) -> Iterator[tuple[Any, Any, Any]]:
        """Yield the outputs, the targets and their share of the mean loss, in chunks of rows."""
        torch = import_torch()
        if self._tensors is None:
            self._move_to_the_device()
        weights = torch.from_numpy(np.array(w, self.dtype)).to(self.device)
        torch.nn.utils.vector_to_parameters(weights, self._trained)
        for layer in self._recurrent:
            layer.flatten_parameters()  # into the layout that cuDNN needs
        chosen = np.arange(self.n) if rows is None else np.array(rows)
        for part in chunks(len(chosen), entries=_ROWS_AT_ONCE):
            if self._tensors:
                index = torch.from_numpy(chosen[part]).to(self.device)
                inputs, targets = (tensor[index] for tensor in self._tensors)
            else:
                batch = self._X[chosen[part]], self._y[chosen[part]]
                inputs, targets = self._as_tensors(*batch, self.device)
            outputs = self._module(inputs)
            share = self._loss(outputs, targets).mean()
            if len(targets) < len(chosen):
                share = share * len(targets) / len(chosen)
            yield outputs, targets, share

    def start(self, init: float, seed: int) -> Vector:
        return self._given + init

    def penalty_gradient(self, w: Vector) -> Vector:
        return self.lam * w

    def component_gradient(self, w: Vector, i: int) -> Vector:
        return self.mean_gradient(w, np.array([i]))

    def mean_gradient(self, w: Vector, rows: Indices | None = None) -> Vector:
        with computing(self.device, gradients=True):
            parts = (differentiate(share, self._trained) for *_, share in self._forward(w, rows))
            first = list(itertools.islice(parts, 1))
            total = self.penalty_gradient(w)  # while a GPU works on the first part
            for part in itertools.chain(first, parts):
                total += part.cpu().numpy()  # waits, so a run's seconds include the device's work
        return total

    def scores(self, w: Vector) -> dict[str, float]:
        scores = {"loss": 0.0}
        with computing(self.device, gradients=False):
            for outputs, targets, share in self._forward(w, None):
                scores["loss"] += float(share)
                if outputs.ndim == 2 and outputs.shape[1] > 1 and not targets.is_floating_point():
                    correct = int((outputs.argmax(dim=1) == targets).sum())
                    scores["accuracy"] = scores.get("accuracy", 0.0) + correct / self.n
        return scores

    def loss(self, w: Vector, rows: int | Indices | None = None) -> float:
        with computing(self.device, gradients=False):
            parts = self._forward(w, None if rows is None else flattened(rows))
            mean = sum(float(share) for _, _, share in parts)
        smooth = mean + 0.5 * self.lam * float(w @ w)
        return smooth + term_value(self, w) if rows is None else smooth


def uses_a_gpu(problem: FiniteSum) -> bool:
    return isinstance(problem, _FromTorch) and is_gpu(problem.device)


def from_torch(
    module: Any,
    loss: Callable[[Any, Any], Any],
    X: Any,
    y: Any,
    *,
    lam: float | str = 0.0,
    term: ProximalTerm | None = None,
    dtype: str = "float64",
    device: str = "cpu",
) -> FiniteSum:
    """Make a problem from a PyTorch module.

        f_i(w) = loss(module(X[i]), y[i]) + lam/2 |w|^2

    It works on a copy of the module in evaluation mode. So dropout is off, and batch normalisation
    keeps its running statistics. A run starts at the module's parameters. A few batches are tried
    at once, and a loss that is random or is no mean over independent rows is refused.

    Args:
        module: A `torch.nn.Module`.
        loss: A function of outputs and targets that is a plain mean over rows.
        X: The inputs, with a row along the first axis.
        y: The targets.
        lam: The strength of the penalty: a number, or an expression such as "1/n". Default 0.
        term: A constraint or a non-smooth penalty, as a `ProximalTerm`. Default None.
        dtype: Of the module and the data: "float64", the default, or "float32". The iterate and
            the method's arithmetic stay in float64.
        device: Where the module and the data are kept, such as "cuda". Default "cpu".

    Returns:
        A `FiniteSum`.

    Examples:
        >>> import torch
        >>> module = torch.nn.Linear(64, 1)
        >>> shufflevr.from_torch(module, torch.nn.MSELoss(), X, y[:, None]).d
        65
    """
    if getattr(loss, "reduction", "mean") == "sum" or getattr(loss, "weight", None) is not None:
        raise InputError("The loss must be a plain mean over rows, with no class weights.")
    problem = _FromTorch(module, loss, X, y, lam, dtype, device)
    require_device(problem.device, problem.dtype)
    set_term(problem, term)
    return problem


class Network(_FromTorch):
    """`problem=torch`: a classifier under the cross-entropy loss.

    `network(features, classes)` returns the module. The default has `hidden` tanh units.
    """

    multiclass = True
    lower_bound = 0.0

    def __init__(
        self,
        X: Matrix,
        y: Any,
        lam: float | str = 1e-4,
        hidden: int = 32,
        network: Callable[[int, int], Any] | None = None,
        classes: int | None = None,
        dtype: str = "float64",
        device: str = "cpu",
    ) -> None:
        nn, width = import_torch().nn, require_count("hidden", hidden, 1)
        features, outputs = X.shape[1], classes or int(np.max(y)) + 1

        def build() -> Any:
            if network is not None:
                return network(features, outputs)
            return nn.Sequential(nn.Linear(features, width), nn.Tanh(), nn.Linear(width, outputs))

        self._build, labels = build, np.asarray(y, np.int64)
        with seeded(0):
            super().__init__(build(), nn.functional.cross_entropy, X, labels, lam, dtype, device)

    def start(self, init: float, seed: int) -> Vector:
        """Initialise the module as its layers do, from the run's seed."""
        with seeded(seed), computing("cpu", gradients=False):
            fresh = self._prepared(self._build())
            fresh(self._as_tensors(self._X[:2], self._y[:2], "cpu")[0])  # lazy layers take shape
        return flat(trainable(fresh)) + init
