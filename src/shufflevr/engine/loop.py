"""The one function that runs plans."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from shufflevr.arrays import Vector
from shufflevr.engine.epochs.choice import CodePath, check_memory, choose_path
from shufflevr.engine.monitor import Monitor
from shufflevr.engine.pilot import choose_step
from shufflevr.engine.plan import Plan
from shufflevr.engine.result import Interrupted, Result, Status, Trial
from shufflevr.engine.rounding.check import Checks
from shufflevr.engine.solver_run import SolverRun
from shufflevr.engine.stepping import Stepper
from shufflevr.errors import InputError
from shufflevr.kernels.numba_names import CannotCompile
from shufflevr.methods.base import built_in
from shufflevr.problems import Optimum
from shufflevr.problems.base import NoOptimum
from shufflevr.problems.compiled import find_optimum, has_replaced
from shufflevr.problems.given_optimum import Approximate, fitted
from shufflevr.terminal.progress import progress_bar, warn_once

_SECONDS_TO_LOG_AFTER_INTERRUPT = 0.5


def tell_obstacle(obstacle: str) -> None:
    warn_once(f"{obstacle}. The method runs in plain NumPy, which is much slower.")


class Host:
    """What a caller may remember for the engine, and may watch. Neither changes a number."""

    progress = False

    def optimum(self, find: Callable[[], Optimum | NoOptimum]) -> Optimum | NoOptimum:
        return find()

    def pilot(self, choose: Callable[[], tuple[float, list[Trial]]]) -> tuple[float, list[Trial]]:
        return choose()

    def not_compiled(self, obstacle: str) -> None:
        tell_obstacle(obstacle)

    def after_epoch(
        self, epoch: int, w: Callable[[], Vector], so_far: Callable[[], list[Result]]
    ) -> None:
        """Called off the clock."""

    def after_failure(self, results: list[Result]) -> None:
        """Called with the epochs that were done, before an exception carries on."""


def optimum_for(plan: Plan, host: Host) -> Optimum | NoOptimum:
    found: Optimum | NoOptimum = NoOptimum("the optimum is switched off")
    problem = plan.problem
    if isinstance(plan.optimum, Optimum):
        found = fitted(problem, plan.optimum, "optimum")
    elif plan.optimum:
        found = host.optimum(lambda: find_optimum(problem, progress=host.progress))
        if has_replaced(problem, ["optimum"]) and not isinstance(found, NoOptimum):
            found = fitted(problem, found, f"{type(problem).__name__}.optimum()")
    if isinstance(found, Approximate) and plan.arithmetic == "ideal":
        raise InputError("arithmetic=ideal needs an optimum that is exact. Use optimum=true.")
    if isinstance(found, NoOptimum) and plan.stop_residual is not None:
        raise InputError(f"stop_residual needs the optimum, but {found}.")
    if isinstance(found, NoOptimum) and plan.arithmetic == "ideal":
        raise InputError(f"arithmetic=ideal needs the optimum, but {found}.")
    return found


def run(plans: Sequence[Plan], host: Host) -> list[Result]:
    """Run one plan, or up to `capacity(plan)` that differ only in their step sizes.

    Several raise CannotCompile if Numba fails, as NumPy takes one at a time.
    """
    try:
        return _run(plans, host)
    except CannotCompile:
        if len(plans) > 1:
            raise
    return _run(plans, host)


def _run(plans: Sequence[Plan], host: Host) -> list[Result]:
    plan = plans[0]
    check_memory(plan)
    best = optimum_for(plan, host)
    runs: _CheckedRuns | _SolverRun
    if plan.is_solver:
        runs = _SolverRun(plan, best)
    else:
        path = choose_path(plan)
        if len(plans) > 1 and not path.lanes:  # they were bundled while, or where, Numba worked
            raise CannotCompile
        steps = [
            each.step() or host.pilot(lambda: choose_step(plan, path, progress=host.progress))[0]
            for each in plans
        ]
        runs = _CheckedRuns(plan, path, steps, best)
    try:
        runs.finish(host)
    except KeyboardInterrupt:
        latest = runs.latest if isinstance(runs, _CheckedRuns) else runs
        if latest.monitor.seconds_per_log < _SECONDS_TO_LOG_AFTER_INTERRUPT:
            latest.monitor.log(latest.going)
        results = runs.results("interrupted")
        stop = Interrupted(results[0])
        stop._bundle = results
        raise stop from None
    except CannotCompile:
        raise
    except Exception as error:
        results = runs.results("failed")
        host.after_failure(results)
        if isinstance(error, InputError):
            error.result = results[0]
        raise
    return runs.results()


class _SolverRun:
    going = (0,)

    def __init__(self, plan: Plan, optimum: Optimum | NoOptimum) -> None:
        self._run = SolverRun(plan, optimum)
        self.monitor, self.results = self._run.monitor, self._run.results

    def finish(self, host: Host) -> None:
        run = self._run
        with progress_bar("Solving", None, "point", show=host.progress) as bar:

            def report() -> None:
                bar.update()
                host.after_epoch(run.epochs, lambda: run.w, self.results)

            run.finish(report)


class _CheckedRuns:
    """Any run whose kernel parts from the pseudocode is taken again, as the pseudocode."""

    def __init__(
        self, plan: Plan, path: CodePath, steps: list[float], optimum: Optimum | NoOptimum
    ) -> None:
        self._plan, self._steps, self._optimum = plan, steps, optimum
        self._first = self.latest = _Runs(plan, path, steps, optimum)
        self._again: dict[int, _Runs] = {}

    def finish(self, host: Host) -> None:
        self._first.finish(host, self.results)
        for k, reported in self._first.parted.items():
            literal = replace(self._plan, arithmetic="literal", lanes=False)
            self.latest = _Runs(literal, choose_path(literal), [self._steps[k]], self._optimum)
            self._again[k] = self.latest
            self.latest.finish(host, self.results, reported)

    def results(self, status: Status = "interrupted") -> list[Result]:
        results = self._first.results(status)
        for k, again in self._again.items():
            if again.monitor.rows[0]:
                (results[k],) = again.results(status)
        return results


class _Runs:
    def __init__(
        self, plan: Plan, path: CodePath, steps: list[float], optimum: Optimum | NoOptimum
    ) -> None:
        self._plan, self._steps = plan, steps
        self._set_optimum(optimum)
        self.stepper = Stepper(plan, path, steps, self._best if path.name == "ideal" else None)
        self.monitor = Monitor(self.stepper, self._best, len(steps))
        self._checks = Checks(self.stepper, self.monitor, steps)
        self._ended: dict[int, Result] = {}
        self.parted: dict[int, int] = {}  # for each such run, the epochs that were reported

    @property
    def going(self) -> list[int]:
        return [k for k in range(len(self._steps)) if k not in self._ended]

    def finish(self, host: Host, so_far: Callable[[], list[Result]], reported: int = 0) -> None:
        plan, stepper, monitor = self._plan, self.stepper, self.monitor
        told = None
        total = None if plan.max_passes else plan.epochs
        with progress_bar("Solving", total, "epoch", show=host.progress) as bar:
            monitor.log(self.going)
            while self._any_goes_on():
                stepper.advance()
                if stepper.path.obstacle != told:
                    told = stepper.path.obstacle
                    host.not_compiled(str(told))
                monitor.forget_after(stepper.epochs)
                due = stepper.spent >= plan.budget or stepper.epochs % plan.log_every == 0
                finite = stepper.finite()
                monitor.log([k for k in self.going if due or not finite[k]])
                self._check_rounding(reported)
                error = monitor.rows[0][-1]["grad_norm_sq"]
                bar.set_postfix_str(f"grad_norm_sq {error:.1e}", refresh=False)
                # A run that was begun again reports nothing twice.
                if self.going and stepper.epochs > reported:
                    reported = stepper.epochs
                    bar.update()
                    self._report(host, so_far)

    def _check_rounding(self, reported: int) -> None:
        for k in filter(self._checks.has_parted, self.going):
            self.parted[k], self._ended[k] = reported, self._result(k, "interrupted")
            self.stepper.retire(k)

    def _report(self, host: Host, so_far: Callable[[], list[Result]]) -> None:
        """A caller's callback may change the problem."""
        plan, stepper = self._plan, self.stepper
        before = dict(vars(plan.problem))
        host.after_epoch(stepper.epochs, lambda: stepper.weights(0), so_far)
        public = {name: value for name, value in vars(plan.problem).items() if name[0] != "_"}
        if any(value is not before.get(name) for name, value in public.items()):
            stepper.follow_edit()
            self._checks.problem_was_edited = True
            self._set_optimum(optimum_for(plan, host))
            self.monitor.best = self._best

    def _set_optimum(self, optimum: Optimum | NoOptimum) -> None:
        self._best = optimum if isinstance(optimum, Optimum) else None
        self._no_residual = None if self._best else str(optimum)

    def _any_goes_on(self) -> bool:
        plan, monitor = self._plan, self.monitor
        for k in self.going:
            if self.stepper.spent >= plan.budget or monitor.should_stop(k, plan.stop_residual):
                result = self._result(k, "diverged" if monitor.diverged(k) else "finished")
                verdict, why = self._checks.verdict(k)
                self._ended[k] = replace(result, rounding_check=verdict, _why_unconfirmed=why)
                self.stepper.retire(k)
        return bool(self.going)

    def results(self, status: Status = "interrupted") -> list[Result]:
        return [self._ended.get(k) or self._result(k, status) for k in range(len(self._steps))]

    def _result(self, k: int, status: Status) -> Result:
        plan, stepper, history = self._plan, self.stepper, self.monitor.history(k)
        if (known := built_in(plan.method)) and plan.theory_applies and history:
            history |= known.theory_bounds(
                plan.problem, plan.sampler_name, plan.m, self._steps[k], history
            )
        return Result(
            weights=stepper.weights(k),
            history=history,
            status=status,
            epochs=stepper.epochs,
            lr=self._steps[k],
            m=plan.m,
            label=plan.label,
            optimal_loss=self._best.loss if self._best else None,
            no_residual=self._no_residual,
            path=stepper.path.name,
            obstacle=stepper.path.obstacle,
            audit=stepper.audit,
            method=stepper.method,
            _n=plan.problem.n,
            _ignores_l1=stepper.ignores_l1,
        )
