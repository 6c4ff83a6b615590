"""The order in which each epoch visits the rows. Ours depend on the seed alone."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from shufflevr.arrays import Indices, Vector, chunks
from shufflevr.kernels.shuffle import extend_permutation
from shufflevr.problems import FiniteSum


class Sampler(ABC):
    """Subclass this and write `order`. Each run works on its own copy of the instance."""

    reads_w: bool = True  # if not, `order` gets None for w, and a sweep's runs may share a bundle
    label: str | None = None  # its name in figures and tables, in place of the class's
    rng: np.random.Generator  # seeded for the run

    @abstractmethod
    def order(self, problem: FiniteSum, w: Vector | None, epoch: int, m: int) -> Any:
        """Return the row numbers for this epoch, counted from 0. The mode asks for m of them."""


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


def name_of_sampler(sampler: Sampler) -> str:
    return str(sampler.label or type(sampler).__name__)
