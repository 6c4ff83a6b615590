"""A PyTorch module and loss as a finite sum. PyTorch is imported only when one is built."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse

from shufflevr.problems.base import START_STREAM, FiniteSum, flattened, set_term
from shufflevr.problems.linear import matrix
from shufflevr.problems.with_term import term_value
from shufflevr.support.arrays import Indices, Matrix, Vector, chunks
from shufflevr.support.errors import InputError, require_count
from shufflevr.support.inputs.expressions import evaluate
from shufflevr.support.inputs.numbers import column_names, finite, numbers, own_copy
from shufflevr.terms import ProximalTerm

_ROWS_AT_ONCE = 1024


def _import_torch() -> Any:
    try:
        import torch
    except ImportError:
        raise InputError('This needs PyTorch. Install it with: pip install ".[torch]"') from None
    return torch


class _FromTorch(FiniteSum):
    _loss_has_the_term = True

    def __init__(self, module: Any, loss: Any, X: Any, y: Any, lam: float | str) -> None:
        self._torch = torch = _import_torch()
        # Two gradients of one f_i must see the same function, and a row's may not depend on others.
        self._module, self._loss = copy.deepcopy(module).cpu().double().eval(), loss
        for layer in self._module.modules():
            if (
                isinstance(layer, torch.nn.modules.batchnorm._BatchNorm)
                and layer.running_mean is None
            ):
                raise InputError(
                    "Batch normalisation without running statistics makes a row's loss depend on "
                    "the other rows. Use LayerNorm or GroupNorm."
                )
        self._parameters = [p for p in self._module.parameters() if p.requires_grad]
        if sparse.issparse(X):
            self._X = matrix.to_matrix(matrix.to_rows(X))
        else:
            self._X = finite("X", own_copy(numbers("X", X)))
        self._y, self._columns = finite("y", own_copy(numbers("y", y))), column_names(X)
        self.n, self.d = self._X.shape[0], sum(p.numel() for p in self._parameters)
        if not self.d or len(self._y) != self.n:
            raise InputError("The module needs trainable parameters, and y one entry per row of X.")
        self.lam = evaluate("lam", lam, n=self.n)
        self._given = self._flat(self._parameters)

    def data(self) -> tuple[Any, Any]:
        return self._X.copy(), self._y.copy()

    def _flat(self, tensors: Any) -> Vector:
        return self._torch.cat([tensor.detach().reshape(-1) for tensor in tensors]).numpy()

    def _tensor(self, array: Any) -> Any:
        array = matrix.dense(array)
        return self._torch.from_numpy(
            array.astype(float, copy=False) if array.dtype.kind == "f" else array
        )

    def _forward(self, w: Vector, rows: Indices | None) -> Iterator[tuple[Any, Any, Any]]:
        """Yield the outputs, the targets and their share of the mean loss, in chunks of rows."""
        self._torch.nn.utils.vector_to_parameters(self._torch.tensor(w), self._parameters)
        chosen = np.arange(self.n) if rows is None else rows
        for part in chunks(len(chosen), entries=_ROWS_AT_ONCE):
            outputs = self._module(self._tensor(self._X[chosen[part]]))
            targets = self._tensor(self._y[chosen[part]])
            yield outputs, targets, self._loss(outputs, targets).mean() * len(targets) / len(chosen)

    def start(self, init: float, seed: int) -> Vector:
        return self._given + init

    def penalty_gradient(self, w: Vector) -> Vector:
        return self.lam * w

    def component_gradient(self, w: Vector, i: int) -> Vector:
        return self.mean_gradient(w, np.array([i]))

    def mean_gradient(self, w: Vector, rows: Indices | None = None) -> Vector:
        total = self.penalty_gradient(w)
        for _, _, share in self._forward(w, rows):
            parts = self._torch.autograd.grad(share, self._parameters, materialize_grads=True)
            total += self._flat(parts)
        return total

    def scores(self, w: Vector) -> dict[str, float]:
        scores = {"loss": 0.0}
        with self._torch.no_grad():
            for outputs, targets, share in self._forward(w, None):
                scores["loss"] += float(share)
                if outputs.ndim == 2 and outputs.shape[1] > 1 and not targets.is_floating_point():
                    correct = int((outputs.argmax(dim=1) == targets).sum())
                    scores["accuracy"] = scores.get("accuracy", 0.0) + correct / self.n
        return scores

    def loss(self, w: Vector, rows: int | Indices | None = None) -> float:
        with self._torch.no_grad():
            parts = self._forward(w, None if rows is None else flattened(rows))
            mean = sum(float(share) for _, _, share in parts)
        smooth = mean + 0.5 * self.lam * float(w @ w)
        return smooth + term_value(self, w) if rows is None else smooth


def from_torch(
    module: Any,
    loss: Callable[[Any, Any], Any],
    X: Any,
    y: Any,
    *,
    lam: float | str = 0.0,
    term: ProximalTerm | None = None,
) -> FiniteSum:
    """Make a problem from a PyTorch module.

        f_i(w) = loss(module(X[i]), y[i]) + lam/2 |w|^2

    It works on a float64 copy of the module, on the CPU and in evaluation mode. So dropout is off,
    and batch normalisation keeps its running statistics. A run starts at the module's parameters.

    Args:
        module: A `torch.nn.Module`.
        loss: A function of outputs and targets that is a plain mean over rows.
        X: The inputs, with a row along the first axis.
        y: The targets.
        lam: The strength of the penalty: a number, or an expression such as "1/n". Default 0.
        term: A constraint or a non-smooth penalty, as a `ProximalTerm`. Default None.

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
    problem = _FromTorch(module, loss, X, y, lam)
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
    ) -> None:
        nn, width = _import_torch().nn, require_count("hidden", hidden, 1)
        features, outputs = X.shape[1], classes or int(np.max(y)) + 1

        def build() -> Any:
            if network is not None:
                return network(features, outputs)
            return nn.Sequential(nn.Linear(features, width), nn.Tanh(), nn.Linear(width, outputs))

        self._build = build
        with _seeded(0):
            super().__init__(build(), nn.functional.cross_entropy, X, np.asarray(y, np.int64), lam)

    def start(self, init: float, seed: int) -> Vector:
        """Initialise the module as its layers do, from the run's seed."""
        with _seeded(seed):
            fresh = self._build().double()
        return self._flat(p for p in fresh.parameters() if p.requires_grad) + init


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    torch = _import_torch()
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(int(np.random.default_rng([seed, START_STREAM]).integers(1 << 62)))
        yield
