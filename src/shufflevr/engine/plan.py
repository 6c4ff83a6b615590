"""All that decides a run's numbers, and the checks that it makes sense."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from shufflevr.engine.columns import OF_INNER_POINTS
from shufflevr.engine.keys import DEFAULTS, STEP_NAMES, RunKeys, check_key, run_keys
from shufflevr.engine.parts.metrics import Measure, check_measures, held_out_getter
from shufflevr.engine.parts.samplers import FixedOrder, Sampler, is_built_in, sampler_name
from shufflevr.engine.parts.sampling import Orders, check_sampler, make_sampler
from shufflevr.engine.parts.schedules import Constant, Schedule, make_schedule
from shufflevr.methods.base import (
    BuiltIn,
    Method,
    built_in,
    check_parent_takes_prox,
    is_proximal,
    method_label,
    method_name,
    proximal_choices,
)
from shufflevr.methods.overrides import MethodOverrides, find_overrides
from shufflevr.methods.solvers import Solver
from shufflevr.problems import FiniteSum, Optimum
from shufflevr.problems.base import check_reserved_names, mean_L
from shufflevr.problems.linear.base import compiled_model
from shufflevr.problems.linear.resampling import copies_of_each_row, resampled
from shufflevr.problems.term_checks import check_term
from shufflevr.problems.with_term import THE_L1_TERM, describe_term, projected
from shufflevr.support.arrays import Vector
from shufflevr.support.errors import InputError, require_count, require_number
from shufflevr.support.inputs.expressions import evaluate, names_in
from shufflevr.support.inputs.keys import Keys
from shufflevr.support.inputs.numbers import finite, numbers, vector
from shufflevr.support.terminal.messages import key_name, setting

_ONLY_FOR_METHODS = "lr batch schedule arithmetic resample inner_every skip_idle"
_SOLVER_DEFAULTS = {key: DEFAULTS[key] for key in _ONLY_FOR_METHODS.split()}
_SOLVER_DEFAULTS |= {"sampler": "rr", "growth": 1.0}


def refuse_for_a_solver(method: Method, asked: Keys) -> None:
    """Refuse the keys, other than lr, that a solver cannot use. A study ignores them instead."""
    usual = _SOLVER_DEFAULTS | {"m": None}
    for key in usual.keys() & asked.keys() - {"lr"} if isinstance(method, Solver) else ():
        value = asked[key]
        if value is not None and not (np.isscalar(value) and value == usual[key]):
            what = "inexact mode" if key == "m" else key
            raise InputError(
                f"{method_name(method)} has a loop of its own, and takes no {what}. Remove that."
            )


def stored_config(method: Method, config: Keys) -> Keys:
    """Return what identifies a run, without the keys that have no effect on it.

    The command and `compare` both store this. A solver is one run, whatever a study's steps are.
    """
    config = {k: v for k, v in config.items() if v or k not in ("term", "measure")}
    if config["max_passes"] is not None:
        config["epochs"] = None
    if config["mode"]["name"] == "exact":
        config["mode"] = {"name": "exact"}
    if not isinstance(method, Solver):
        return config
    usual = {key: DEFAULTS[key] for key in (*_ONLY_FOR_METHODS.split(), "compiled")}
    groups = {"sampler": {"name": None}, "schedule": {"name": None}, "mode": {"name": "exact"}}
    return config | usual | {"lr": None, "batch": None} | groups


def check_takes_term(method: Method, term: str | None) -> None:
    """Refuse a method that has no prox for `term`, a text from `describe_term` or None."""
    name = method_name(method)
    if term and not is_proximal(method):
        fix = f"Use {proximal_choices()}, or {'l1=0' if term == THE_L1_TERM else 'no term'}."
        if isinstance(method, BuiltIn) and not built_in(method):
            fix += " Or say who takes the prox: set parent_takes_prox = True or False on its class."
        elif not built_in(method):
            fix += " If it has one, set proximal = True on its class."
        raise InputError(f"{name} has no proximal step for {term}. {fix}")


def check_method(
    method: Method, sampler: Sampler, *, inexact: bool, term: str | None, batch: int, growth: float
) -> None:
    """Refuse what makes no sense whatever the data."""
    if isinstance(method, Solver):
        return
    name = method_name(method)
    if inexact and not method.inexact:
        raise InputError(f"{name} needs every row in every epoch. Use {setting('mode', 'exact')}.")
    check_sampler(sampler, method, inexact=inexact, growth=growth)
    check_parent_takes_prox(method)
    check_takes_term(method, term)
    if batch > 1 and not reads_order(method):
        raise InputError(f"{name} takes all rows in each update, so it has no batch. Use batch=1.")


def _check_test(test: object, problem: FiniteSum) -> None:
    if not isinstance(test, FiniteSum):
        raise InputError(
            f"test must be a problem on the held-out rows, such as Logistic(X_test, y_test), not "
            f"{type(test).__name__}."
        )
    if test.d != problem.d:
        raise InputError(f"The test problem has {test.d} weights, not {problem.d}.")
    ours, theirs = (getattr(each, "_columns", None) or () for each in (problem, test))
    moved = (
        name for name, other in zip(ours, theirs, strict=False) if name != other and name in theirs
    )
    if odd := next(moved, None):
        raise InputError(f"test has its column '{odd}' in another place. Use X_test[X.columns].")


def _names_in_step(lr: float | str) -> set[str]:
    return names_in("lr", lr, STEP_NAMES) if isinstance(lr, str) else set()


def reads_order(method: Method) -> bool:
    ours = built_in(method)
    return ours is None or ours.reads_order


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan(RunKeys):
    """A plan that exists has passed its checks. It adds to the keys what they refer to."""

    problem: FiniteSum
    method: Method
    sampler: Sampler
    m: int
    growth: float = 1.0
    measure: Mapping[str, Measure] = field(default_factory=dict)
    held_out: Callable[[], Any] | None = None  # gives X and y of `test`
    schedule: Schedule = field(default_factory=Constant)
    init: float | Vector = 0.0  # type: ignore[assignment]
    optimum: bool | Optimum = True  # type: ignore[assignment]
    test: FiniteSum | None = None
    name: str | None = None  # for figures, in place of the method's own label
    lanes: bool = False  # take the lane kernels where they apply, whose rounding is their own
    before_resampling: FiniteSum | None = None  # `problem` then has the repeated rows
    overrides: MethodOverrides = field(init=False)

    def __post_init__(self) -> None:
        self._check_the_problem()
        self._set(overrides=find_overrides(self.method))
        if self.is_solver:  # a study's other entries may need these
            self._set(**_SOLVER_DEFAULTS, m=self.problem.n, lanes=False)
        self._set(sampler=make_sampler(self.sampler), schedule=make_schedule(self.schedule))
        self._check_the_keys()
        if self.resample and self.before_resampling is None:
            self._resample()
        self._check_the_method()
        self._check_the_metrics()
        start, d = numbers("init", self.init), self.problem.d
        self._set(
            init=vector("init", start, d, "weights") if start.ndim else float(finite("init", start))
        )
        if isinstance(self.method, Solver) and (
            why := self.method._obstacle(self.problem, self.start())
        ):
            raise InputError(f"{method_name(self.method)} cannot take this problem: {why}.")
        self.step()

    def _set(self, **fields: Any) -> None:
        vars(self).update(fields)

    def _check_the_problem(self) -> None:
        problem = self.problem
        require_count("The problem's n", getattr(problem, "n", None), 1)
        require_count("The problem's d", getattr(problem, "d", None), 1)
        check_reserved_names(problem)
        compiled_model(problem)  # a user's loss that was edited is checked again, and its L follows
        check_term(problem)

    def _check_the_keys(self) -> None:
        n = self.problem.n
        require_count("m", self.m, 1)
        if require_number("growth", self.growth) < 1:
            raise InputError(f"growth must be 1 or more, not {self.growth}.")
        if self.growth != 1 and self.m == n:
            raise InputError("growth applies to inexact mode only. Give an m below n.")
        for key, value in run_keys(self).items():
            check_key(key, value)
        if self.m > n:
            raise InputError(
                f"m is {self.m:,}, but the data has only {n:,} rows. Lower {key_name('mode.m')}."
            )
        if self.batch > self.m:
            raise InputError(
                f"batch is {self.batch:,}, but an epoch has only {self.m:,} rows. Lower batch."
            )
        if not isinstance(self.optimum, Optimum | Integral | np.bool_ | None):
            kind = type(self.optimum).__name__
            raise InputError(f"optimum must be True, False or an Optimum, not {kind}.")

    def _check_the_method(self) -> None:
        problem, method = self.problem, self.method
        inexact, term = self.m < problem.n, describe_term(problem)
        check_method(
            method, self.sampler, inexact=inexact, term=term, batch=self.batch, growth=self.growth
        )
        if isinstance(self.sampler, FixedOrder):
            Orders(self.sampler, method, 0, exact=True).draw(problem, None, 0, problem.n)
        if not (ours := built_in(method)):
            return
        for constant in ours.needs:
            if not getattr(problem, constant):
                raise InputError(
                    f"{ours.name} needs the problem's {constant}, and none is known. "
                    "Use a convex problem with lam above 0 and no fit_intercept, or another method."
                )
        if not ours.takes_schedule and not self.has_constant_step:
            raise InputError(
                f"{ours.name} chooses its own later step sizes. Use "
                f"{setting('schedule', 'constant')}."
            )

    def _check_the_metrics(self) -> None:
        check_measures(self.measure)
        if self.inner_every and (taken := self.measure.keys() & set(OF_INNER_POINTS)):
            raise InputError(f"'{min(taken)}' is a column of the inner points. Rename that metric.")
        if self.test is not None:
            _check_test(self.test, self.problem)
            if self.measure and self.held_out is None:
                self._set(held_out=held_out_getter(self.test))

    def _resample(self) -> None:
        given, repeated = self.problem, resampled(self.problem)
        changes: Keys = {"before_resampling": given, "problem": repeated}
        if self.m == given.n:
            changes["m"] = repeated.n
        if isinstance(self.sampler, FixedOrder):  # it names the given rows
            order = Orders(self.sampler, self.method, 0, exact=True).draw(given, None, 0, given.n)
            copies = np.split(np.arange(repeated.n), np.cumsum(copies_of_each_row(given)))
            changes["sampler"] = FixedOrder(np.concatenate([copies[i] for i in order]))
        self._set(**changes)

    @property
    def given_problem(self) -> FiniteSum:
        """The problem as the user has it. Its optimum is the run's, and its n makes a pass."""
        return self.before_resampling or self.problem

    @property
    def label(self) -> str:
        return method_label(self.method, self.sampler_name, self.name)

    @property
    def is_solver(self) -> bool:
        return isinstance(self.method, Solver)

    @property
    def sampler_name(self) -> str:
        return sampler_name(self.sampler)

    @property
    def has_constant_step(self) -> bool:
        return isinstance(self.schedule, Constant)

    @property
    def is_steady(self) -> bool:
        """Every epoch has the same step, and m rows from a built-in sampler."""
        return self.has_constant_step and self.growth == 1 and is_built_in(self.sampler)

    @property
    def theory_applies(self) -> bool:
        """The theorems are for single rows, a constant step size and m, and built-in samplers."""
        return self.batch == 1 and self.is_steady

    @property
    def budget(self) -> float:
        """How long the run is: in epochs, or with `max_passes` in gradient evaluations."""
        return self.epochs if self.max_passes is None else self.max_passes * self.given_problem.n

    def start(self) -> Vector:
        values = np.array(self.init, dtype=np.float64)
        w = values if values.ndim else self.problem.start(float(values), self.seed)
        return projected(self.problem, w)

    def step(self) -> float | None:
        """Return the initial step size, or None if the step-size search must choose it."""
        problem = self.problem
        if self.lr == "auto":
            return None
        if self.lr != "theory":
            values = {"n": problem.n, "m": self.m, "m0": self.m, "L": problem.L, "mu": problem.mu}
            if "L_mean" in _names_in_step(self.lr):
                values["L_mean"] = mean_L(problem)
            if self.max_passes and "epochs" in str(self.lr):
                raise InputError(f"lr={self.lr} needs a number of epochs. Remove max_passes.")
            if self.growth != 1 and "m" in _names_in_step(self.lr):
                rate = f"{1 / self.growth:.6g}"
                raise InputError(
                    f"lr={self.lr} would keep the first m, while m grows. To mean that, write m0. "
                    "For a step size that falls as 1/m, also add "
                    f"{setting('schedule', 'exponential')} with a rate of {rate}, or past m = n a "
                    f"schedule of max({rate}**epoch, {self.m}/{problem.n})."
                )
            return evaluate("lr", self.lr, positive=True, epochs=self.epochs, **values)
        step = self.method.theory_step(problem, self.sampler_name, self.m)
        ours = built_in(self.method)
        if ours and self.is_steady:
            for_batches = ours.batch_theory_step(problem, self.sampler_name, self.batch)
            if for_batches is not None:
                return for_batches
        if not self.theory_applies:
            cause = "the theorems need batch=1, a constant step size and m, and built-in samplers"
        elif step is not None:
            return step
        elif not problem.L:
            cause = "this problem has no known L"
        else:
            mode = "exact" if self.m == problem.n else "inexact"
            cause = (
                f"no confirmed theorem gives a step size for {method_name(self.method)} with "
                f"sampler={self.sampler_name} in {mode} mode on this problem"
            )
        raise InputError(
            f"{setting('lr', 'theory')} is not available: {cause}. Use {setting('lr', 'auto')} or "
            "a number."
        )
