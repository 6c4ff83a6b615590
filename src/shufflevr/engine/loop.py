"""The one function that runs plans."""

from collections.abc import Callable, Sequence

from shufflevr.arrays import Vector
from shufflevr.engine.monitor import Monitor
from shufflevr.engine.paths import CodePath, check_memory, choose_path
from shufflevr.engine.pilot import choose_step
from shufflevr.engine.plan import Plan
from shufflevr.engine.result import Interrupted, Result, Status, Trial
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
    runs: _Runs | _SolverRun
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
        runs = _Runs(plan, path, steps, best)
    try:
        runs.finish(host)
    except KeyboardInterrupt:
        if runs.monitor.seconds_per_log < _SECONDS_TO_LOG_AFTER_INTERRUPT:
            runs.monitor.log(runs.going)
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


class _Runs:
    def __init__(
        self, plan: Plan, path: CodePath, steps: list[float], optimum: Optimum | NoOptimum
    ) -> None:
        self._plan, self._steps = plan, steps
        self._set_optimum(optimum)
        self.stepper = Stepper(plan, path, steps, self._best if path.name == "ideal" else None)
        self.monitor = Monitor(self.stepper, self._best, len(steps))
        self._ended: dict[int, Result] = {}

    @property
    def going(self) -> list[int]:
        return [k for k in range(len(self._steps)) if k not in self._ended]

    def finish(self, host: Host) -> None:
        plan, stepper, monitor = self._plan, self.stepper, self.monitor
        reported, told = 0, None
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
                error = monitor.rows[0][-1]["grad_norm_sq"]
                bar.set_postfix_str(f"grad_norm_sq {error:.1e}", refresh=False)
                if stepper.epochs > reported:  # a run that was begun again reports nothing twice
                    reported = stepper.epochs
                    bar.update()
                    self._report(host)

    def _report(self, host: Host) -> None:
        """A caller's callback may change the problem."""
        plan, stepper = self._plan, self.stepper
        before = dict(vars(plan.problem))
        host.after_epoch(stepper.epochs, lambda: stepper.weights(0), self.results)
        public = {name: value for name, value in vars(plan.problem).items() if name[0] != "_"}
        if any(value is not before.get(name) for name, value in public.items()):
            stepper.follow_edit()
            self._set_optimum(optimum_for(plan, host))
            self.monitor.best = self._best

    def _set_optimum(self, optimum: Optimum | NoOptimum) -> None:
        self._best = optimum if isinstance(optimum, Optimum) else None
        self._no_residual = None if self._best else str(optimum)

    def _any_goes_on(self) -> bool:
        plan, monitor = self._plan, self.monitor
        for k in self.going:
            if self.stepper.spent >= plan.budget or monitor.should_stop(k, plan.stop_residual):
                self._ended[k] = self._result(k, "diverged" if monitor.diverged(k) else "finished")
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
