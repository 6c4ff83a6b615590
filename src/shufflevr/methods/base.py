"""What a method is: an epoch, and a few facts about where it applies."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from shufflevr.arrays import Indices, Vector
from shufflevr.engine.oracle import Oracle
from shufflevr.engine.sampling import SAMPLERS
from shufflevr.kernels.model import Model
from shufflevr.problems import FiniteSum

_PREFIXES = {"rr": "RR_", "shuffle_once": "SO_", "cyclic": "Cyclic_", "iid": ""}


class Method(ABC):
    """Subclass this and write `epoch`. Each run works on its own copy of the instance."""

    samplers: ClassVar[tuple[str, ...]] = SAMPLERS  # the first is the default
    inexact: ClassVar[bool] = True  # an epoch may visit fewer than n rows
    proximal: ClassVar[bool] = False  # it handles an l1 term, through problem.prox
    rng: np.random.Generator  # seeded for the run, and independent of the row order

    def start(self, problem: FiniteSum, w: Vector, lr: float) -> None:  # noqa: B027
        """Set up whatever is carried from one epoch to the next."""

    @abstractmethod
    def epoch(self, problem: FiniteSum, w: Vector, order: Indices, lr: float) -> Vector:
        """Visit the rows in `order` and return the new iterate."""

    def theory_step(self, problem: FiniteSum, sampler: str, m: int) -> float | None:
        """Return the step size that the method's theory gives here, if there is one."""
        return None

    def label(self, sampler: str) -> str:
        """Return the name for figures."""
        name = type(self).__name__
        return name if sampler == self.samplers[0] else f"{name} ({sampler})"


class BuiltIn(Method):
    """A method that also has a compiled form for linear models, with the same iterates.

    The compiled form adds to `oracle.evaluations` what the plain one would have called.
    """

    name: ClassVar[str]
    title: ClassVar[str]  # "{}" stands for the sampler's prefix
    reads_order: ClassVar[bool] = True

    def compiled_start(self, oracle: Oracle, model: Model, w: Vector, lr: float) -> None:
        self.start(oracle, w, lr)

    @abstractmethod
    def compiled_epoch(
        self, oracle: Oracle, model: Model, w: Vector, order: Indices, lr: float
    ) -> Vector: ...

    def table_width(self, d: int, *, compiled: bool) -> int:
        """Return how many numbers the method keeps per row."""
        return 0

    def label(self, sampler: str) -> str:
        if not is_built_in(self):
            return super().label(sampler)
        if "{}" in self.title or sampler == self.samplers[0]:
            return self.title.format(_PREFIXES[sampler])
        return f"{self.title} ({sampler})"


def is_built_in(method: Method) -> bool:
    """A user's subclass of a built-in method is not one: the kernel would ignore its changes."""
    return type(method).__module__.startswith("shufflevr.methods.")
