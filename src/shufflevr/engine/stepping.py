"""A method paired with a problem: what may be paired, and taking one epoch at a time."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from shufflevr.arrays import Indices, Vector
from shufflevr.engine.oracle import Oracle, stopwatch
from shufflevr.engine.sampling import check_sampler, orders
from shufflevr.errors import InputError, require_count, require_memory, unknown_choice
from shufflevr.kernels.model import Model
from shufflevr.methods import BY_NAME
from shufflevr.methods.base import BuiltIn, Method, is_built_in
from shufflevr.problems import FiniteSum
from shufflevr.problems.linear import compiled_model

_METHOD_STREAM = 1


def method_name(method: Method) -> str:
    return (
        method.name
        if isinstance(method, BuiltIn) and is_built_in(method)
        else type(method).__name__
    )


def check_method(method: Method, sampler: str, *, inexact: bool, l1: bool) -> None:
    """Refuse what makes no sense whatever the data."""
    name = method_name(method)
    if inexact and not method.inexact:
        raise InputError(f"{name} needs every row in every epoch. Use mode=exact.")
    check_sampler(sampler, inexact=inexact)
    if sampler not in method.samplers:
        raise InputError(
            f"{name} is not defined for sampler={sampler}. Use {' or '.join(method.samplers)}."
        )
    if l1 and not method.proximal:
        proximal = " or ".join(name for name, kind in BY_NAME.items() if kind.proximal)
        raise InputError(f"{name} has no proximal step for the l1 term. Use {proximal}, or l1=0.")


@dataclass(frozen=True)
class Pairing:
    """A method, a problem and a sampler that are known to fit together."""

    problem: FiniteSum
    method: Method
    sampler: str
    m: int
    model: Model | None  # None on the plain path

    def theory_step(self) -> float:
        step = self.method.theory_step(self.problem, self.sampler, self.m)
        if step is None:
            mode = "exact" if self.m == self.problem.n else "inexact"
            cause = (
                f"no confirmed theorem gives a step for {method_name(self.method)} with "
                f"sampler={self.sampler} in {mode} mode on this problem"
                if self.problem.L
                else "this problem has no known L"
            )
            raise InputError(f"lr=theory is not available: {cause}. Use lr=auto or a number.")
        return step

    def require_memory(self, copies: int = 1) -> None:
        if not isinstance(self.method, BuiltIn):
            return
        n = self.problem.n
        width = self.method.table_width(self.problem.d, compiled=self.model is not None)
        if width:
            what = f"The {n:,} by {width:,} table of {self.method.name}"
            fix = "Use a method without a table, such as rr_svrg."
            if copies > 1:
                what, fix = f"{what}, once per worker,", f"{fix} Or set hydra.launcher.n_jobs=1."
            require_memory(8 * n * width * copies, what, fix)


def pair(
    problem: FiniteSum, method: Method | str, sampler: str | None, m: int | None, *, compiled: bool
) -> Pairing:
    if isinstance(method, str):
        if method not in BY_NAME:
            raise unknown_choice("method", method, BY_NAME)
        method = BY_NAME[method]()
    if not isinstance(method, Method) or not isinstance(problem, FiniteSum):
        raise InputError("Pass a FiniteSum, and a method's name or an instance of Method.")
    n = require_count("The problem's n", getattr(problem, "n", None), 1)
    require_count("The problem's d", getattr(problem, "d", None), 1)
    m = n if m is None else require_count("m", m, 1)
    if m > n:
        raise InputError(f"m is {m:,}, but the data has only {n:,} rows. Lower mode.m.")
    sampler = sampler or method.samplers[0]
    check_method(method, sampler, inexact=m < n, l1=problem.l1 > 0)
    model = compiled_model(problem) if compiled and is_built_in(method) else None
    pairing = Pairing(problem, method, sampler, m, model)
    pairing.require_memory()
    return pairing


def starting_point(problem: FiniteSum, init: float | Vector, seed: int) -> Vector:
    values = np.array(init)
    if values.dtype.kind not in "iuf" or values.shape not in ((), (problem.d,)):
        raise InputError(f"init must be a number or a vector of {problem.d} numbers.")
    if not np.isfinite(values).all():
        raise InputError("init must be finite.")
    return values.astype(np.float64) if values.ndim else problem.start(float(values), seed)


class Stepper:
    """One run in progress. `w` is always the end of a whole epoch."""

    def __init__(self, pairing: Pairing, w: Vector, lr: float, seed: int) -> None:
        self.oracle, self.w, self.epochs = Oracle(pairing.problem), w, 0
        self._lr, self._model = lr, pairing.model
        self._method = copy.deepcopy(pairing.method)
        self._method.rng = np.random.default_rng([seed, _METHOD_STREAM])
        self._orders: Iterator[Indices] = orders(pairing.sampler, self.oracle.n, pairing.m, seed)

    def advance(self) -> None:
        with stopwatch(self.oracle.add_time), np.errstate(all="ignore"):
            w = np.array(self._epoch(self.w.copy()), dtype=np.float64)
        if w.shape != self.w.shape:
            raise InputError(
                f"{method_name(self._method)}.epoch must return the new iterate, "
                f"an array of shape {self.w.shape}."
            )
        self.w, self.epochs = w, self.epochs + 1

    def _epoch(self, w: Vector) -> Vector:
        method, oracle, model, lr = self._method, self.oracle, self._model, self._lr
        if isinstance(method, BuiltIn) and model is not None:
            if self.epochs == 0:
                method.compiled_start(oracle, model, w, lr)
            order = next(self._orders) if method.reads_order else np.empty(0, np.uint32)
            return method.compiled_epoch(oracle, model, w, order, lr)
        if self.epochs == 0:
            method.start(oracle, w.copy(), lr)
        # Signed, so that arithmetic on a row number in a user's method cannot wrap around.
        return method.epoch(oracle, w, next(self._orders).astype(np.int64), lr)
