"""The order in which each epoch visits the rows. Ours depend on the seed alone."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from shufflevr.jit.kernels.shuffle import extend_permutation
from shufflevr.problems import FiniteSum
from shufflevr.support.arrays import Indices, Vector, chunks


class Sampler(ABC):
    """An order in which epochs visit the rows. Subclass it, and write `order`.

    Each run works on its own copy of the instance.

    Attributes:
        reads_w: Default True. With False, `order` gets None for w, and the runs of a study may
            share a bundle, which is several times as fast.
        label: Its name in figures, tables and MLflow. The default, None, means the class's name. A
            `name` in its YAML file replaces either.
        rng: A NumPy generator that the run's seed decides. It replaces any that you set.

    Examples:
        >>> class Backwards(shufflevr.Sampler):
        ...     def order(self, problem, w, epoch, m):
        ...         return np.arange(m)[::-1]
        >>> shufflevr.solve(problem, "rr_svrg", sampler=Backwards(), lr=0.1).status
        'finished'
    """

    reads_w: bool = True  # if not, `order` gets None for w, and a sweep's runs may share a bundle
    label: str | None = None  # its name in figures and tables, in place of the class's
    rng: np.random.Generator  # seeded for the run

    @abstractmethod
    def order(self, problem: FiniteSum, w: Vector | None, epoch: int, m: int) -> Any:
        """Return the rows of one epoch. Its time and its gradients are charged to the run.

        Args:
            problem: The problem.
            w: The iterate, or None unless `reads_w`.
            epoch: The number of epochs before this one.
            m: The number of rows that the mode asks for.

        Returns:
            Row numbers from 0 to n - 1, of any length, which may repeat. A range or an iterator may
            give up to 10n rows, or ten million if that is more.

        Examples:
            >>> class Twice(shufflevr.Sampler):
            ...     def order(self, problem, w, epoch, m):
            ...         return self.rng.integers(problem.n, size=2 * m)
            >>> run = shufflevr.solve(problem, "sgd", sampler=Twice(), lr=0.1, epochs=1)
            >>> run.history["grad_evals"]
            array([   0, 3594])
        """


class Reshuffling(Sampler):
    label, reads_w = "rr", False

    def order(self, problem: FiniteSum, w: Vector | None, epoch: int, m: int) -> Indices:
        if m < problem.n:  # this costs O(m) time and memory
            return self.rng.choice(problem.n, m, replace=False)
        order = np.empty(problem.n, dtype=np.uint32)
        for part in chunks(problem.n, entries=1 << 14):
            extend_permutation(order, part.start, self.rng.random(part.stop - part.start))
        return order


class ShuffleOnce(Reshuffling):
    label = "shuffle_once"

    def order(self, problem: FiniteSum, w: Vector | None, epoch: int, m: int) -> Indices:
        if epoch == 0:
            self.first = super().order(problem, w, epoch, m)
        return self.first.copy()  # a method may write to the order that it is handed


class FlipFlop(Reshuffling):
    label = "flipflop"

    def order(self, problem: FiniteSum, w: Vector | None, epoch: int, m: int) -> Indices:
        if epoch % 2:
            return self.forward[::-1]
        self.forward: Indices = super().order(problem, w, epoch, m)
        return self.forward.copy()


class Cyclic(Sampler):
    label, reads_w = "cyclic", False

    def order(self, problem: FiniteSum, w: Vector | None, epoch: int, m: int) -> Indices:
        return np.arange(problem.n, dtype=np.uint32)


class Independent(Sampler):
    label, reads_w = "iid", False

    def order(self, problem: FiniteSum, w: Vector | None, epoch: int, m: int) -> Indices:
        return self.rng.integers(problem.n, size=m, dtype=np.uint32)


class FixedOrder(Sampler):
    """What an array as `sampler` stands for."""

    label, reads_w = "fixed order", False

    def __init__(self, rows: Any) -> None:
        self.rows = rows

    def order(self, problem: FiniteSum, w: Vector | None, epoch: int, m: int) -> Any:
        return self.rows


BUILT_IN = {
    str(kind.label): kind for kind in (Reshuffling, ShuffleOnce, Cyclic, FlipFlop, Independent)
}


def is_built_in(sampler: Sampler) -> bool:
    return type(sampler) in BUILT_IN.values()


def sampler_name(sampler: Sampler) -> str:
    return str(sampler.label or type(sampler).__name__)
